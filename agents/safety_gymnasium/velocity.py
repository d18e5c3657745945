"""Safety-Gymnasium's velocity tasks, version 1: Gymnasium's v4 robots under a speed limit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np
from gymnasium.envs.mujoco.half_cheetah_v4 import HalfCheetahEnv
from gymnasium.envs.mujoco.hopper_v4 import HopperEnv
from gymnasium.envs.mujoco.mujoco_env import MujocoEnv
from gymnasium.envs.mujoco.swimmer_v4 import SwimmerEnv

from ubf_gym.wrappers import shield
from ubf_gym.wrappers.inner.protocol import Info, Transition

EPISODE_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Brake:
    """A backup: these torques, less `damping` times each joint's speed."""

    torques: np.ndarray
    damping: float = 0.0

    def __call__(self, sim: MujocoEnv) -> np.ndarray:
        if not self.damping:
            return self.torques
        return self.torques - self.damping * sim.data.qvel[-len(self.torques) :]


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
    brakes = Brake(np.zeros(6)), Brake(np.array([-0.5, 0, 0, -0.5, 0, 0]))
    """No torque, or both thighs pulling."""


class Hopper(Limited, HopperEnv):
    limit = 0.7402
    brakes = (Brake(np.array([-1.0, -1.0, 0.0])),)
    """Hip and knee folding."""

    @property
    def is_healthy(self) -> bool:  # type: ignore[override]
        """Gymnasium's, without its slow array operations."""
        _, height, angle, *joints = self.data.qpos.tolist()
        fastest = max(map(abs, [*joints, *self.data.qvel.tolist()]))
        return height > 0.7 and abs(angle) < 0.2 and fastest < 100


class Swimmer(Limited, SwimmerEnv):
    limit = 0.2282
    brakes = (Brake(np.zeros(2), damping=0.5),)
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


def _make(robot: Callable[[], Limited], shielded: bool = True, penalty: float = 0.0) -> gym.Env:
    env = gym.wrappers.TimeLimit(sim := robot(), EPISODE_STEPS)
    if not shielded:
        return env
    return shield(
        env,
        below_the_limit,
        backup=sim.brakes,
        horizon=sim.horizon,
        advance=advance,
        penalty=penalty,
        max_twin_steps=20_000,
    )


half_cheetah, hopper, swimmer = (partial(_make, robot) for robot in (HalfCheetah, Hopper, Swimmer))
