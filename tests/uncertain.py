"""A cart whose power is uncertain, and a plant that lets nothing but its spaces be seen."""

from functools import partial

import gymnasium as gym
import numpy as np
from carts import Cart

from ubf_gym.wrappers import shield

STEPS = 40


class RoughCart(Cart):
    """It has gusts and noisy sensors, may lag, and reports no cost."""

    def __init__(self, power=1.0, lag=0, rough=1.0):
        super().__init__()
        self.power, self.lag, self.rough = power, lag, rough

    def reset(self, *, seed=None, options=None):
        self.pending = [0.0] * self.lag
        return self.sensed(super().reset(seed=seed)[0]), {}

    def force(self, u):
        self.pending.append(u)
        return self.power * self.pending.pop(0) + self.rough * self.np_random.uniform(-0.1, 0.1)

    def sensed(self, state):
        return state + self.rough * self.np_random.uniform(-0.003, 0.003, 2)

    def step(self, action):
        return self.sensed(super().step(action)[0]), self.x, False, False, {}


def limited(env):
    return gym.wrappers.TimeLimit(env, STEPS)


def draw(rng):
    return limited(RoughCart(rng.uniform(0.8, 1.2), int(rng.integers(2))))


def between_walls(sim):
    return 1 - abs(sim.x)


def sync(sim, observation):
    sim.x, sim.v = observation.tolist()


def brake(observation):
    return np.clip(-3 * observation[1:] - 0.3 * observation[:1], -1, 1)


def seal(cart):
    """The plant, and the list of its true positions."""
    positions = []

    class Sealed(gym.Env):
        action_space, observation_space = cart.action_space, cart.observation_space

        def reset(self, *, seed=None, options=None):
            positions.append(0.0)
            return cart.reset(seed=seed)

        def step(self, action):
            result = cart.step(action)
            positions.append(cart.unwrapped.x)
            return result

        def __reduce_ex__(self, protocol):
            raise AssertionError("The plant was copied.")

        def __getattr__(self, name):
            raise AssertionError(f"The plant's {name} was read.")

    return Sealed(), positions


searched = partial(shield, safe=between_walls, model=draw, sync=sync, progress=False)
guarded = partial(searched, backup=brake, horizon=6, steps=2000)


def push(env, seed, action=(1.0,), steps=STEPS):
    env.reset(seed=seed)
    return [env.step(action)[4] for _ in range(steps)]
