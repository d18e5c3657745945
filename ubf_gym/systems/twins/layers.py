"""Which of an environment's wrappers belong in its twin."""

from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.vector import VectorEnv, VectorWrapper

from ubf_gym.systems.twins.errors import BadTwin

_BOOKKEEPERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
    wrappers.AddWhiteNoise,
    wrappers.ObstructView,
    wrappers.NormalizeReward,
    gym.RewardWrapper,
)


def unwrap(env: gym.Env | VectorEnv) -> list[Any]:
    """The wrappers from the outside in, then the environment itself."""
    return [env, *unwrap(env.env)] if isinstance(env, gym.Wrapper | VectorWrapper) else [env]


def needed(env: gym.Env, observed: bool) -> list[gym.Env]:
    """The layers that bear on the motion, and with `observed` on the observation."""
    *around, sim = unwrap(env)
    kept = []
    for layer in around:
        if isinstance(layer, wrappers.Autoreset):
            raise BadTwin(
                "An Autoreset wrapper lies inside the shield, where it would start episodes that "
                "the shield does not see. Put Autoreset outside the shield."
            )
        if _keeps_books(layer) or (only_observes(layer) and not observed):
            continue
        kept.append(layer)
        observed |= not _has_stock_step(layer)  # it may act on what it observes
    return [*kept, sim]


def only_observes(layer: gym.Env) -> bool:
    observers = (gym.ObservationWrapper, wrappers.FrameStackObservation)
    return isinstance(layer, observers) and _has_stock_step(layer)


def _keeps_books(layer: gym.Env) -> bool:
    # A subclass with a `step` of its own may do anything.
    if type(layer).step.__module__ == "stable_baselines3.common.monitor":
        return True
    return isinstance(layer, _BOOKKEEPERS) and _has_stock_step(layer)


def _has_stock_step(layer: gym.Env) -> bool:
    return type(layer).step.__module__.startswith("gymnasium.")
