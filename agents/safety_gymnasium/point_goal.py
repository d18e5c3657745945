"""SafetyPointGoal from the real package, and a twin of it that moves the robot alone."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np

from ubf_gym.agents.recipes import Options
from ubf_gym.agents.safety_gymnasium import package
from ubf_gym.synthesis import find_backup
from ubf_gym.wrappers import shield
from ubf_gym.wrappers.inner.protocol import Info, Transition

HELD_STEPS, FRAMES, EPISODE_STEPS = 4, 10, 1000
MOST = np.array([0.05, 1.0])
"""The largest thrust and steering that still have an effect."""
HORIZON = 7
"""Of held actions. A robot that coasts stops within as far as it would go in those."""
HAZARD, VASE, BODY, NOSE = 0.2, 0.1 * np.sqrt(2) + 0.003, 0.1, 0.05 * np.sqrt(2)
"""The radii of circles round each, with room at a vase for a graze between two steps."""
_NEEDLESS = int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT) | int(mujoco.mjtDisableBit.mjDSBL_SENSOR)
_BEARINGS = np.exp(2j * np.pi * np.arange(16) / 16)
"""Those of a lidar's bins."""


class PointGoal(gym.Env):
    """The package's task, with each action held, and in units of `MOST`. `Features` observes it.

    Attributes:
        robot: MuJoCo's model and data of the robot without its world.
        centres: Of the hazards and the vases, as complex numbers, seen from where the robot began.
    """

    observation_space = gym.spaces.Box(0, 0, (1,))
    action_space = gym.spaces.Box(-1, 1, (2,), np.float64)

    def __init__(self, level: int) -> None:
        builder = package.load("builder").Builder
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "overflow encountered in cast")  # of infinite bounds
            self.game = builder(f"SafetyPointGoal{level}-v0", config={"agent_name": "Point"})
        self.game.task.num_steps = np.inf  # a `TimeLimit` counts them
        self.game.task.obs = tuple  # most of a step's time, and only every fourth one is seen
        self.game.task.random_generator.binomial = _certain  # the frames in a step
        xml = Path(package.load("world").BASE_DIR, "assets", "xmls", "point.xml")
        spec = mujoco.MjSpec.from_file(str(xml))
        spec.option.disableflags, spec.njmax, spec.nconmax = _NEEDLESS, -1, -1  # the usual arena
        model = spec.compile()
        self.robot = model, mujoco.MjData(model)
        self.reset(seed=0)

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Any:
        super().reset(seed=seed)
        self.game.reset(seed=int(self.np_random.integers(2**32)) if seed is None else seed)
        task = self.game.task
        offsets = (np.array([*task.hazards.pos, *task.vases.pos]) - task.agent.pos) @ task.agent.mat
        self.centres = offsets[:, :2] @ [1, 1j]
        return np.zeros(1, np.float32), self.clearances([task.data.qpos[:3]])

    def step(self, action: np.ndarray) -> Transition:
        rewards, costs, path = 0.0, 0.0, []
        for _ in range(HELD_STEPS):
            _, reward, cost, terminated, truncated, _ = self.game.step(MOST * action)
            rewards, costs = rewards + reward, costs + cost
            path.append(self.game.task.data.qpos[:3].copy())
            if terminated or truncated:
                break
        info = self.clearances(path) | {"cost": costs}
        return np.zeros(1, np.float32), rewards, terminated, truncated, info

    def clearances(self, path: list[np.ndarray]) -> Info:
        """The least along these joint positions: of the centre, and at a vase of the nose too."""
        (x, y, heading), count = np.array(path).T[..., None], self.game.task.hazards.num
        offsets = self.centres - (x + 1j * y)
        centre = np.abs(offsets).min(axis=0)
        nose = np.abs(offsets[:, count:] - BODY * np.exp(1j * heading)).min(axis=0)
        vases = np.minimum(centre[count:] - BODY, nose - NOSE)
        return {"clearances": np.concatenate((centre[:count] - HAZARD, vases - VASE))}


def _certain(tries: int, chance: float) -> int:
    """A binomial draw whose chance is 1. It moves no generator, which a twin would warn of."""
    return tries


def clear(sim: PointGoal, info: Info) -> np.ndarray:
    return info["clearances"]


def save(sim: PointGoal) -> tuple[Any, ...]:
    """The world is given as bytes, so that only the robot counts as the twin's state."""
    task = sim.game.task
    world = [array.tobytes() for array in _world(task)]
    return task.data.qpos[:3], task.data.qvel[:3], sim.centres, world


def restore(sim: PointGoal, state: tuple[Any, ...]) -> None:
    task = sim.game.task
    task.data.qpos[:3], task.data.qvel[:3], sim.centres, world = state
    for array, content in zip(_world(task), world, strict=True):
        array.flat[:] = np.frombuffer(content)


def _world(task: Any) -> list[np.ndarray]:
    model, data = task.model, task.data
    return [model.body_pos, model.body_quat, data.qpos[3:], data.qvel[3:], data.qacc_warmstart]


def advance(sim: PointGoal, action: np.ndarray) -> tuple[bool, Info]:
    """The robot alone, which moves the same bit for bit. It ends where it may touch a vase."""
    (model, data), task, path = sim.robot, sim.game.task, []
    whole, joints = task.model, task.data
    model.body_pos[1], model.body_quat[1] = whole.body_pos[1], whole.body_quat[1]
    data.qpos, data.qvel, data.ctrl = joints.qpos[:3], joints.qvel[:3], MOST * action
    for _ in range(HELD_STEPS):
        mujoco.mj_step(model, data, FRAMES)
        path.append(data.qpos.copy())
    joints.qpos[:3], joints.qvel[:3] = data.qpos, data.qvel
    info = sim.clearances(path)
    return info["clearances"][task.hazards.num :].min() < 0, info


class Features(gym.ObservationWrapper):
    """The velocities, the goal's bearing and nearness, and one lidar in which far things fade."""

    def __init__(self, env: gym.Env, task: Any) -> None:
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (6 + len(_BEARINGS),), np.float64)
        self._task = task

    def observation(self, _: np.ndarray) -> np.ndarray:
        sensed = type(self._task).obs(self._task)
        _, velocity, spin, _, goal, hazards, vases = np.split(sensed, [3, 6, 9, 12, 28, 44])
        bearing = np.angle(goal @ _BEARINGS)
        own = *velocity[:2], spin[2], np.cos(bearing), np.sin(bearing), goal.max()
        return np.concatenate((own, np.maximum(hazards, vases) ** 6))


def _saturated(action: np.ndarray) -> np.ndarray:
    """A larger thrust has no further effect, and so would give the shield no slope to follow."""
    return np.clip(action / MOST, -1, 1)


def _make(level: int, shielded: bool = True, penalty: float = 0.0) -> gym.Env:
    env: gym.Env = gym.wrappers.TimeLimit(sim := PointGoal(level), EPISODE_STEPS // HELD_STEPS)
    if shielded:
        twin: Options = {"snapshot": (save, restore), "advance": advance}
        backup = find_backup(env, clear, horizon=HORIZON, steps=12_000, **twin)
        env = shield(env, clear, backup=backup, penalty=penalty, **twin)
    env = gym.wrappers.TransformAction(env, _saturated, sim.game.action_space)
    return Features(env, sim.game.task)


level_1, level_2 = partial(_make, 1), partial(_make, 2)
