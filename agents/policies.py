"""Find the agent that a user names."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3 import A2C, PPO, SAC, TD3

from ubf_gym.agents.runs import load_run
from ubf_gym.agents.scripted import SCRIPTED, Agent
from ubf_gym.wrappers.factory import load


class _FunctionAgent:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        return np.array([self._function(row) for row in observation]), None


def _load_sb3(path: Path) -> Any:
    """A saved model does not name its algorithm, but its fields give it away."""
    try:
        with zipfile.ZipFile(path) as archive:
            fields = archive.read("data").decode()
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(
            f"{path} is not a stable-baselines3 model. Save one with model.save."
        ) from None
    for field, algorithm in (("clip_range", PPO), ("target_entropy", SAC), ("policy_delay", TD3)):
        if f'"{field}"' in fields:
            return algorithm.load(path, device="cpu")
    return A2C.load(path, device="cpu")


def find_agent(name: str, also: tuple[str, ...] = ()) -> Callable[[Any, int], Agent]:
    """What builds the agent from a vector environment and a seed.

    The name is a scripted agent's, a training run's folder, an SB3 model's file, or "module:policy"
    for an object with `predict` or a function of one observation. An error lists `also` as valid.
    """
    if name in SCRIPTED:
        return SCRIPTED[name]
    agent: Any
    if (path := Path(name)).exists():
        agent = load_run(path).model if path.is_dir() else _load_sb3(path)
    elif ":" in name:
        agent = load(name)
    else:
        raise ValueError(
            f"Unknown agent {name!r}. Give one of {', '.join([*SCRIPTED, *also])}, a run's folder, "
            "a model's zip file, or module:policy."
        )
    if not hasattr(agent, "predict") and not callable(agent):
        raise TypeError(f"{name} must have a predict method, or be a function of the observation.")
    return lambda env, seed: agent if hasattr(agent, "predict") else _FunctionAgent(agent)
