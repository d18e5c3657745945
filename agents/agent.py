"""What acts in a vector environment, and how a user's function or object becomes one."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array

from ubf_gym.agents.isolation import one_thread
from ubf_gym.systems.actions import Action

Batch = Any
"""Observations or actions with one row for each copy: an array, or a dict or a tuple of batches."""
Agent = Callable[[Batch, np.ndarray], Batch]
"""From the observations, and whether each is its episode's first, to the actions."""
AgentMaker = Callable[[VectorEnv, int], Agent]
"""Takes the environment and a seed."""
CHOICES = spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary


class Predictor(Protocol):
    @property
    def predict(self) -> Callable[..., tuple[Batch, object]]:
        """As in stable-baselines3."""


def predicting(predictor: Predictor, env: VectorEnv, name: str = "The agent") -> Agent:
    """It is handed its own memory back, and the action masks if it names them."""
    memory, takes = None, inspect.signature(predictor.predict).parameters
    is_masked = "action_masks" in takes and isinstance(env.single_action_space, CHOICES)
    copies = env.envs if is_masked and isinstance(env, SyncVectorEnv) else []
    if not all(map(has_masks, copies)):
        raise ValueError(
            f"{name} acts under action masks, and this environment has no action_masks(). "
            "Return shield(env, safe) from its function."
        )

    def act(observations: Batch, first: np.ndarray) -> Batch:
        nonlocal memory
        masks = [copy.get_wrapper_attr("action_masks")() for copy in copies]
        options = {"action_masks": np.array(masks)} if masks else {}
        with one_thread():
            actions, memory = predictor.predict(
                observations, memory, first, deterministic=True, **options
            )
        return actions

    return act


def has_masks(env: gym.Env) -> bool:
    return env.has_wrapper_attr("action_masks")


def batched(actions: Sequence[Action], space: gym.Space) -> Batch:
    """Plain arrays keep the precision in which they are given."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        empty: Batch = create_empty_array(space, len(actions))
        return concatenate(space, actions, empty)
    return np.array(actions)
