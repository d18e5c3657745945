"""Fit the copies of an outside environment to stable-baselines3, or say why they do not fit."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from ubf_gym.agents.agent import CHOICES, has_masks
from ubf_gym.agents.algorithms import MASKABLE
from ubf_gym.agents.centring import Centred
from ubf_gym.agents.recipes import Recipe


def normalized(env: VecEnv, algorithm: str, recipe: Recipe, ends_on_violation: bool) -> VecEnv:
    """With Box actions, under a fresh `VecNormalize`. Only PPO's rewards are scaled."""
    if not isinstance(env.action_space, spaces.Box):
        return env
    if recipe.is_centred and not ends_on_violation:
        return Centred(env, gamma=recipe.hyperparameters["gamma"])
    space, keys = env.observation_space, None
    if isinstance(space, spaces.Dict):
        keys = [key for key, part in space.items() if _is_numbers(part)]
    scales = recipe.policy is None and (bool(keys) or _is_numbers(space))
    return VecNormalize(env, norm_obs=scales, norm_reward=algorithm == "ppo", norm_obs_keys=keys)


def _is_numbers(space: gym.Space) -> bool:
    return isinstance(space, spaces.Box) and not is_image_space(space)


def check(name: str, env: gym.Env, algorithm: str) -> None:
    actions, seen = env.action_space, env.observation_space
    parts = seen.values() if isinstance(seen, spaces.Dict) else [seen]
    if not all(isinstance(part, (spaces.Box, *CHOICES)) for part in parts):
        raise TypeError(
            f"{name} must have Box observations or a Dict of them, not {seen}. Wrap it in "
            "gymnasium.wrappers.FlattenObservation."
        )
    if isinstance(actions, spaces.Box):
        if algorithm == MASKABLE:
            raise ValueError(f"{MASKABLE} needs Discrete actions, and {name} has a Box: use ppo.")
        if not actions.is_bounded():
            raise ValueError(f"Training needs bounded actions: give {name} a finite action space.")
    elif not isinstance(actions, CHOICES) or not _is_flat(actions):
        raise TypeError(
            f"stable-baselines3 learns Box and Discrete actions, and MultiDiscrete and MultiBinary "
            f"ones along one axis, but {name} has {actions}. Flatten them with "
            "gymnasium.wrappers.TransformAction, outside the shield."
        )
    elif algorithm not in ("ppo", MASKABLE):
        raise ValueError(
            f"{algorithm} needs Box actions, and {name} has {type(actions).__name__} ones: use ppo "
            f"or {MASKABLE}."
        )
    elif np.any(getattr(actions, "start", 0)):
        raise ValueError(
            f"stable-baselines3 counts actions from 0, and {name} has {actions}. Shift them with "
            "gymnasium.wrappers.TransformAction."
        )
    elif algorithm == MASKABLE and not has_masks(env):
        raise ValueError(
            f"{MASKABLE} needs action_masks(), and {name} has none: return shield(env, safe) "
            "from it, or use ppo."
        )


def _is_flat(actions: gym.Space) -> bool:
    """SB3 also refuses a MultiBinary whose length is given as a list."""
    return len(actions.shape or ()) < 2 and np.ndim(getattr(actions, "n", 0)) == 0
