"""The learning algorithms: their names, their classes, and a fresh model of each."""

import numpy as np
from gymnasium import spaces
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv

from ubf_gym.agents import lagrangian
from ubf_gym.agents.manifest import Config
from ubf_gym.agents.recipes import Recipe
from ubf_gym.agents.recipes import settling_rate as settling_rate  # stored models look for it here
from ubf_gym.wrappers.naming import canonical, respelled

ALGORITHMS: dict[str, type[BaseAlgorithm]] = {"ppo": PPO, "sac": SAC, "td3": TD3}
MASKABLE = "maskable-ppo"


def algorithm_name(algorithm: str, on_task: bool = True) -> str:
    if not on_task:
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


def build(config: Config, env: VecEnv, recipe: Recipe) -> BaseAlgorithm:
    """A fresh model for a run's configuration. SB3 seeds the global generators for it."""
    algorithm, settings = config["algorithm"], dict(recipe.hyperparameters)
    if "gains" in config:
        share = recipe.cut.steps / recipe.cut.of if recipe.cut else 1.0
        settings["gains"] = config["gains"] | {"cost_limit": share * config["gains"]["cost_limit"]}
    if algorithm == "td3":
        size = env.action_space.shape or ()
        settings["action_noise"] = NormalActionNoise(np.zeros(size), np.full(size, 0.3))
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    learner = algorithm_class(algorithm, config["filter"])
    return learner(recipe.policy or policy, env, seed=config["seed"], device="cpu", **settings)
