"""The learning algorithms, with settings tuned on the built-in tasks."""

from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise

from ubf_gym.wrappers.naming import canonical

ALGORITHMS: dict[str, type[BaseAlgorithm]] = {"ppo": PPO, "sac": SAC, "td3": TD3}


class Recipe(NamedTuple):
    n_envs: int
    steps: int
    hyperparameters: dict[str, Any]


def algorithm_name(algorithm: str) -> str:
    return canonical("algorithm", algorithm, ALGORITHMS)


def recipe(algorithm: str, task: str) -> Recipe:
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
        settings = {"n_steps": 64, "n_epochs": 5, "learning_rate": 1.5e-3, "gamma": 0.99}
        return Recipe(32, 700_000, shared | settings)
    settings = {"n_steps": 32, "n_epochs": 5, "learning_rate": 3e-3, "gamma": 0.98}
    return Recipe(64, 150_000, shared | settings)


def build(algorithm: str, task: str, env: Any, seed: int) -> BaseAlgorithm:
    """A fresh model. SB3 seeds the global generators for it."""
    settings = recipe(algorithm, task).hyperparameters
    if algorithm == "td3":
        size = env.action_space.shape
        settings["action_noise"] = NormalActionNoise(np.zeros(size), np.full(size, 0.3))
    return ALGORITHMS[algorithm]("MlpPolicy", env, seed=seed, device="cpu", **settings)
