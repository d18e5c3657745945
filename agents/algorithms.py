"""The learning algorithms, with settings tuned on the built-in tasks and general ones."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from ubf_gym.agents import lagrangian, safety_gymnasium
from ubf_gym.agents.outside import is_outside
from ubf_gym.wrappers.naming import canonical, respelled

ALGORITHMS: dict[str, type[BaseAlgorithm]] = {"ppo": PPO, "sac": SAC, "td3": TD3}
MASKABLE = "maskable-ppo"
_FLYING_RATE = 1.5e-3


class Recipe(NamedTuple):
    n_envs: int
    steps: int
    hyperparameters: dict[str, Any]
    is_centred: bool = False
    """Whether an outside environment's rewards are scaled by `Centred`."""


def algorithm_name(algorithm: str, task: str = "") -> str:
    if is_outside(task):
        return canonical("algorithm", algorithm, [*ALGORITHMS, MASKABLE])
    if respelled(algorithm, [MASKABLE]) == MASKABLE:
        raise ValueError(f"{MASKABLE} needs Discrete actions, and the tasks have a Box: use ppo.")
    return canonical("algorithm", algorithm, ALGORITHMS)


def algorithm_class(algorithm: str, filter: str | None) -> type[BaseAlgorithm]:
    if filter == lagrangian.NAME:
        if algorithm != "ppo":
            raise ValueError(f"{filter} is built on ppo, not on {algorithm}: leave out --algo.")
        return lagrangian.PPOLagrangian
    if algorithm != MASKABLE:
        return ALGORITHMS[algorithm]
    try:
        from sb3_contrib import MaskablePPO
    except ImportError:
        raise ValueError(f"{MASKABLE} comes with sb3-contrib: pip install sb3-contrib.") from None
    return MaskablePPO


def _general(algorithm: str) -> Recipe:
    """Close to SB3's defaults, for an environment that nothing is known about."""
    if algorithm in ("sac", "td3"):
        settings = {"learning_starts": 1000, "gradient_steps": 4, "buffer_size": 300_000}
        return Recipe(8, 50_000, settings)
    policy = {"policy_kwargs": {"log_std_init": -1.0}} if algorithm == "ppo" else {}
    return Recipe(8, 200_000, {"n_steps": 256, "batch_size": 128, **policy})


def _for_safety_gymnasium(task: str) -> Recipe:
    entry = safety_gymnasium.TASKS[task]
    policy = {"log_std_init": entry.log_std, "activation_fn": torch.nn.ReLU}
    policy["net_arch"] = [entry.width] * 2
    settings: dict[str, Any] = {"n_steps": 128, "batch_size": 256, "n_epochs": 8, "gae_lambda": 0.9}
    settings |= {
        "learning_rate": LinearSchedule(6e-4, 3e-5, 1.0),
        "policy_kwargs": policy | {"optimizer_kwargs": {"eps": 1e-5, "fused": True}},
    }
    return Recipe(16, entry.steps, settings | entry.settings, entry.is_centred)


def settling_rate(remaining: float) -> float:
    """The quadrotor's learning rate, which falls to a tenth in the second half of a run.

    Stored models refer to this function by its name.
    """
    return _FLYING_RATE * min(max(2 * remaining, 0.1), 1.0)


def recipe(algorithm: str, task: str) -> Recipe:
    if algorithm == "ppo" and task in safety_gymnasium.TASKS:
        return _for_safety_gymnasium(task)
    if is_outside(task):
        return _general(algorithm)
    flies = task == "Quadrotor"
    if algorithm != "ppo":
        settings = {
            "learning_rate": 1e-3,
            "gamma": 0.98,
            "learning_starts": 2000,
            "gradient_steps": 4,
        }
        settings |= {"tau": 0.02, "buffer_size": 300_000}
        network = {"policy_kwargs": {"net_arch": [64, 64]}}
        entropy = {"ent_coef": "auto_0.02"} if algorithm == "sac" else {}
        return Recipe(16, 500_000 if flies else 60_000, settings | network | entropy)
    policy: dict[str, Any] = {
        "log_std_init": -1.0,
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    }
    shared = {"batch_size": 512, "gae_lambda": 0.9, "policy_kwargs": policy}
    if flies:
        policy |= {"log_std_init": -0.5, "activation_fn": torch.nn.ReLU}
        settings = {"n_steps": 64, "n_epochs": 5, "gamma": 0.99}
        return Recipe(32, 700_000, shared | settings | {"learning_rate": settling_rate})
    settings = {"n_steps": 32, "n_epochs": 5, "learning_rate": 3e-3, "gamma": 0.98}
    return Recipe(64, 150_000, shared | settings)


def build(config: dict[str, Any], env: VecEnv, first_recipe: bool) -> BaseAlgorithm:
    """A fresh model for a run's configuration. SB3 seeds the global generators for it."""
    algorithm = config["algorithm"]
    settings = recipe(algorithm, config["task"]).hyperparameters
    if first_recipe and settings.get("learning_rate") is settling_rate:
        settings["learning_rate"] = _FLYING_RATE
    if "gains" in config:
        settings["gains"] = config["gains"]
    if algorithm == "td3":
        size = env.action_space.shape or ()
        settings["action_noise"] = NormalActionNoise(np.zeros(size), np.full(size, 0.3))
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    learner = algorithm_class(algorithm, config["filter"])
    return learner(policy, env, seed=config["seed"], device="cpu", **settings)
