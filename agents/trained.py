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
from stable_baselines3.common.vec_env import VecNormalize

from ubf_gym.agents import normalization
from ubf_gym.agents.controller import task_of
from ubf_gym.agents.isolation import isolated, one_thread

# A saved model does not name its algorithm, but its fields give it away. The first match counts.
_ALGORITHMS = (
    ({"top_quantiles_to_drop_per_net"}, "sb3_contrib", "TQC"),
    ({"target_entropy", "policy_delay"}, "sb3_contrib", "CrossQ"),
    ({"cg_max_steps"}, "sb3_contrib", "TRPO"),
    ({"_last_lstm_states"}, "sb3_contrib", "RecurrentPPO"),
    ({"n_delta"}, "sb3_contrib", "ARS"),
    ({"clip_range"}, "stable_baselines3", "PPO"),
    ({"target_entropy"}, "stable_baselines3", "SAC"),
    ({"policy_delay"}, "stable_baselines3", "TD3"),  # DDPG is a TD3 with other settings
    ({"gae_lambda"}, "stable_baselines3", "A2C"),
)
_OTHERWISE = "Load it in a module of your own, and give module:policy."


def load_model(path: Path) -> BaseAlgorithm:
    """The model in a zip file, of any algorithm of SB3 or sb3-contrib with continuous actions."""
    algorithm = _algorithm(path, _fields(path))
    try:
        with isolated():
            return algorithm.load(path, device="cpu")
    except Exception as error:  # the file may refer to any class
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ValueError(
            f"{path} does not load as {algorithm.__name__} ({cause}). {_OTHERWISE}"
        ) from error


def _fields(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            fields = json.loads(archive.read("data"))
        continuous = "Box" in fields["action_space"][":type:"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not a stable-baselines3 model. Save one with model.save."
        ) from None
    if not continuous:
        raise ValueError(
            f"{path} has discrete actions. The tasks need a model with continuous ones."
        )
    return fields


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
        self._check_spaces(env.single_observation_space, env.single_action_space)
        used = None if self.settled else normalization.was_used(self.model, task_of(env))
        if used is False:
            return replace(self, statistics=None)
        if used and self.statistics is None:
            raise ValueError(
                f"{self.name} was trained under VecNormalize. Put vecnormalize.pkl beside it, or "
                "give eval --vecnormalize FILE (or --vecnormalize none, to do without)."
            )
        shape = self.model.observation_space.shape
        if self.statistics is not None and self.statistics.observation_space.shape != shape:
            raise ValueError(
                f"{self.name} observes shape {shape}, but the VecNormalize statistics are for "
                f"{self.statistics.observation_space.shape}. Give those that it was trained with."
            )
        return self

    def _check_spaces(self, observations: gym.Space[Any], actions: gym.Space[Any]) -> None:
        own, remedy = self.model, "Give the task, filter and options that it was trained with."
        if own.observation_space.shape != observations.shape:
            raise ValueError(
                f"{self.name} observes shape {own.observation_space.shape}, but this environment "
                f"gives {observations.shape}. {remedy}"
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


def _reach(space: gym.Space[Any]) -> str:
    """An action space on one line, whatever its precision."""
    if not isinstance(space, gym.spaces.Box):
        return type(space).__name__
    sides = zip(np.ravel(space.low), np.ravel(space.high), strict=True)
    return " × ".join(f"[{low:.5g}, {high:.5g}]" for low, high in sides)
