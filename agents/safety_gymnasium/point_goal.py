"""SafetyPointGoal1 from the real package, under a filter on a model of its robot."""

import warnings

import gymnasium as gym
import numpy as np

from ubf_gym.agents.recipes import Options
from ubf_gym.agents.safety_gymnasium import package, point_robot
from ubf_gym.agents.safety_gymnasium.point_robot import Step
from ubf_gym.filters.result import STATUSES
from ubf_gym.systems.twins.twin import without_cost
from ubf_gym.wrappers.inner.protocol import Info, Transition
from ubf_gym.wrappers.single import UBFSafetyFilter

OBSTACLES = *(f"hazard{number}" for number in range(8)), "vase0"
HELD_STEPS = 4
_BEARINGS = np.exp(2j * np.pi * np.arange(16) / 16)
"""Those of a lidar's bins."""


class PointGoal(gym.Wrapper):
    """The package's environment, with its cost moved into `info`.

    Attributes:
        centres: Of the obstacles, in the frame of the robot's joints, which is where it started.
    """

    def __init__(self) -> None:
        builder = package.load("builder").Builder
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "overflow encountered in cast")  # of infinite bounds
            super().__init__(sim := builder("SafetyPointGoal1-v0", config={"agent_name": "Point"}))
        self.task, self.centres = sim.task, point_robot.FAR

    def reset(
        self, *, seed: int | None = None, options: Options | None = None
    ) -> tuple[np.ndarray, Info]:
        result = self.env.reset(seed=seed, options=options)
        robot = self.task.agent
        offsets = np.array([self.task.data.body(name).xpos for name in OBSTACLES]) - robot.pos
        self.centres = (offsets @ robot.mat)[:, :2].ravel()
        return result

    def step(self, action: np.ndarray) -> Transition:
        return without_cost(self.env.step(action))


class Held(gym.Wrapper):
    """Each action lasts `HELD_STEPS`. Rewards and costs add up, and the worst status counts."""

    def step(self, action: np.ndarray) -> Transition:
        rewards, infos = 0.0, []
        for _ in range(HELD_STEPS):
            observation, reward, terminated, truncated, info = self.env.step(action)
            rewards += float(reward)
            infos.append(info)
            if terminated or truncated:
                break
        info = info | {"cost": sum(each["cost"] for each in infos)}
        if "filter_status" in info:
            statuses = (each["filter_status"] for each in infos)
            info["filter_status"] = max(statuses, key=STATUSES.index)
            info["correction"] = sum(each["correction"] for each in infos) / len(infos)
        return observation, rewards, terminated, truncated, info


def features(observation: np.ndarray) -> np.ndarray:
    """The velocities, the goal's bearing and nearness, and one lidar in which far things fade."""
    _, velocity, spin, _, goal, hazards, vases = np.split(observation, [3, 6, 9, 12, 28, 44])
    bearing = np.angle(goal @ _BEARINGS)
    own = *velocity[:2], spin[2], np.cos(bearing), np.sin(bearing), goal.max()
    return np.concatenate((own, np.maximum(hazards, vases) ** 6))


def _joints(env: PointGoal, observation: np.ndarray) -> np.ndarray:
    data = env.task.data
    return np.concatenate((data.qpos[:3], data.qvel[:3]))


def _centres(env: PointGoal, observation: np.ndarray) -> np.ndarray:
    return env.centres


def _saturated(action: np.ndarray) -> np.ndarray:
    return np.clip(action, -point_robot.MOST, point_robot.MOST)


def filtered(env: PointGoal, penalty: float = 0.0, step: Step = point_robot.step) -> gym.Env:
    # A larger thrust has no further effect, and so would give the filter no slope to follow.
    own, most = env.action_space, point_robot.MOST
    env.action_space = gym.spaces.Box(-most, most, dtype=np.float64)
    safety = point_robot.safety_filter(step)
    safe = UBFSafetyFilter(env, safety, _joints, params=_centres, action="input", penalty=penalty)
    return gym.wrappers.TransformAction(safe, _saturated, own)


def make(shielded: bool = True, penalty: float = 0.0, step: Step = point_robot.step) -> gym.Env:
    """The task as every method learns it: with held actions, from `features`.

    `step` is the filter's model of the robot.
    """
    env = Held(filtered(PointGoal(), penalty, step) if shielded else PointGoal())
    seen = gym.spaces.Box(-np.inf, np.inf, (6 + len(_BEARINGS),), np.float64)
    return gym.wrappers.TransformObservation(env, features, seen)
