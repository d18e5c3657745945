"""Small systems, written as a user would write them."""

import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import jax.numpy as jnp
import numpy as np

from ubf_gym import Backup, Ball, Box, InputNorm, Model, SafetyFilter
from ubf_gym.wrappers import UBFSafetyFilter

ROOT = Path(__file__).parents[1]
MAIN_TASKS = ("SingleIntegrator", "DoubleIntegrator", "Quadrotor")
ALL_TASKS = (*MAIN_TASKS, "Corridor", "Bicycle", "MovingObstacles")
DT = 0.05

POINT_MASS = Model(lambda x, u: jnp.concatenate([x[2:], u]), state_dim=4, input_dim=2, dt=DT)
ARENA = ~Ball([2, 2], 0.6) & Box([-1, -1], [5, 5]) & InputNorm(10)
BRAKE = Backup(
    lambda x, u: 15 * (-5 * x[2:] - u), 40, lambda x, u: 0.05 - x[2:] @ x[2:] - 0.01 * u @ u
)


def point_mass_filter(**options):
    return SafetyFilter(POINT_MASS, ARENA, 50, **{"backup": BRAKE, "margin": 0.05} | options)


def drive(safety, x, u, law, steps, **call):
    """The states, inputs and results of a closed loop on the filter's own model."""
    x, u, dt, history = np.array(x, float), np.array(u, float), safety.model.dt, []
    for step in range(steps):
        result = safety(x, u, np.asarray(law(x, u), float), step * dt, **call)
        u = u + dt * result.rate
        x = runge_kutta(safety.model, x, u)
        history.append((x, u, result))
    states, inputs, results = zip(*history, strict=True)
    return np.array(states), np.array(inputs), results


def runge_kutta(model, x, u):
    if model is POINT_MASS:
        return x + DT * np.concatenate([x[2:] + DT / 2 * u, u])
    return model.step(x, u)


class Cart(gym.Env):
    """A mass on a line, with float32 actions between uneven limits. It must stay in [−1, 1]."""

    def __init__(self, observation="vector", low=-2.0, high=3.0, dt=DT):
        self.kind, self.dt, self.received = observation, dt, []
        self.action_space = gym.spaces.Box(low, high, (1,), np.float32)
        vector = gym.spaces.Box(-1e3, 1e3, (2,), np.float64)
        self.observation_space = {
            "vector": vector,
            "dict": gym.spaces.Dict({"motion": vector}),
            "image": gym.spaces.Box(0, 255, (36, 36, 1), np.uint8),
        }[observation]

    def _observe(self):
        if self.kind == "image":
            return np.full((36, 36, 1), np.clip(100 + 100 * self.x[0], 0, 255), np.uint8)
        return self.x.copy() if self.kind == "vector" else {"motion": self.x.copy()}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.np_random.uniform(-0.5, 0.5), 0.0])
        return self._observe(), {}

    def step(self, action):
        assert action in self.action_space
        self.received.append(action.copy())
        push = float(action[0])
        self.x = self.x + self.dt * np.array([self.x[1] + self.dt / 2 * push, push])
        return self._observe(), 0.0, False, False, {}


def cart_filter(dt=DT, sign=1.0, policy=None, terminal=None, horizon=60, **options):
    model = Model(lambda x, u: jnp.stack([x[1], sign * u[0]]), state_dim=2, input_dim=1, dt=dt)
    backup = Backup(
        policy or (lambda x, u: (jnp.clip(-5 * sign * x[1], -1.8, 1.8) - u) / dt),
        horizon,
        terminal or (lambda x, u: 0.01 - x[1] ** 2 - 0.01 * u[0] ** 2),
    )
    return SafetyFilter(model, Box(-1, 1, name="track"), 30, backup, **{"margin": 0.01} | options)


def copies_of(name):
    """A `state=`, `params=` or `time=` that reads an attribute of each copy in a vector."""
    return lambda env, observations: np.array(env.unwrapped.get_attr(name))


def guarded_cart(**options):
    return UBFSafetyFilter(gym.wrappers.TimeLimit(Cart(), 200), cart_filter(**options))


def cart_with_wrong_dt():
    return guarded_cart(dt=DT / 2)


def python(*arguments, cwd=ROOT / "tests", **settings):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=600, **settings)
