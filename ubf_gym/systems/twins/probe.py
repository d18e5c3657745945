"""Learn an environment's ways from a copy of it, and test a twin against a reference."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, cycle, islice, pairwise

import numpy as np

from ubf_gym.systems import limits
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.twins import layers, layout, sight
from ubf_gym.systems.twins.ambient import read
from ubf_gym.systems.twins.contents import DICE, Contents, changes, contents, peek, same, spell
from ubf_gym.systems.twins.copying import names_a_window
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful, brief
from ubf_gym.systems.twins.margins import Info
from ubf_gym.systems.twins.replica import Traits
from ubf_gym.systems.twins.twin import Twin, without_cost

SURVEYED_EPISODES, SURVEYED_STEPS, FEWEST_STEPS = 3, 10, 3
SHORT_EPISODES, AHEAD = 10, 10
"""So many episodes end after one forecast, of so many steps. Those after them are whole."""
STEPS = 1200
"""Of the whole examination."""

Patience = Callable[[float], bool]
"""Takes the share of the work that is done, and says whether there is time for more."""
Forecast = list[tuple[np.ndarray, dict[str, object]]]
"""Each input, and what comes of it."""


def survey(twin: Twin, state_size: int | None, has_time: Patience) -> Traits | None:
    """The traits that a few steps of the twin's replica show, while it is `experimenting`.

    None if the twin has to keep the observation. `bare` only says that nothing speaks against it.
    """
    replica, traits, env = twin.replica, twin.traits, twin.env
    real = contents(replica.real)
    replica.follow()
    if not traits.source:
        # Slots often hold caches, which a copy need not.
        plain = {path: x for path, x in real.items() if all(get is not peek for get, _ in path)}
        kept = {path: x for path, x in contents(replica.own).items() if path in plain}
        _demand_equal(plain, kept, "a copy loses or alters {}")
    episodes, is_still = _wander(twin, has_time)
    if not traits.source:
        _demand_equal(real, contents(replica.real), "running a copy changes the real {}")
    # A saved backup may have been found after a survey that had less time.
    lengths = range(SURVEYED_STEPS + 1, FEWEST_STEPS, -1)
    surveys = (replica.joints + layout.moving_floats([x[:n] for x in episodes]) for n in lengths)
    fields = next(surveys)
    if state_size not in (None, layout.size(fields)):
        fields = next((other for other in surveys if layout.size(other) == state_size), fields)
    if not fields:
        # The observation will serve as the vector, so it must be the one that the caller sees.
        if len(layers.needed(env, True, traits.whole)) > len(replica.real):
            return None
        if (seen := len(sight.flat(env.observation_space, None))) > layout.LARGEST:
            fields = layout.moving_floats(episodes, math.inf)
            limits.require(state=0 if fields else seen)
    needs_step = traits.observed or twin.margins.needs_info or traits.shortcut or traits.whole
    is_stock = (
        bool(replica.joints) and len(replica.own) == 1 and layers.steps_as_stock(env.unwrapped)
    )
    bare, oldest = is_stock and is_still and not needs_step, max(map(len, episodes)) - 1
    return replace(traits, fields=fields, margins=twin.margins.size, bare=bare, oldest=oldest)


def _wander(twin: Twin, has_time: Patience) -> tuple[list[list[Contents]], bool]:
    """The roots' contents through a few episodes, and whether steps changed only an engine."""
    replica, inputs = twin.replica, _inputs(twin.actions)
    episodes, changed = [], []
    for seed in range(SURVEYED_EPISODES):
        twin.draw(seed, anew=not seed)
        shared, before = read(twin.ambient.cells.values()), twin.inventory.leaves()
        episode, ended = [contents(replica.roots(replica.own))], False
        while not ended and len(episode) <= SURVEYED_STEPS:
            action = twin.actions.action(_fitting(twin, next(inputs)))
            _, _, terminated, truncated, info = without_cost(replica.step(action))
            _judge(twin, info)
            twin.mask = info.get("action_mask")
            episode.append(contents(replica.roots(replica.own)))
            ended = (not has_time(0.0) and len(episode) > FEWEST_STEPS) or terminated or truncated
        episodes.append(episode)
        changed += changes(before, twin.inventory.leaves())
        changed += [path for pair in pairwise(episode) for path in changes(*pair)]
        twin.carry(shared)
        if not has_time(0.0):
            break
    twin.traits.is_random |= any(path[-1] == DICE for path in changed)
    return episodes, all(path[-1][0] is peek for path in changed)


