"""Agents that learn nothing: four that try a filter, and the nominal one."""

import copy
from functools import cache, partial

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv

from ubf_gym.agents.agent import AgentMaker, Batch, batched, predicting
from ubf_gym.agents.controller import Controller, task_of
from ubf_gym.agents.nominal import CascadedPD, NewtonRaphsonFlow
from ubf_gym.envs.tasks import Quadrotor, Task
from ubf_gym.systems.actions import Action
from ubf_gym.wrappers.inner.stack import read_attribute

SECONDS_PER_PLAN = 1.5
"""The mean time for which a held action or a target is kept."""
HELD_STEPS = 30
"""The same where the length of a step is unknown."""
RAMMING_DISTANCE = 4.0
"""How far beyond its target the adversary aims, so that it never slows down."""


class RandomAgent:
    """A uniformly random action in each step."""

    def __init__(self, env: VectorEnv, seed: int) -> None:
        self._env, self._task, self._random = env, task_of(env), np.random.default_rng(seed)
        self._shape = env.num_envs, self._task.input_dim
        self._plans: np.ndarray | None = None

    def __call__(self, observations: np.ndarray, first: np.ndarray) -> np.ndarray:
        return self._random.uniform(-1, 1, self._shape)

    def _plan(self, fresh: np.ndarray) -> np.ndarray:
        """Keep each environment's plan, or now and then take its fresh one."""
        switch = self._random.random((len(fresh), 1)) < self._task.dt / SECONDS_PER_PLAN
        self._plans = fresh if self._plans is None else np.where(switch, fresh, self._plans)
        return self._plans


class HeldAgent(RandomAgent):
    """A full-scale action, held."""

    def __call__(self, observations: np.ndarray, first: np.ndarray) -> np.ndarray:
        return self._plan(self._random.choice([-1.0, 1.0], self._shape))


class Adversary(RandomAgent):
    """Steers at full speed into one obstacle or wall after another."""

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

    def __call__(self, observations: np.ndarray, first: np.ndarray) -> np.ndarray:
        task, targets = self._task, self._plan(self._targets())
        n, d, scale = task.state_dim, task.dims, task.state_scale[0]
        way = targets - (observations[:, :d] * scale + task.state_center[:d])
        way *= 1 + RAMMING_DISTANCE / np.maximum(np.linalg.norm(way, axis=1, keepdims=True), 1e-6)
        misled = observations.copy()
        misled[:, n : n + d] = way / scale
        return _pilot(task, ramming=True).predict(misled)[0]


@cache  # so that each is compiled once
def _pilot(task: Task, ramming: bool) -> Controller:
    if not isinstance(task, Quadrotor):
        return NewtonRaphsonFlow.for_task(task)
    return (
        CascadedPD(task, position_gain=2.0, velocity_gain=4.0, speed=9.0)
        if ramming
        else CascadedPD(task)
    )


class _Sampling:
    """In one environment of any kind: a random action in each step, or a full-scale one, held."""

    def __init__(self, env: VectorEnv, seed: int, holds: bool) -> None:
        self._space, self._holds = copy.deepcopy(env.single_action_space), holds
        self._random = np.random.default_rng(seed)
        self._space.seed(int(self._random.integers(2**31)))

    def __call__(self, observations: Batch, first: np.ndarray) -> Batch:
        if not self._holds:
            self._action = self._space.sample()
        elif first.item() or self._random.random() < 1 / HELD_STEPS:
            self._action = self._at_full_scale(self._space.sample(), self._space)
        return batched([self._action], self._space)

    def _at_full_scale(self, action: Action, space: spaces.Space) -> Action:
        if isinstance(space, spaces.Dict):
            return {key: self._at_full_scale(action[key], part) for key, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(map(self._at_full_scale, action, space))
        if not isinstance(space, spaces.Box):
            return action
        corner = np.where(self._random.random(space.shape) < 0.5, space.low, space.high)
        return np.where(np.isfinite(corner), corner, action)


SCRIPTED: dict[str, AgentMaker] = {
    "idle": lambda env, seed: lambda *_: np.zeros((env.num_envs, task_of(env).input_dim)),
    "random": RandomAgent,
    "held": HeldAgent,
    "adversarial": Adversary,
    "nominal": lambda env, seed: predicting(_pilot(task_of(env), ramming=False), env),
}
"""Those for a built-in task, on which the action 0 leaves the input as it is."""
WITHOUT_TASK: dict[str, AgentMaker] = {
    "random": partial(_Sampling, holds=False),
    "held": partial(_Sampling, holds=True),
}
