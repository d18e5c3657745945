"""A user's policy as a function of what the robot has: its own observation, and the last input."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jax import Array

from ubf_gym.exporting.controller import Policy
from ubf_gym.exporting.origin import Origin
from ubf_gym.systems.twins import layers, sight

OnFlat = Callable[[Array], Array]
_HARMLESS = {"VecNormalize", "Normalized", "VecMonitor", "VecCheckNan", "VecRewardPenalty"}
_HARMLESS |= {"DummyVecEnv", "SyncVectorEnv", "SB3VecEnv", "VecShield", "VectorShield", "Watched"}
_HARMLESS |= {"RecordEpisodeStatistics", "OrderEnforcing", "PassiveEnvChecker", "Autoreset"}
_HARMLESS |= {"RecordVideo", "VecVideoRecorder", "FlattenObservation", "ClipAction"}
"""Wrappers that leave a flat observation and an action as they are, or that are folded in."""


def folded(policy: object, origin: Origin) -> Policy:
    for layer in origin.layers[:-1]:
        _check_between(layer)
    supervisor, observer = origin.supervisor, origin.supervisor.observer
    space = observer.space if observer else supervisor.stack.observation_space
    act = _on_flat(policy, origin, space)
    size, inputs = len(sight.flat(space, None)), supervisor.actions.low.shape
    try:
        with jax.enable_x64(True):
            shape = jax.eval_shape(act, jax.ShapeDtypeStruct((size,), float)).shape
    except Exception as error:  # a user's function may raise anything
        raise TypeError(
            f"JAX cannot trace the policy on an observation of shape ({size},): "
            f"{str(error).partition(chr(10))[0]:.200} Write it with jax.numpy."
        ) from error
    if shape != inputs:
        raise ValueError(
            f"The policy returns {shape[0]} numbers, and the filter takes {inputs[0]}."
        )
    if observer is None:
        return lambda observation, u: act(observation)
    at = _place_of_input(space, size - inputs[0])
    return lambda seen, u: act(jnp.concatenate([seen[:at], observer.scaled(u), seen[at:]]))


def _check_between(layer: Any) -> None:
    """Of a wrapper between the policy and the filter."""
    name = type(layer).__name__
    if name in _HARMLESS or (isinstance(layer, gym.Wrapper) and layers.keeps_books(layer)):
        return
    remedy = "Pass the environment inside it, and do its work in a policy= that is in jax.numpy."
    if isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper):
        raise ValueError(f"{name} changes what the policy sees or sends, in Python. {remedy}")
    warnings.warn(
        f"{name} lies between the policy and the filter, and is not exported. If it changes an "
        f"observation or an action, the policy will act otherwise in C. {remedy}",
        stacklevel=5,
    )


def _on_flat(policy: object, origin: Origin, space: gym.Space) -> OnFlat:
    if "stable_baselines3" in sys.modules:
        from ubf_gym.exporting import sb3

        if sb3.is_model(policy):
            return sb3.translated(policy, origin, space)
        scale = sb3.scaling(sb3.statistics_in(origin), space)
    else:
        scale = jnp.asarray
    if not callable(policy) or type(policy).__module__.startswith("torch"):
        raise TypeError(
            "policy must be a stable-baselines3 model, a Run, or a function of the observation in "
            f"jax.numpy, not {type(policy).__name__}."
        )
    return lambda seen: jnp.asarray(policy(scale(seen)), float).ravel()


def _place_of_input(space: gym.Space, last: int) -> int:
    if not isinstance(space, spaces.Dict):
        return last
    sizes = [len(sight.flat(part, None)) for part in space.values()]
    return int(np.sum(sizes[: list(space.keys()).index("input")]))
