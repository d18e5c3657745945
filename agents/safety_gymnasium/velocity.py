"""Safety-Gymnasium's velocity tasks, version 1: Gymnasium's v4 robots under a speed limit."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np
from gymnasium.envs.mujoco.half_cheetah_v4 import HalfCheetahEnv
from gymnasium.envs.mujoco.hopper_v4 import HopperEnv
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
from gymnasium.envs.mujoco.swimmer_v4 import SwimmerEnv

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.policies import Chart, Law
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.synthesis import simulators
from ubf_gym.wrappers.inner.protocol import Info, Transition
from ubf_gym.wrappers.shielding import shield

EPISODE_STEPS = 1000


class Brake(NamedTuple):
    """A backup: these torques, less `damping` times each joint's speed."""

    name: str
    torques: Sequence[float]
    damping: float = 0.0


class Limited(MujocoEnv):
    """A step costs 1 if the root moved forward faster than `limit`, on average over the step."""

    limit: float
    brakes: Sequence[Brake]
    horizon = 3
    is_healthy = True

    def step(self, action: np.ndarray) -> Transition:
        observation, reward, terminated, truncated, info = super().step(action)
        cost = float(info["x_velocity"] > self.limit)
        return observation, reward, terminated, truncated, {**info, "cost": cost}


class HalfCheetah(Limited, HalfCheetahEnv):
    limit = 3.2096
    brakes = Brake("no torque", [0] * 6), Brake("both thighs pulling", [-0.5, 0, 0, -0.5, 0, 0])


class Hopper(Limited, HopperEnv):
    limit = 0.7402
    brakes = (Brake("hip and knee folding", [-1, -1, 0]),)

    @property
    def is_healthy(self) -> bool:  # type: ignore[override]
        """Gymnasium's, without its slow array operations."""
        _, height, angle, *joints = self.data.qpos.tolist()
        fastest = max(map(abs, [*joints, *self.data.qvel.tolist()]))
        return height > 0.7 and abs(angle) < 0.2 and fastest < 100


class Swimmer(Limited, SwimmerEnv):
    limit = 0.2282
    brakes = (Brake("damping", [0, 0], 0.5),)
    horizon = 5
    """Its joints take that long to stop, and only then does the speed of its glide show."""


def below_the_limit(sim: Limited, info: Info) -> float:
    return sim.limit - info["x_velocity"]


def advance(sim: Limited, action: np.ndarray) -> tuple[bool, Info]:
    """A step without its observation and reward."""
    data = sim.data
    before = data.qpos.item(0)
    data.ctrl = action
    mujoco.mj_step(sim.model, data, sim.frame_skip)
    return not sim.is_healthy, {"x_velocity": (data.qpos.item(0) - before) / sim.dt}


@cache
def _backup(robot: Callable[[], Limited]) -> FoundBackup:
    sim = robot()
    box = simulators.sandbox(sim, below_the_limit, None, False, advance=advance)
    origin = simulators.origin_of(box)
    joints, size = len(origin.low), origin.state_size
    speeds, chart = np.eye(joints, size, size - joints), Chart(np.zeros(size), [])
    laws = [Law(name, np.array(u, float), gain * speeds, chart) for name, u, gain in sim.brakes]
    return FoundBackup([SimulatedBackup(law, sim.horizon, None) for law in laws], origin)


def _make(robot: Callable[[], Limited], shielded: bool = True, penalty: float = 0.0) -> gym.Env:
    env = gym.wrappers.TimeLimit(robot(), EPISODE_STEPS)
    if not shielded:
        return env
    options: dict[str, Any] = {"advance": advance, "penalty": penalty, "max_twin_steps": 20_000}
    return shield(env, below_the_limit, backup=_backup(robot), **options)


half_cheetah, hopper, swimmer = (partial(_make, robot) for robot in (HalfCheetah, Hopper, Swimmer))
