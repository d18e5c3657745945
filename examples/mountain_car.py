"""Drive `MountainCarContinuous-v0` to the flag, off the left wall, with an automatic backup."""

import gymnasium as gym
import jax.numpy as jnp

from ubf_gym import Constraint, Model, SafetyFilter, lqr_backup
from ubf_gym.wrappers import InputRate, UBFSafetyFilter

ENV_ID, LEFTMOST, RATE_LIMIT, STEPS = "MountainCarContinuous-v0", -1.1, 0.5, 150_000


def step(x, u):
    velocity = jnp.clip(x[1] + 0.0015 * u[0] - 0.0025 * jnp.cos(3 * x[0]), -0.07, 0.07)
    return jnp.stack([x[0] + velocity, velocity])


model = Model(step=step, state_dim=2, input_dim=1, dt=1.0)  # time is counted in steps
spec = Constraint(lambda x, u: x[0] - LEFTMOST, name="left wall")
valley = ([-jnp.pi / 6, 0.0], [0.0])
backup = lqr_backup(
    model, spec, RATE_LIMIT, valley, state_scale=[0.3, 0.01], input_limit=1, horizon=200
)
safety = SafetyFilter(model, spec, RATE_LIMIT, backup, margin=0.005)


def make_env():
    return UBFSafetyFilter(gym.make(ENV_ID), safety)  # the observation is the state


def make_unfiltered():
    return InputRate(gym.make(ENV_ID), RATE_LIMIT, dt=1.0)


def violates(env):
    return env.unwrapped.state[0] < LEFTMOST
