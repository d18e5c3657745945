"""Learn an environment's ways from a reference instance, and test a twin against it."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from itertools import count, cycle, islice, pairwise
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.twins.contents import DICE, Contents, changes, contents, peek, same
from ubf_gym.systems.twins.copying import detach
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful, brief
from ubf_gym.systems.twins.layout import Fields, moving_floats
from ubf_gym.systems.twins.margins import Info, Margins
from ubf_gym.systems.twins.replica import Traits
from ubf_gym.systems.twins.twin import Twin, without_cost

SURVEYED_EPISODES, SURVEYED_STEPS, FEWEST_STEPS = 3, 10, 3
SHORT_EPISODES, AHEAD = 10, 10
"""So many episodes end after one forecast, of so many steps. Those after them are whole."""
STEPS = 1200
"""Of the whole examination."""

Patience = Callable[[float], bool]
"""Takes the share of the work that is done, and says whether there is time for more."""


class Outcome(NamedTuple):
    margins: list[float] | None
    state: np.ndarray
    ending: bool
    observation: Contents


class Survey(NamedTuple):
    traits: Traits
    """`bare` only says that nothing speaks against it."""
    large: Fields
    """The floats that move, in arrays of any size."""


def survey(twin: Twin, margins: Margins, has_time: Patience) -> Survey:
    """Watch what steps change, on the twin's replica. Call it while that is `experimenting`."""
    reference, ambient = twin.replica, twin.ambient
    actions = _inputs(twin.actions)
    episodes, times, changed, carried = [], [], set(), dict[str, Any]()
    for seed in range(SURVEYED_EPISODES):
        twin.draw(seed, anew=not seed)
        shared, before, ended = ambient.read(ambient.cells), twin.inventory.leaves(), False
        episode = [contents(reference.roots(reference.own))]
        while not ended and len(episode) <= SURVEYED_STEPS:
            action, start = _fitting(twin, next(actions)), time.perf_counter()
            _, ended, info = _step(reference.step, action)
            times.append(time.perf_counter() - start)
            _judge(margins, reference.sim, info)
            twin.mask = info.get("action_mask")
            episode.append(contents(reference.roots(reference.own)))
            ended |= not has_time(0.0) and len(episode) > FEWEST_STEPS
        episodes.append(episode)
        changed.update(changes(before, twin.inventory.leaves()))
        changed.update(path for pair in pairwise(episode) for path in changes(*pair))
        carried.update(ambient.moved(shared))
        if not has_time(0.0):
            break
    draws = [ambient.cells[name].is_random for name in carried]
    is_random = any(draws) or any(path[-1] == DICE for path in changed)
    still = all(path[-1][0] is peek for path in changed) and not carried
    shorter = range(FEWEST_STEPS + 1, SURVEYED_STEPS + 1)
    fields = moving_floats(episodes)
    rivals = {moving_floats([one[:n] for one in episodes]) for n in shorter if has_time(0.0)}
    traits = twin.traits._replace(
        fields=fields,
        rivals=tuple(rivals - {fields}),
        bare=still and len(reference.own) == 1,
        carried=tuple(dict.fromkeys([*twin.traits.carried, *carried])),
        is_random=is_random,
        oldest=max(map(len, episodes)) - 1,
        seconds=float(np.median(times)),
    )
    return Survey(traits, moving_floats(episodes, math.inf))


def examine(twin: Twin, reference: gym.Env, limit: float, has_time: Patience) -> Traits:
    """Demand that the twin foretells the reference, over many resets and whole episodes.

    The twin moves first, and strays, so any state that the two share spoils the forecast. No
    episode lasts more than `limit` steps.
    """
    actions, oldest = _inputs(twin.actions), twin.traits.oldest
    times: list[float] = []
    for episode in count():
        twin.saw(*reference.reset(seed=SURVEYED_EPISODES + episode), is_reset=True)
        age = 0
        while True:
            wanted = list(islice(actions, int(min(AHEAD if times else 2, limit - age))))
            plan, forecasts = _forecasts(twin, wanted, times, strays=not age and episode < 3)
            actual = list(_follow(twin, reference, plan, len(forecasts[0])))
            for forecast, when in zip(forecasts, _WHEN, strict=False):
                _compare(twin, forecast, actual, when)
            age += len(actual)
            oldest, done = max(oldest, age), (len(times) + episode) / STEPS
            if done >= 1 or not has_time(done):
                return twin.traits._replace(seconds=float(np.median(times)), oldest=oldest)
            is_over = len(actual) < len(wanted) or actual[-1].ending or age >= limit
            if is_over or (episode < SHORT_EPISODES and age >= AHEAD):
                break
    raise AssertionError


