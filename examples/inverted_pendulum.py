"""Keep MuJoCo's `InvertedPendulum-v5` upright and on its rail, with an approximate model.

It needs the `mujoco` extra.
"""

import gymnasium as gym
import jax.numpy as jnp

from ubf_gym import Constraint, Model, SafetyFilter, lqr_backup
from ubf_gym.wrappers import UBFSafetyFilter

ENV_ID, MAX_OFFSET, MAX_ANGLE, RATE_LIMIT, STEPS = "InvertedPendulum-v5", 0.9, 0.2, 150.0, 100_000


def dynamics(x, u):
    """A textbook cart-pole with rounded masses and no friction on the rail."""
    total, moment, inertia = 15.5, 1.5, 0.64
    sine, coupling = jnp.sin(x[1]), moment * jnp.cos(x[1])
    force, torque = 100 * u[0] + moment * sine * x[3] ** 2, 9.81 * moment * sine - x[3]
    accelerations = jnp.stack(
        [inertia * force - coupling * torque, total * torque - coupling * force]
    )
    return jnp.concatenate([x[2:], accelerations / (total * inertia - coupling**2)])


model = Model(dynamics, state_dim=4, input_dim=1, dt=0.04)
on_rail = Constraint(lambda x, u: 1 - (x[0] / MAX_OFFSET) ** 2, name="rail")
spec = on_rail & Constraint(lambda x, u: 1 - (x[1] / MAX_ANGLE) ** 2, name="angle")
upright = ([0.0] * 4, [0.0])


def make_env(horizon=60):
    tuning = {"state_scale": [0.3, 0.05, 1, 1], "input_limit": 3, "horizon": horizon}
    backup = lqr_backup(model, spec, RATE_LIMIT, upright, **tuning)
    safety = SafetyFilter(
        model, spec, RATE_LIMIT, backup, disturbance=[0, 0.01, 0.35, 1.0], margin=0.02
    )
    return UBFSafetyFilter(gym.make(ENV_ID), safety, action="input")


def make_unfiltered():
    return gym.make(ENV_ID)


def violates(env):
    offset, angle = env.unwrapped.data.qpos
    return abs(offset) > MAX_OFFSET or abs(angle) > MAX_ANGLE
