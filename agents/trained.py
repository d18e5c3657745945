"""A stable-baselines3 model as an agent: load it, and see that it fits the environment."""

import importlib
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import VecNormalize

from ubf_gym.agents import normalization
from ubf_gym.agents.agent import Agent, predicting
from ubf_gym.agents.controller import task_of
from ubf_gym.agents.isolation import isolated

# A saved model does not name its algorithm, but its fields give it away. The first match counts.
_ALGORITHMS = (
    ({"top_quantiles_to_drop_per_net"}, "sb3_contrib", "TQC"),
    ({"target_entropy", "policy_delay"}, "sb3_contrib", "CrossQ"),
    ({"cg_max_steps"}, "sb3_contrib", "TRPO"),
    ({"_last_lstm_states"}, "sb3_contrib", "RecurrentPPO"),
    ({"n_delta"}, "sb3_contrib", "ARS"),
    ({"maskable"}, "sb3_contrib", "MaskablePPO"),  # `_fields` adds this one
    ({"multiplier"}, "ubf_gym.agents.lagrangian", "PPOLagrangian"),
    ({"clip_range"}, "stable_baselines3", "PPO"),
    ({"target_entropy"}, "stable_baselines3", "SAC"),
    ({"policy_delay"}, "stable_baselines3", "TD3"),  # DDPG is a TD3 with other settings
    ({"gae_lambda"}, "stable_baselines3", "A2C"),
    ({"exploration_fraction", "n_quantiles"}, "sb3_contrib", "QRDQN"),
    ({"exploration_fraction"}, "stable_baselines3", "DQN"),
)
_OTHERWISE = "Load it in a module of your own, and give module:policy."


def load_model(path: Path, discrete: bool) -> BaseAlgorithm:
    """The model in a zip file, of SB3 or sb3-contrib. Discrete actions pass only if `discrete`."""
    algorithm = _algorithm(path, _fields(path, discrete))
    try:
        with isolated():
            return algorithm.load(path, device="cpu")
    except Exception as error:  # the file may refer to any class
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ValueError(
            f"{path} does not load as {algorithm.__name__} ({cause}). {_OTHERWISE}"
        ) from error


def _fields(path: Path, discrete: bool) -> set[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
        continuous = "Box" in fields["action_space"][":type:"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not a stable-baselines3 model. Save one with model.save."
        ) from None
    if not (continuous or discrete):
        raise ValueError(
            f"{path} has discrete actions. The tasks need a model with continuous ones."
        )
    maskable = "sb3_contrib.common.maskable" in str(fields.get("policy_class"))
    return {*fields, "maskable"} if maskable else set(fields)


def _algorithm(path: Path, fields: set[str]) -> type[BaseAlgorithm]:
    for telling, package, name in _ALGORITHMS:
        if telling <= fields:
            try:
                return getattr(importlib.import_module(package), name)
            except ImportError:
                raise ValueError(f"{path} is a {name} model: pip install sb3-contrib.") from None
    raise ValueError(f"{path} is a model of an unknown algorithm. {_OTHERWISE}")


@dataclass(frozen=True)
class Trained:
    """The `AgentMaker` of a model. It refuses an environment that the model does not fit."""

    model: BaseAlgorithm
    statistics: VecNormalize | None = None
    name: str = "The model"
    seeks: bool = False
    """Whether to look for statistics beside the file `name`, if the model may need some."""
    on_task: bool = True

    def __call__(self, env: VectorEnv, seed: int) -> Agent:
        seen, actions = _shape(self.model.observation_space), _reach(self.model.action_space)
        remedy = "Give the task, filter and options that it was trained with."
        if seen != (given := _shape(env.single_observation_space)):
            raise ValueError(
                f"{self.name} observes shape {seen}, but this environment gives {given}. {remedy}"
            )
        if actions != (taken := _reach(env.single_action_space)):
            raise ValueError(
                f"{self.name} acts in {actions}, but this environment takes {taken}. {remedy}"
            )
        act, statistics = predicting(self.model, env, self.name), self.statistics
        if self.seeks:
            task = task_of(env) if self.on_task else None
            statistics = normalization.seek(self.model, self.name, task)
        if statistics is None:
            return act
        if seen != (scaled := _shape(statistics.observation_space)):
            raise ValueError(
                f"{self.name} observes shape {seen}, but the VecNormalize statistics are for "
                f"{scaled}. Give those that it was trained with."
            )
        return lambda observations, first: act(statistics.normalize_obs(observations), first)


def _shape(space: gym.Space) -> object:
    """A `Dict` has one for each key. An image's has its channels first, as in a model."""
    if isinstance(space, gym.spaces.Dict):
        return {key: _shape(part) for key, part in space.items()}
    if isinstance(space, gym.spaces.Box) and is_image_space(space):
        first = is_image_space_channels_first(space)
        return space.shape if first else (space.shape[2], *space.shape[:2])
    return space.shape


def _reach(space: gym.Space) -> str:
    """An action space on one line, whatever its precision."""
    if not isinstance(space, gym.spaces.Box):
        return str(space)
    sides = zip(np.ravel(space.low), np.ravel(space.high), strict=True)
    return " × ".join(f"[{low:.5g}, {high:.5g}]" for low, high in sides)
