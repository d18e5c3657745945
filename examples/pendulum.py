"""Swing up `Pendulum-v1` without ever turning faster than 6 rad/s, with a backup of its own."""

import gymnasium as gym
import jax.numpy as jnp

from ubf_gym import Backup, Constraint, Model, SafetyFilter
from ubf_gym.wrappers import UBFSafetyFilter

ENV_ID, DT, MAX_SPEED, STEPS = "Pendulum-v1", 0.05, 6.0, 150_000


def step(x, u):
    speed = x[1] + DT * (15 * jnp.sin(x[0]) + 3 * u[0])
    return jnp.stack([x[0] + DT * speed, speed])


def damp(x, u):
    halfway = x[1] + DT / 2 * 15 * jnp.sin(x[0])  # the speed in the middle of the step
    return (jnp.clip(-4 * halfway, -2, 2) - u) / DT


def low_energy(x, u):
    """Too little energy to reach the speed limit. The last term suits it to this integrator."""
    energy = x[1] ** 2 / 2 + 15 * (1 + jnp.cos(x[0])) + 7.5 * DT * x[1] * jnp.sin(x[0])
    return 1 - energy / 10


safety = SafetyFilter(
    Model(step=step, state_dim=2, input_dim=1, dt=DT),
    Constraint(lambda x, u: 1 - (x[1] / MAX_SPEED) ** 2, name="speed limit"),
    rate_limit=4 / DT,  # from one end of the torque's range to the other in a step
    backup=Backup(damp, horizon=80, terminal=low_energy, invariant=True),
    margin=1e-4,  # the environment multiplies the torque in float32
)


def make_env():
    env = gym.make(ENV_ID)
    return UBFSafetyFilter(env, safety, state=lambda env, obs: env.unwrapped.state, action="input")


def make_unfiltered():
    return gym.make(ENV_ID)


def violates(env):
    return abs(env.unwrapped.state[1]) > MAX_SPEED
