"""Agents that learn nothing: four that try a filter, and the nominal one."""

from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np
from gymnasium.vector import VectorEnv

from ubf_gym.agents.controller import Controller, task_of
from ubf_gym.agents.nominal import CascadedPD, NewtonRaphsonFlow
from ubf_gym.envs.tasks import Quadrotor, Task
from ubf_gym.wrappers.inner.stack import read_attribute

SECONDS_PER_PLAN = 1.5
"""The mean time for which a held action or a target is kept."""
RAMMING_DISTANCE = 4.0
"""How far beyond its target the adversary aims, so that it never slows down."""


class Agent(Protocol):
    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        """As in stable-baselines3, on a batch."""


AgentMaker = Callable[[VectorEnv, int], Agent]
"""Takes a vector environment of a built-in task, and a seed."""


class RandomAgent:
    """A uniformly random action in each step."""

    def __init__(self, env: VectorEnv, seed: int) -> None:
        self._task, self._random = task_of(env), np.random.default_rng(seed)
        self._shape = env.num_envs, self._task.input_dim

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        return self._random.uniform(-1, 1, self._shape), None

    def _plan(self, current: np.ndarray | None, fresh: np.ndarray) -> np.ndarray:
        """Keep each environment's plan, or now and then take its fresh one."""
        switch = self._random.random((len(fresh), 1)) < self._task.dt / SECONDS_PER_PLAN
        return fresh if current is None else np.where(switch, fresh, current)


class IdleAgent(RandomAgent):
    """The action 0, which leaves the input as it is."""

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        return np.zeros(self._shape), None


class HeldAgent(RandomAgent):
    """A full-scale action, held."""

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        action = self._plan(state, self._random.choice([-1.0, 1.0], self._shape))
        return action, action


class Adversary(RandomAgent):
    """Steers at full speed into one obstacle or wall after another."""

    def __init__(self, env: VectorEnv, seed: int) -> None:
        super().__init__(env, seed)
        self._env, self._pilot = env.unwrapped, _pilot(self._task, ramming=True)

    def _targets(self) -> np.ndarray:
        task, random, count = self._task, self._random, self._shape[0]
        low, high = np.array(task.arena, float)
        walls, axis, rows = (
            random.uniform(low, high, (count, task.dims)),
            random.integers(task.dims, size=count),
            np.arange(count),
        )
        walls[rows, axis] = random.choice([0, 1], count) * (high - low + 2)[axis] + low[axis] - 1
        if not task.obstacle_count:
            return walls
        params = read_attribute("params", self._env)
        obstacles = params[:, task.dims :].reshape(count, task.obstacle_count, -1)
        centers = obstacles[rows, random.integers(task.obstacle_count, size=count), : task.dims]
        return np.where(random.random((count, 1)) < 0.6, centers, walls)

    def predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[Any, Any]:
        task, targets = self._task, self._plan(state, self._targets())
        n, d, scale = task.state_dim, task.dims, task.state_scale[0]
        way = targets - (observation[:, :d] * scale + task.state_center[:d])
        way *= 1 + RAMMING_DISTANCE / np.maximum(np.linalg.norm(way, axis=1, keepdims=True), 1e-6)
        misled = observation.copy()
        misled[:, n : n + d] = way / scale
        return self._pilot.predict(misled)[0], targets


@cache  # so that each is compiled once
def _pilot(task: Task, ramming: bool) -> Controller:
    if not isinstance(task, Quadrotor):
        return NewtonRaphsonFlow.for_task(task)
    return (
        CascadedPD(task, position_gain=2.0, velocity_gain=4.0, speed=9.0)
        if ramming
        else CascadedPD(task)
    )


SCRIPTED: dict[str, AgentMaker] = {
    "idle": IdleAgent,
    "random": RandomAgent,
    "held": HeldAgent,
    "adversarial": Adversary,
    "nominal": lambda env, seed: _pilot(task_of(env), ramming=False),
}
