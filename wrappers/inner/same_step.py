"""Find the real last state of an episode, in a vector environment that resets in the same step."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from ubf_gym.envs.world import Gauges
from ubf_gym.wrappers.inner.plant import Reading
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.sensors import Sensors


def can_hold_back(base: VectorEnv) -> bool:
    return isinstance(base, SyncVectorEnv) and base.autoreset_mode is AutoresetMode.SAME_STEP


@contextmanager
def held_back(base: SyncVectorEnv) -> Iterator[None]:
    """Leave the copies that end as they are. The caller must reset them."""
    base.autoreset_mode = AutoresetMode.DISABLED
    try:
        yield
    finally:
        base.autoreset_mode = AutoresetMode.SAME_STEP


def final_observations(env: VectorEnv, observations: Observation, ended: np.ndarray) -> np.ndarray:
    """`info["final_obs"]`, from a batch whose copies have not been reset yet."""
    finals = np.full(env.num_envs, None, object)
    for row, observation in enumerate(iterate(env.observation_space, observations)):
        if ended[row]:
            finals[row] = copy.deepcopy(observation)
    return finals


def last_observations(
    env: VectorEnv, observations: Observation, info: Info, ended: np.ndarray
) -> Observation:
    """The batch as it was before the copies that ended were reset."""
    if "final_obs" not in info:
        raise ValueError(
            "The vector environment resets in the same step without giving info['final_obs'], so "
            "an episode's last step cannot be judged. Use AutoresetMode.NEXT_STEP."
        )
    each = zip(ended, info["final_obs"], iterate(env.observation_space, observations), strict=True)
    space: Any = env.single_observation_space
    batch: Observation = create_empty_array(space, env.num_envs)
    return concatenate(space, [final if done else now for done, final, now in each], batch)


def require_observable_state(env: VectorEnv, sensors: Sensors, observations: Observation) -> None:
    """Refuse a `state=` that needs the environment, which will have been reset already."""
    if "state" in sensors.given and _observe(env, sensors, "state", observations) is None:
        raise _state_is_gone(env)


def final_reading(
    env: VectorEnv,
    sensors: Sensors,
    observations: Observation,
    last: Observation,
    gauges: Gauges | None,
    expected: Reading,
    ended: np.ndarray,
) -> Reading:
    """The reading that closes a step, after which some copies were reset at once.

    What their `last` observation does not show of the parameters and the time is taken from
    `expected`: the reading before the step, with the time advanced.
    """
    now = sensors.peek(observations, gauges)
    final = now._asdict()
    if sensors.observed:
        final["x"] = sensors.checked("state", last)
    for name, part in (("state", "x"), ("params", "params"), ("time", "t")):
        if name not in sensors.given:
            continue
        seen, before = _observe(env, sensors, name, last), getattr(expected, part)
        values = final[part] = final[part].copy()
        for row in np.flatnonzero(ended):
            # A function that holds the environment itself shows the new start, whatever it gets.
            if seen is not None and not np.array_equal(seen[row], values[row]):
                values[row] = seen[row]
            elif name != "state":
                values[row] = before[row]
            elif seen is None or not np.array_equal(values[row], before[row]):
                raise _state_is_gone(env)
    return Reading(**final)


def _observe(
    env: VectorEnv, sensors: Sensors, name: str, observations: Observation
) -> np.ndarray | None:
    """What a sensor finds in the observations alone, or None if it needs the environment."""
    facts = ("num_envs", "observation_space", "single_observation_space")
    stand_in = SimpleNamespace(**{fact: getattr(env, fact) for fact in facts})
    if not (sensor := sensors.given[name]).takes_arguments:
        return None
    try:
        return sensors.checked(name, sensor(stand_in, observations))
    except AttributeError:
        return None


def _state_is_gone(env: VectorEnv) -> ValueError:
    return ValueError(
        f"{type(env.unwrapped).__name__} with AutoresetMode.SAME_STEP resets a copy before state= "
        "can read it, so an episode's last step cannot be judged. Use AutoresetMode.NEXT_STEP or a "
        "SyncVectorEnv, compute the state from the observation alone, or wrap each copy in "
        "UBFSafetyFilter."
    )
