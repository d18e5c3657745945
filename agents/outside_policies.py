"""The agent that a user names, acting in one outside environment."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from stable_baselines3.common.base_class import BaseAlgorithm

from ubf_gym.agents import outside, policies
from ubf_gym.agents.isolation import one_thread
from ubf_gym.agents.scripted import SCRIPTED
from ubf_gym.agents.trained import Trained

Policy = Callable[[Any, bool], Any]
"""From an observation, and whether it is an episode's first, to an action."""
PolicyMaker = Callable[[gym.Env, int], Policy]
TASKS_ONLY = SCRIPTED.keys() - {"random", "held"}
HELD_STEPS = 30
"""The mean number of steps for which `held` keeps an action."""


def find_policy(name: str, statistics: str | None) -> PolicyMaker:
    """What builds the policy from an environment and a seed. The arguments are `find_agent`'s."""
    name = policies.agent_name(name)
    if name in TASKS_ONLY:
        raise ValueError(
            f"The {name} agent knows only the built-in tasks. Give random, held, a run's folder, "
            "a model's zip file, or module:policy."
        )
    agent = policies.load_agent(name, statistics, discrete=True)
    if name in SCRIPTED:
        return lambda env, seed: _Scripted(env.action_space, seed, name == "held")
    if isinstance(agent, BaseAlgorithm):
        return trained_policy(policies.with_statistics(agent, name, statistics))
    if hasattr(agent, "predict"):
        return lambda env, seed: _Predicting(agent, name, env, None)
    return lambda env, seed: lambda observation, first: agent(observation)


def trained_policy(trained: Trained) -> PolicyMaker:
    def make(env: gym.Env, seed: int) -> Policy:
        statistics = trained.for_spaces(env.observation_space, env.action_space).statistics
        return _Predicting(trained.model, trained.name, env, statistics)

    return make


class _Scripted:
    """A random action in each step, or a full-scale one that is held."""

    def __init__(self, space: gym.Space, seed: int, holds: bool) -> None:
        self._space, self._holds = copy.deepcopy(space), holds
        self._random, self._action = np.random.default_rng(seed), None
        self._space.seed(int(self._random.integers(2**31)))

    def __call__(self, observation: Any, first: bool) -> Any:
        space = self._space
        if not self._holds:
            return space.sample()
        if first or self._random.random() < 1 / HELD_STEPS:
            action = space.sample()
            if isinstance(space, gym.spaces.Box):
                corner = np.where(self._random.random(space.shape) < 0.5, space.low, space.high)
                action = np.where(np.isfinite(corner), corner, action)
            self._action = action
        return copy.copy(self._action)


class _Predicting:
    """Calls `predict` on a batch of one, as on a task. It gets masks if it names them."""

    def __init__(self, agent: Any, name: str, env: gym.Env, statistics: Any) -> None:
        self._agent, self._env, self._statistics = agent, env, statistics
        self._memory = None
        self._masked = "action_masks" in inspect.signature(agent.predict).parameters
        if self._masked and not outside.has_masks(env):
            raise ValueError(
                f"{name} acts under action masks, and this environment has no action_masks(). "
                "Return shield(env, safe) from its function."
            )

    def __call__(self, observation: Any, first: bool) -> Any:
        space, options = self._env.observation_space, {}
        empty: Any = create_empty_array(space, 1)
        batch = concatenate(space, [observation], empty)
        if self._statistics is not None:
            batch = self._statistics.normalize_obs(batch)
        if self._masked:
            options["action_masks"] = np.array([self._env.get_wrapper_attr("action_masks")()])
        with one_thread():
            actions, self._memory = self._agent.predict(
                batch, self._memory, np.array([first]), deterministic=True, **options
            )
        return actions[0]
