"""A cart between walls, in NumPy and in MuJoCo, for tests to add a trait to."""

import tempfile
from functools import partial
from typing import ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.mujoco import MujocoEnv

from ubf_gym.wrappers import shield

RIGHT = np.ones(1)
quick = partial(shield, steps=12_000, progress=False)
RAIL = """<mujoco><option timestep="0.02" gravity="0 0 0"/><worldbody>
<site name="flag" pos=".6 0 0"/><body name="cart"><geom size=".1" mass="1"/>
<joint name="rail" type="slide" axis="1 0 0" damping=".3"/></body></worldbody>
{}<actuator><motor joint="rail" ctrlrange="-1 1"/></actuator></mujoco>"""


class Cart(gym.Env):
    wall = 1.0

    def __init__(self):
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.power = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.v, self.t = self.np_random.uniform(-0.1, 0.1), 0.0, 0
        return np.array([self.x, self.v]), {}

    def force(self, u):
        return self.power * u

    def step(self, action):
        self.v += 0.1 * (self.force(float(action[0])) - 0.3 * self.v)
        self.x += 0.1 * self.v
        self.t += 1
        return (
            np.array([self.x, self.v]),
            self.x,
            False,
            False,
            {"cost": float(abs(self.x) > self.wall)},
        )


class MujocoCart(MujocoEnv):
    metadata: ClassVar = {
        "render_modes": ["human", "rgb_array", "depth_array", "rgbd_tuple"],
        "render_fps": 10,
    }
    wall, x = 1.0, property(lambda self: float(self.data.qpos[0]))

    def __init__(self, extra=""):
        with tempfile.NamedTemporaryFile("w", suffix=".xml") as file:
            print(RAIL.format(extra), file=file, flush=True)
            super().__init__(file.name, 5, gym.spaces.Box(-np.inf, np.inf, (2,), np.float64))

    def reset_model(self):
        self.set_state(self.np_random.uniform(-0.1, 0.1, 1), np.zeros(1))
        return self.state_vector()

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.state_vector(), self.x, False, False, {}


def walls(sim):
    return [sim.wall - sim.x, sim.wall + sim.x]


def furthest(env, steps=60, action=RIGHT, seed=0):
    """How far a held action gets, as a share of the way to the wall, on the real cart."""
    env.reset(seed=seed)
    most = 0.0
    for _ in range(steps):
        ended = any(env.step(action)[2:4])
        most = max(most, abs(env.unwrapped.x) / env.unwrapped.wall)
        if ended:
            env.reset()
    return most


def is_held_at_the_wall(env, steps=60, **options):
    return 0.9 < furthest(env, steps, **options) <= 1