_WHEN = "from the same state", "when a snapshot is loaded again"


def _forecasts(
    twin: Twin, wanted: list[Any], times: list[float], strays: bool
) -> tuple[list[Any], list[list[Outcome]]]:
    """The wanted actions, or those that the mask allows in their place, and what comes of them."""
    while True:
        twin.is_surprised, plan = False, list(wanted)
        with twin.isolated() if not strays else twin.experimenting():
            twin.load(start := twin.capture())
            forecasts = [list(_forecast(twin, wanted, plan, times))]
            if strays:
                twin.draw(len(times))
                twin.step(detach(_fitting(twin, wanted[-1])))
                twin.load(start)
                forecasts.append(list(_forecast(twin, wanted, plan, times)))
        if not twin.is_surprised:
            return plan, forecasts


def _forecast(
    twin: Twin, wanted: list[np.ndarray], plan: list[Any], times: list[float]
) -> Iterator[Outcome]:
    """It stops before a step that the simulator cannot take."""
    for number, action in enumerate(wanted):
        plan[number], start = _fitting(twin, action), time.perf_counter()
        try:
            margins, ended = twin.step(detach(plan[number]))
        except (LookupError, ArithmeticError, ValueError, AssertionError) as error:
            # Random actions heed no constraint, and may lead where the simulator never worked.
            if isinstance(error, BadTwin) or len(times) < SURVEYED_STEPS:
                raise
            return
        times.append(time.perf_counter() - start)
        if ended and math.isinf(margins[0]):
            return
        yield Outcome(margins, twin.vector().copy(), ended, contents([twin.observation]))
        if ended:
            return


def _follow(twin: Twin, reference: gym.Env, plan: list[Any], steps: int) -> Iterator[Outcome]:
    for action in plan[:steps]:
        observation, ended, info = _step(reference.step, action)
        margins = twin.saw(observation, info)
        yield Outcome(margins, twin.real_vector(), ended, contents([observation]))
        if ended:
            return


def _compare(twin: Twin, forecast: list[Outcome], actual: list[Outcome], when: str) -> None:
    names = ["margins", "state", *["ending"] * twin.sees_endings, *["observation"] * twin.observes]
    for foretold, seen in zip(forecast, actual, strict=False):
        for name in names:
            if not same(getattr(foretold, name), getattr(seen, name)):
                raise Unfaithful(
                    f"{when}, the twin and the environment differ in their {name}. Some state is "
                    "not copied: a handle, a clock, or a reference to the real one"
                )


def _fitting(twin: Twin, u: np.ndarray) -> Action:
    """The action for an input, with other choices where the environment's mask forbids those."""
    u = u.copy()
    for index, allowed in twin.actions.choices(
        None if twin.actions.is_continuous else twin.allowed()
    ):
        if u[index] not in allowed:
            u[index] = allowed[int(u[index]) % len(allowed)]
    return twin.actions.action(u)


def _step(step: Callable[[Any], tuple[Any, ...]], action: Any) -> tuple[Any, bool, Info]:
    observation, _, terminated, truncated, info = without_cost(step(detach(action)))
    return observation, bool(terminated or truncated), info


def _judge(margins: Margins, sim: gym.Env, info: Info) -> None:
    try:
        margins(sim, info)
    except BadTwin:
        raise
    except Exception as error:
        keys = f" The step's info has the keys {brief(list(info))}." if margins.needs_info else ""
        raise BadTwin(
            f"Calling safe failed with {brief(repr(error))}. It must work on the unwrapped "
            f"environment, a {type(sim).__name__}, after any step.{keys}"
        ) from error


def _inputs(actions: Actions) -> Iterator[np.ndarray]:
    """Random inputs, some of them corners: those show a step that clips its action."""
    space = copy.deepcopy(actions.space)
    space.seed(0)
    has_corners = np.isfinite([actions.low, actions.high]).all() and not actions.is_discrete
    for is_corner in cycle((False, False, has_corners)):
        u = actions.vector(space.sample())
        if is_corner:
            u = np.where(u > actions.vector(space.sample()), actions.high, actions.low)
        yield u
