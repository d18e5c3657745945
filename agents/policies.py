"""Find the agent that a user names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from ubf_gym.agents import normalization
from ubf_gym.agents.runs import load_run, load_statistics
from ubf_gym.agents.scripted import SCRIPTED, AgentMaker
from ubf_gym.agents.trained import Trained, load_model
from ubf_gym.wrappers.naming import load, respelled


class _FunctionAgent:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        return np.array([self._function(row) for row in observation]), None


def agent_name(name: str, also: tuple[str, ...] = ()) -> str:
    """A scripted agent's name or one of `also`, spelt as there; or a path; or "module:policy"."""
    known = [*SCRIPTED, *also]
    if name in known or Path(name).exists():
        return name
    name = respelled(name.strip(), known)
    if name in known or ":" in name or (name and Path(name).exists()):
        return name
    raise ValueError(
        f"Unknown agent {name!r}. Give one of {', '.join(known)}, a run's folder, a model's zip "
        "file, or module:policy."
    )


def find_agent(name: str, statistics: str | None = None) -> AgentMaker:
    """What builds the agent from a vector environment and a seed.

    Args:
        name: A scripted agent's, a training run's folder, an SB3 model's file, or "module:policy"
            for an object with `predict` or a function of one observation.
        statistics: For an SB3 model, its `VecNormalize` file or "none". By default it is sought.
    """
    name = agent_name(name)
    agent = load_agent(name, statistics)
    if isinstance(agent, BaseAlgorithm):
        return with_statistics(agent, name, statistics).for_env
    if name in SCRIPTED:
        return agent
    return lambda env, seed: agent if hasattr(agent, "predict") else _FunctionAgent(agent)


def load_agent(name: str, statistics: str | None, discrete: bool = False) -> Any:
    """The object behind a name from `agent_name`. `discrete` is as for `load_model`."""
    agent = SCRIPTED.get(name) or _load(name, discrete)
    if statistics is not None and not isinstance(agent, BaseAlgorithm):
        raise ValueError(f"{name} is not a stable-baselines3 model: leave out --vecnormalize.")
    if not hasattr(agent, "predict") and not callable(agent):
        raise TypeError(f"{name} must have a predict method, or be a function of the observation.")
    return agent


def _load(name: str, discrete: bool) -> Any:
    path = Path(name)
    if path.is_dir():
        return load_run(path).model
    return load_model(path, discrete) if path.exists() else load(name)


def with_statistics(model: BaseAlgorithm, name: str, statistics: str | None) -> Trained:
    """The model with the `VecNormalize` statistics that are named, or else found."""
    path = Path(name)
    if statistics is not None and statistics.strip().lower() != "none":
        return Trained(model, name, normalization.load(Path(statistics)))
    if statistics is not None:
        return Trained(model, name)
    if path.is_dir():
        return Trained(model, name, load_statistics(path))
    if (own := model.get_vec_normalize_env()) is not None:
        return Trained(model, name, own)
    found = normalization.beside(path) if path.is_file() else None
    return Trained(model, name, normalization.load(found) if found else None, settled=False)
