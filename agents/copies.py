"""The copies of an outside environment that stable-baselines3 trains on."""

from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium import spaces
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from ubf_gym.agents import outside
from ubf_gym.agents.algorithms import MASKABLE
from ubf_gym.agents.centring import Centred
from ubf_gym.agents.recipes import Recipe

_FLAT = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary


def make(config: dict[str, Any], count: int) -> VecEnv:
    """Seeded copies for a run's configuration, or an error if it cannot learn on them."""
    name = config["task"]
    one = partial(outside.make_env, name, config["filter"], config["env_kwargs"])
    envs = [one()]
    _check(name, envs[0], config["algorithm"])
    envs += [one() for _ in range(count - 1)]
    if len({id(env.unwrapped) for env in envs}) < count:
        raise ValueError(f"{name} must make a new environment in each call: {count} are needed.")
    vector = DummyVecEnv([lambda env=env: Monitor(outside.Watched(env)) for env in envs])  # type: ignore[misc]
    vector.seed(config["seed"])
    return vector


def normalized(env: VecEnv, config: dict[str, Any], recipe: Recipe) -> VecEnv:
    """With Box actions, under a fresh `VecNormalize`. Only PPO's rewards are scaled."""
    if not isinstance(env.action_space, spaces.Box):
        return env
    if recipe.is_centred and not config["env_kwargs"].get(outside.ENDING):
        return Centred(env, gamma=recipe.hyperparameters["gamma"])
    space, keys = env.observation_space, None
    if isinstance(space, spaces.Dict):
        keys = [key for key, part in space.items() if _is_numbers(part)]
    observations = bool(keys) or _is_numbers(space)
    return VecNormalize(
        env, norm_obs=observations, norm_reward=config["algorithm"] == "ppo", norm_obs_keys=keys
    )


def _is_numbers(space: gym.Space) -> bool:
    return isinstance(space, spaces.Box) and not is_image_space(space)


def _check(name: str, env: gym.Env, algorithm: str) -> None:
    actions, seen = env.action_space, env.observation_space
    parts = seen.values() if isinstance(seen, spaces.Dict) else [seen]
    if not all(isinstance(part, _FLAT) for part in parts):
        raise TypeError(
            f"{name} must have Box observations or a Dict of them, not {seen}. Wrap it in "
            "gymnasium.wrappers.FlattenObservation."
        )
    if isinstance(actions, spaces.Box):
        if algorithm == MASKABLE:
            raise ValueError(f"{MASKABLE} needs Discrete actions, and {name} has a Box: use ppo.")
        if not actions.is_bounded():
            raise ValueError(f"Training needs bounded actions: give {name} a finite action space.")
    elif algorithm not in ("ppo", MASKABLE):
        raise ValueError(
            f"{algorithm} needs Box actions, and {name} has Discrete ones: use ppo or {MASKABLE}."
        )
    elif isinstance(actions, spaces.Discrete) and actions.start != 0:
        raise ValueError(
            f"stable-baselines3 counts actions from 0, and {name} has {actions}. Shift them with "
            "gymnasium.wrappers.TransformAction."
        )
    elif algorithm == MASKABLE and not outside.has_masks(env):
        raise ValueError(
            f"{MASKABLE} needs action_masks(), and {name} has none: return shield(env, safe) "
            "from it, or use ppo."
        )
