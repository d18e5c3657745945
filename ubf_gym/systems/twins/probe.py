"""Learn an environment's ways from a reference instance, and test a twin against it."""

import copy
import time
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.twins.ambient import Streams
from ubf_gym.systems.twins.contents import DICE, Contents, changes, contents, same
from ubf_gym.systems.twins.copying import detach
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful
from ubf_gym.systems.twins.layout import moving_floats
from ubf_gym.systems.twins.margins import Info, Margins
from ubf_gym.systems.twins.replica import Replica, Traits
from ubf_gym.systems.twins.twin import Twin, without_cost

EPISODES = 3


class Outcome(NamedTuple):
    margins: list[float] | None
    state: np.ndarray
    ending: bool
    observation: Contents


def survey(reference: Replica, margins: Margins) -> Traits:
    """Watch what steps change. `bare` only says that nothing speaks against it."""
    actions = _actions(reference.top.action_space)
    reference.seed_spaces(0)
    spaces = contents(reference.spaces())
    episodes, times = [], []
    changed, own_model, global_streams = set(), False, False
    for seed in range(EPISODES):
        reference.reset(seed)
        streams, model = Streams.now(), reference.model()
        before, ended = contents(reference.own), False
        episode = [contents(reference.roots(reference.own))]
        deadline = time.perf_counter() + 0.08
        while not ended and len(episode) <= 10:
            action, start = next(actions), time.perf_counter()
            _, ended, info = _step(reference, action)
            times.append(time.perf_counter() - start)
            _judge(margins, reference.sim, info)
            episode.append(contents(reference.roots(reference.own)))
            ended |= len(episode) > 3 and time.perf_counter() > deadline
        episodes.append(episode)
        changed.update(changes(before, contents(reference.own)))
        global_streams |= not same(streams, Streams.now())
        own_model |= model != reference.model()
    is_random = global_streams or any(path[-1] == DICE for path in changed)
    still = not (changed or own_model or is_random or len(reference.own) > 1)
    return Traits(
        fields=moving_floats(episodes),
        own_spaces=bool(changes(spaces, contents(reference.spaces()))),
        own_model=own_model,
        bare=still and not any(changes(a, b) for each in episodes for a, b in pairwise(each)),
        global_streams=global_streams,
        is_random=is_random,
        seconds=float(np.median(times)),
    )


def examine(twin: Twin, reference: Replica) -> float:
    """Demand that the twin foretells the reference. Returns the seconds that its step takes.

    The twin moves first, and strays, so any state that the two share spoils the forecast.
    """
    actions = _actions(twin.inputs)
    ahead = int(np.clip(0.01 / twin.seconds, 2, 5))
    gap = int(np.clip(0.003 / twin.seconds, 1, 12))
    times: list[float] = []
    for seed in range(EPISODES, 2 * EPISODES):
        twin.saw(*reference.reset(seed))
        for visit in range(3 if twin.seconds < 1e-3 else 2):
            plan = list(islice(actions, ahead))
            with twin.isolated():
                start = twin.capture()
                twin.load(start)
                first = list(_forecast(twin, plan, times))
                if not visit:
                    twin.draw(seed + EPISODES)
                    twin.step(next(actions))
                twin.load(start)
                second = list(_forecast(twin, plan, times))
            actual = list(_follow(twin, reference, plan))
            _compare(twin, first, actual, "from the same state")
            _compare(twin, second, actual, "when a snapshot is loaded again")
            if actual[-1].ending or list(_follow(twin, reference, islice(actions, gap)))[-1].ending:
                break
    return float(np.median(times))


def _forecast(twin: Twin, plan: list[Any], times: list[float]) -> Iterator[Outcome]:
    for action in plan:
        start = time.perf_counter()
        margins, ended = twin.step(action)
        times.append(time.perf_counter() - start)
        yield Outcome(margins, twin.vector().copy(), ended, contents([twin.observation]))
        if ended:
            return


def _follow(twin: Twin, reference: Replica, plan: Iterable[Any]) -> Iterator[Outcome]:
    for action in plan:
        observation, ended, info = _step(reference, action)
        margins = twin.saw(observation, info)
        yield Outcome(margins, twin.real_vector(), ended, contents([observation]))
        if ended:
            return


def _compare(twin: Twin, forecast: list[Outcome], actual: list[Outcome], when: str) -> None:
    names = ["margins", "state", *["ending"] * twin.sees_endings, *["observation"] * twin.observes]
    for foretold, seen in zip(forecast, actual, strict=False):
        for name in names:
            a, b = getattr(foretold, name), getattr(seen, name)
            if not same(a, b):
                values = "" if name == "observation" else f" ({a} against {b})"
                raise Unfaithful(
                    f"{when}, the twin and the environment differ in their {name}{values}. Some "
                    "state is not copied, or is shared through a class, a module or a handle"
                )


def _step(reference: Replica, action: Any) -> tuple[Any, bool, Info]:
    observation, _, terminated, truncated, info = without_cost(reference.step(detach(action)))
    return observation, bool(terminated or truncated), info


def _judge(margins: Margins, sim: gym.Env, info: Info) -> None:
    try:
        margins(sim, info)
    except BadTwin:
        raise
    except Exception as error:
        keys = f" The step's info has the keys {list(info)}." if margins.needs_info else ""
        raise BadTwin(
            f"Calling safe failed with {error!r}. It must work on the unwrapped environment, "
            f"a {type(sim).__name__}, after any step.{keys}"
        ) from error


def _actions(space: gym.Space) -> Iterator[Any]:
    """Random actions, some of them corners: those show a step that clips its action."""
    space = copy.deepcopy(space)
    space.seed(0)
    while True:
        for corner in (False, False, True):
            action = space.sample()
            if not isinstance(space, gym.spaces.Box):
                yield int(action)
            elif corner and space.is_bounded():
                yield np.where(action > space.sample(), space.high, space.low)
            else:
                yield action
