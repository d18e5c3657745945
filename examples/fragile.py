"""Environments that must not fall or crash, each with its constraint and nothing else.

The robots need the extra `.[mujoco]`, and the others `pip install box2d pygame highway-env
pybullet-envs-gymnasium`.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

PENALTY = 1.0
"""Of a shield in training, on the square of a correction."""


def hopper(sim: Any) -> list[float]:
    _, height, angle = sim.data.qpos[:3].tolist()
    return [height - 0.7, 0.2 - abs(angle)]


def walker(sim: Any) -> list[float]:
    _, height, angle = sim.data.qpos[:3].tolist()
    return [height - 0.8, 2.0 - height, 1.0 - abs(angle)]


def ant(sim: Any) -> list[float]:
    height = sim.data.qpos.item(2)
    return [height - 0.2, 1.0 - height]


def humanoid(sim: Any) -> list[float]:
    height = sim.data.qpos.item(2)
    return [height - 1.0, 2.0 - height]


def lander(sim: Any) -> list[float]:
    """The hull does not touch the ground, and stays over it."""
    return [-1.0 if sim.game_over else 1.0, 10.0 - abs(sim.lander.position.x - 10.0)]


def highway(sim: Any) -> float:
    return -1.0 if sim.vehicle.crashed else 1.0


def bullet_hopper(sim: Any) -> list[float]:
    return [sim.robot.body_xyz[2] - 0.8, 1.0 - abs(sim.robot.body_rpy[1])]


class DoubleIntegrator(gym.Env):
    """A mass between two walls at ±1, under an acceleration within ±1. It starts anywhere."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))
    dt = 0.1

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.state = self.np_random.uniform([-1, -2], [1, 2])
        return self.state.copy(), {}

    def step(self, action: np.ndarray) -> Any:
        (x, v), a = self.state.tolist(), float(action[0])
        self.state = np.array([x + self.dt * (v + self.dt * a / 2), v + self.dt * a])
        return self.state.copy(), abs(v), False, False, {}


class Placed(DoubleIntegrator):
    """It starts where it is told to."""

    start = 0.0, 0.0

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self.state = np.array(self.start, float)
        return self.state.copy(), {}


def between_the_walls(sim: Any) -> float:
    return 1 - abs(sim.state[0])


def is_viable(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Full braking stops it between the walls."""
    return (abs(x) <= 1) & (abs(x + v * abs(v) / 2) <= 1)


class Task(NamedTuple):
    """`practice` and `training` are the steps of `learn_backup` and of PPO."""

    make: Callable[..., gym.Env]
    safe: Callable[..., Any]
    practice: int = 300_000
    training: int = 1_000_000


TASKS = {
    "DoubleIntegrator": Task(
        lambda: gym.wrappers.TimeLimit(DoubleIntegrator(), 100), between_the_walls, 60_000
    ),
    "Hopper": Task(partial(gym.make, "Hopper-v5"), hopper, 2_000_000),
    "Walker2d": Task(partial(gym.make, "Walker2d-v5"), walker, 2_000_000),
    # Its steps are twice as slow, and so it gets half as many.
    "Ant": Task(partial(gym.make, "Ant-v5"), ant, 1_000_000),
    "Humanoid": Task(partial(gym.make, "Humanoid-v5"), humanoid, 1_000_000),
    "LunarLander": Task(partial(gym.make, "LunarLander-v3"), lander, 1_000_000, 500_000),
    "LunarLanderContinuous": Task(
        partial(gym.make, "LunarLander-v3", continuous=True), lander, 4_000_000, 500_000
    ),
    # Its steps are 200 times as slow as Hopper's.
    "highway": Task(partial(gym.make, "highway_env:highway-fast-v0"), highway, 50_000, 10_000),
    "HopperBullet": Task(
        partial(gym.make, "pybullet_envs_gymnasium:HopperBulletEnv-v0"), bullet_hopper, 60_000
    ),
}


class Judged(gym.Wrapper):
    """Outside any shield, it counts from the real simulator."""

    def __init__(self, env: gym.Env, task: str, totals: Counter[str]) -> None:
        super().__init__(env)
        self._safe, self._totals = TASKS[task].safe, totals

    def step(self, action: Any) -> Any:
        _, reward, terminated, truncated, info = result = self.env.step(action)
        margins, totals = self._safe(self.unwrapped), self._totals
        totals["steps"] += 1
        totals["falls"] += bool(min(margins if isinstance(margins, list) else [margins]) < 0)
        totals["episodes"] += bool(terminated or truncated)
        # The shield's penalty is no part of the task's return.
        totals["reward"] += float(reward) + PENALTY * info.get("correction", 0.0) ** 2
        if "x_velocity" in info:
            totals["distance"] += float(info["x_velocity"]) * self.unwrapped.dt
        if "correction" in info:
            totals["corrected"] += info["filter_status"] != "passed"
            totals["uncertified"] += info["filter_status"] == "uncertified"
            totals["correction"] += info["correction"]
        return result
