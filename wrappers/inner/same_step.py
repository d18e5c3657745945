"""Find the real last state of an episode, in a vector environment that resets in the same step."""

import copy
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from ubf_gym.systems.actions import Action
from ubf_gym.wrappers.inner import protocol
from ubf_gym.wrappers.inner.measured import MeasuredPlant
from ubf_gym.wrappers.inner.plant import Reading
from ubf_gym.wrappers.inner.protocol import Info, Observation, Transition
from ubf_gym.wrappers.inner.sensors import Sensors
from ubf_gym.wrappers.inner.stack import Stack


def can_hold_back(base: VectorEnv) -> bool:
    return isinstance(base, SyncVectorEnv) and base.autoreset_mode is AutoresetMode.SAME_STEP


def step_held_back(stack: Stack, u: Action) -> Transition:
    """A step that leaves the copies that end as they are. The caller must reset them."""
    stack.base.autoreset_mode = AutoresetMode.DISABLED
    try:
        return protocol.step(stack.env, u)
    finally:
        stack.base.autoreset_mode = AutoresetMode.SAME_STEP


def final_observations(env: VectorEnv, observations: Observation, ended: np.ndarray) -> np.ndarray:
    """`info["final_obs"]`, from a batch whose copies have not been reset yet."""
    finals = np.full(env.num_envs, None, object)
    for row, observation in enumerate(iterate(env.observation_space, observations)):
        if ended[row]:
            finals[row] = copy.deepcopy(observation)
    return finals


def _last_observations(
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


def require_observable_state(sensors: Sensors, observations: Observation) -> None:
    """Refuse a `state=` that needs the environment, which will have been reset already."""
    if "state" in sensors.given and _observe(sensors, "state", observations) is None:
        raise _state_is_gone(sensors.stack)


def final_reading(
    plant: MeasuredPlant, observations: Observation, info: Info, ended: np.ndarray, due: np.ndarray
) -> Reading:
    """The reading that closes a step, after which the copies that ended were reset at once.

    Where their last observation does not show them, the parameters are those before the step, and
    the time is the one that was `due`.
    """
    sensors, expected = plant.sensors, plant.latest._replace(time=due)
    last = _last_observations(cast(VectorEnv, plant.stack.env), observations, info, ended)
    gauges = plant.watch.before_reset(ended) if plant.watch else None
    final = sensors.read(observations, gauges)
    if sensors.observed:
        final = final._replace(state=sensors.checked("state", last))
    for name in sensors.given:
        seen = _observe(sensors, name, last)
        values, before = getattr(final, name), getattr(expected, name)
        for row in np.flatnonzero(ended):
            # A function that holds the environment itself shows the new start, whatever it gets.
            if seen is not None and not np.array_equal(seen[row], values[row]):
                values[row] = seen[row]
            elif name != "state":
                values[row] = before[row]
            elif seen is None or not np.array_equal(values[row], before[row]):
                raise _state_is_gone(plant.stack)
    return final


def _observe(sensors: Sensors, name: str, observations: Observation) -> np.ndarray | None:
    """What a sensor finds in the observations alone, or None if it needs the environment."""
    facts = ("num_envs", "observation_space", "single_observation_space")
    stand_in = SimpleNamespace(**{fact: getattr(sensors.stack.env, fact) for fact in facts})
    if not (sensor := sensors.given[name]).takes_arguments:
        return None
    try:
        return sensors.checked(name, sensor(stand_in, observations))
    except AttributeError:
        return None


def _state_is_gone(stack: Stack) -> ValueError:
    return ValueError(
        f"{type(stack.base).__name__} with AutoresetMode.SAME_STEP resets a copy before state= "
        "can read it, so an episode's last step cannot be judged. Use AutoresetMode.NEXT_STEP or a "
        "SyncVectorEnv, compute the state from the observation alone, or wrap each copy in "
        "UBFSafetyFilter."
    )
