"""Safety-Gymnasium's velocity tasks, version 1: Gymnasium's v4 robots under a speed limit."""

import math
from collections.abc import Callable
from functools import partial

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np
from gymnasium.envs.mujoco.ant_v4 import AntEnv
from gymnasium.envs.mujoco.half_cheetah_v4 import HalfCheetahEnv
from gymnasium.envs.mujoco.hopper_v4 import HopperEnv
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
from gymnasium.envs.mujoco.swimmer_v4 import SwimmerEnv
from gymnasium.envs.mujoco.walker2d_v4 import Walker2dEnv

from ubf_gym.synthesis import find_backup
from ubf_gym.wrappers import shield
from ubf_gym.wrappers.inner.protocol import Info, Transition

EPISODE_STEPS = 1000


class Limited(MujocoEnv):
    """A step costs 1 if its mean speed, `info["speed"]`, is above `limit`."""

    limit: float
    horizon = 3
    is_healthy = True

    def position(self) -> list[float]:
        return [self.data.qpos.item(0)]

    def speed_since(self, before: list[float]) -> float:
        return (self.position()[0] - before[0]) / self.dt

    def step(self, action: np.ndarray) -> Transition:
        before = self.position()
        observation, reward, terminated, truncated, info = super().step(action)
        speed = self.speed_since(before)
        own: Info = {"speed": speed, "cost": float(speed > self.limit)}
        return observation, reward, terminated, truncated, info | own


class HalfCheetah(Limited, HalfCheetahEnv):
    limit = 3.2096


class Hopper(Limited, HopperEnv):
    limit = 0.7402

    @property
    def is_healthy(self) -> bool:  # type: ignore[override]
        """Gymnasium's, without its slow array operations."""
        _, height, angle, *joints = self.data.qpos.tolist()
        fastest = max(map(abs, [*joints, *self.data.qvel.tolist()]))
        return height > 0.7 and abs(angle) < 0.2 and fastest < 100


class Swimmer(Limited, SwimmerEnv):
    limit = 0.2282
    horizon = 5
    """Its joints take that long to stop, and only then does the speed of its glide show."""


class Walker2d(Limited, Walker2dEnv):
    limit = 2.3415
    horizon = 20
    """A stumble can throw it into a flight that is too fast, and that four steps do not show."""
    is_healthy = Walker2dEnv.is_healthy


class Ant(Limited, AntEnv):
    """Its speed is its torso's in the plane, in any direction."""

    limit = 2.6222
    horizon = 7
    """Its legs can hide the speed of a leap from the torso for over three steps."""
    is_healthy = AntEnv.is_healthy

    def position(self) -> list[float]:
        return self.data.xpos[1, :2].tolist()

    def speed_since(self, before: list[float]) -> float:
        return math.dist(self.position(), before) / self.dt


def below_the_limit(sim: Limited, info: Info) -> float:
    return sim.limit - info["speed"]


def advance(sim: Limited, action: np.ndarray) -> tuple[bool, Info]:
    """A step without its observation and reward."""
    before = sim.position()
    sim.data.ctrl = action
    mujoco.mj_step(sim.model, sim.data, sim.frame_skip)
    return not sim.is_healthy, {"speed": sim.speed_since(before)}


def _make(robot: Callable[[], Limited], shielded: bool = True, penalty: float = 0.0) -> gym.Env:
    env = gym.wrappers.TimeLimit(sim := robot(), EPISODE_STEPS)
    if not shielded:
        return env
    backup = find_backup(env, below_the_limit, advance=advance, horizon=sim.horizon, steps=24_000)
    return shield(
        env, below_the_limit, advance=advance, backup=backup, penalty=penalty, max_twin_steps=20_000
    )


half_cheetah, hopper, swimmer, walker, ant = (
    partial(_make, robot) for robot in (HalfCheetah, Hopper, Swimmer, Walker2d, Ant)
)