def examine(twin: Twin, limit: float, has_time: Patience) -> Traits:
    """Demand that the twin foretells its environment, over many resets and whole episodes.

    The twin moves first, and strays, so any state that the two share spoils the forecast. No
    episode lasts more than `limit` steps.
    """
    inputs, times = _inputs(twin.actions), list[float]()
    for episode in count():
        twin.saw(*twin.env.reset(seed=SURVEYED_EPISODES + episode), is_reset=True)
        age, is_over = 0, False
        while not (is_over or (episode < SHORT_EPISODES and age >= AHEAD)):
            wanted = list(islice(inputs, int(min(AHEAD if times else 2, limit - age))))
            forecasts = _forecasts(twin, wanted, times, strays=not age and episode < 3)
            has_ended, age = _follow(twin, forecasts), age + len(wanted)
            if (done := (len(times) + episode) / STEPS) >= 1 or not has_time(done):
                return replace(twin.traits, seconds=float(np.median(times)))
            is_over = has_ended or len(forecasts[0]) < len(wanted) or age >= limit
    raise AssertionError


def _forecasts(
    twin: Twin, wanted: list[np.ndarray], times: list[float], strays: bool
) -> list[Forecast]:
    """One from the real state, and if it `strays` another after a reset and a step elsewhere."""
    twin.is_surprised = False
    with twin.experimenting() if strays else twin.isolated():
        twin.load(start := twin.capture())
        forecasts = [_forecast(twin, wanted, times)]
        if strays:
            twin.draw(len(times))
            twin.step(twin.actions.action(_fitting(twin, wanted[-1])))
            twin.load(start)
            forecasts.append(_forecast(twin, wanted, times))
    return _forecasts(twin, wanted, times, strays) if twin.is_surprised else forecasts


def _forecast(twin: Twin, wanted: list[np.ndarray], times: list[float]) -> Forecast:
    """It stops before a step that the simulator cannot take."""
    forecast = []
    for u in (_fitting(twin, u) for u in wanted):
        action, start = twin.actions.action(u), time.perf_counter()
        try:
            margins, ended = twin.step(action)
        except (LookupError, ArithmeticError, ValueError, AssertionError) as error:
            # Random actions heed no constraint, and may lead where the simulator never worked.
            if isinstance(error, BadTwin) or len(times) < SURVEYED_STEPS:
                raise
            break
        times.append(time.perf_counter() - start)
        if not (ended and math.isinf(margins[0])):
            outcome = _outcome(twin, margins, twin.vector().copy(), ended, twin.observation)
            forecast.append((u, outcome))
        if ended:
            break
    return forecast


def _follow(twin: Twin, forecasts: list[Forecast]) -> bool:
    """Take the foretold steps in the twin's environment. Returns whether its episode has ended."""
    for foretold in zip(*forecasts, strict=False):
        result = without_cost(twin.env.step(twin.actions.action(foretold[0][0])))
        observation, ended, info = result[0], bool(result[2] or result[3]), result[4]
        seen = _outcome(twin, twin.saw(observation, info), twin.real_vector(), ended, observation)
        for (_, outcome), when in zip(foretold, _WHEN, strict=False):
            if names := [name for name in seen if not same(outcome[name], seen[name])]:
                has_given_up = twin.takes_shortcut and outcome["ending"] and _violates(outcome)
                if has_given_up and _violates(seen):
                    return True  # no plan takes that step, so `advance` may leave out the crash
                raise Unfaithful(
                    f"{when}, the twin and the environment differ in their {names[0]}. Some state "
                    "is not copied: a handle, a clock, or a reference to the real one"
                )
        if ended:
            return True
    return False


_WHEN = "from the same state", "when a snapshot is loaded again"


def _violates(outcome: dict[str, object]) -> bool:
    return isinstance(margins := outcome["margins"], list) and min(margins) < 0


def _outcome(
    twin: Twin, margins: list[float] | None, state: np.ndarray, ended: bool, observation: object
) -> dict[str, object]:
    """As much of a step's result as this twin foretells."""
    outcome: dict[str, object] = {"margins": margins, "state": state}
    if not twin.traits.bare:
        outcome["ending"] = ended
    if not (twin.traits.bare or twin.takes_shortcut):
        outcome["observation"] = contents([observation])
    return outcome


def _demand_equal(a: Contents, b: Contents, complaint: str) -> None:
    for path in changes(a, b):
        dropped = b.get(path[:2], ...) is None and names_a_window(path[1][1])
        if not dropped:
            raise Unfaithful(complaint.format(spell(path)))


def _judge(twin: Twin, info: Info) -> None:
    try:
        twin.margins(twin.sim, info)
    except BadTwin:
        raise
    except Exception as error:
        keys = f" The step's info has the keys {brief(list(info))}." * twin.margins.needs_info
        raise BadTwin(
            f"Calling safe failed with {brief(repr(error))}. It must work on the unwrapped "
            f"environment, a {type(twin.sim).__name__}, after any step.{keys}"
        ) from error


def _fitting(twin: Twin, u: np.ndarray) -> np.ndarray:
    """The input, with other choices in place of those that the environment's mask forbids."""
    u, actions = u.copy(), twin.actions
    for index, allowed in actions.choices(None if actions.is_continuous else twin.allowed()):
        if u[index] not in allowed:
            u[index] = allowed[int(u[index]) % len(allowed)]
    return u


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
