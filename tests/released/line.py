"""What the files in `stored/` were made for. A benchmark's cells hold a digest of this file."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np

from ubf_gym import Box, Model
from ubf_gym.wrappers import shield

CART = Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=0.05)
TRACK = Box(-1, 1, name="track")


class Line(gym.Env):
    """A point that is paid to move right, and fined beyond a wall."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.1, 0.1)
        return np.array([self.x + 50]), {}

    def step(self, action):
        self.x = 0.95 * self.x + 0.2 * float(action[0])
        return np.array([self.x + 50]), self.x, False, False, {"cost": float(walls(self) < 0)}


def walls(sim):
    return 0.3 - abs(sim.x)


def upright(sim):
    return [2.4 - abs(sim.state[0]), 0.2 - abs(sim.state[2])]


def make(shielded=True):
    env = gym.wrappers.TimeLimit(Line(), 20)
    return shield(env, walls, seconds=2) if shielded else env
