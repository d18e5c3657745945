"""A stable-baselines3 model as an agent: load it, and see that it fits the environment."""

import importlib
import json
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import VecNormalize

from ubf_gym.agents import normalization
from ubf_gym.agents.controller import task_of
from ubf_gym.agents.isolation import isolated, one_thread
from ubf_gym.envs.tasks import Task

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


def load_model(path: Path, discrete: bool = False) -> BaseAlgorithm:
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


def _fields(path: Path, discrete: bool) -> dict[str, Any]:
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
    return fields | {"maskable": True} if maskable else fields


def _algorithm(path: Path, fields: dict[str, Any]) -> type[BaseAlgorithm]:
    for telling, package, name in _ALGORITHMS:
        if telling <= fields.keys():
            try:
                return getattr(importlib.import_module(package), name)
            except ImportError:
                raise ValueError(f"{path} is a {name} model: pip install sb3-contrib.") from None
    raise ValueError(f"{path} is a model of an unknown algorithm. {_OTHERWISE}")


@dataclass(frozen=True)
class Trained:
    """A model, and how its observations are normalised."""

    model: BaseAlgorithm
    name: str = "The model"
    statistics: VecNormalize | None = None
    settled: bool = True
    """If not, the model decides: it may need `statistics`, or they may be another model's."""

    def for_env(self, env: gym.vector.VectorEnv, seed: int) -> Self:
        """The agent for this environment, or an error if the model does not fit it."""
        task = None if self.settled else task_of(env)
        return self.for_spaces(env.single_observation_space, env.single_action_space, task)

    def for_spaces(
        self, observations: gym.Space, actions: gym.Space, task: Task | None = None
    ) -> Self:
        """The same for any environment with these spaces."""
        self._check_spaces(observations, actions)
        used = None if self.settled else normalization.was_used(self.model, task)
        if used is False:
            return replace(self, statistics=None)
        if used and self.statistics is None:
            raise ValueError(
                f"{self.name} was trained under VecNormalize. Put vecnormalize.pkl beside it, or "
                "give eval --vecnormalize FILE (or --vecnormalize none, to do without)."
            )
        shape = _shape(self.model.observation_space)
        if self.statistics is not None and _shape(self.statistics.observation_space) != shape:
            raise ValueError(
                f"{self.name} observes shape {shape}, but the VecNormalize statistics are for "
                f"{_shape(self.statistics.observation_space)}. Give those that it was "
                "trained with."
            )
        return self

    def _check_spaces(self, observations: gym.Space, actions: gym.Space) -> None:
        own, remedy = self.model, "Give the task, filter and options that it was trained with."
        if _shape(own.observation_space) != _shape(observations):
            raise ValueError(
                f"{self.name} observes shape {_shape(own.observation_space)}, but this "
                f"environment gives {_shape(observations)}. {remedy}"
            )
        if _reach(own.action_space) != _reach(actions):
            raise ValueError(
                f"{self.name} acts in {_reach(own.action_space)}, but this environment takes "
                f"{_reach(actions)}. {remedy}"
            )

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        if self.statistics is not None:
            observation = self.statistics.normalize_obs(observation)
        with one_thread():
            return self.model.predict(observation, state, episode_start, deterministic)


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
