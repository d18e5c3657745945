"""A model of Safety-Gymnasium's Point robot, and the filter that keeps it clear of obstacles.

The state is (x, y, heading) and their rates. The input is (thrust, steering). The numbers are
those of the package's `point.xml`.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup
from ubf_gym.barriers.shapes import Ball, length
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.model import Model

FRAME, FRAMES = 0.002, 10
DT = FRAME * FRAMES
BALL, NOSE = 4 / 3 * np.pi * 0.1**3, 0.1**3
"""The masses of a sphere of radius 0.1, and of a cube of side 0.1 whose centre is 0.1 ahead."""
MASS, MOMENT = BALL + NOSE, 0.1 * NOSE
INERTIA = 0.1**2 * (0.4 * BALL + NOSE / 6 + NOSE)
DRAG, TURNING_DRAG = 0.01, 0.005
GEAR, MOST_FORCE = 0.3, 0.05
MOST = np.array([MOST_FORCE, 1.0])
"""The largest input that still has an effect, and that the model takes."""
COASTING = MASS / DRAG
"""Without thrust, the robot stops within its speed times this."""
RADII = np.array([*[0.2] * 8, 0.3])
"""The hazards', and how near the vase the nose could touch it. The model has no contacts."""
ROOM = 0.01
"""Kept beside the coasting path, which bends by up to a millimetre as the robot stops turning."""
FAR = np.full(2 * len(RADII), 9.0)
SETTLING_STEPS = 2


def _frame(x: Array, u: Array) -> Array:
    """MuJoCo's Euler step, which is implicit in the drag."""
    ahead, spin = jnp.stack([jnp.cos(x[2]), jnp.sin(x[2])]), x[5]
    left = jnp.stack([-ahead[1], ahead[0]])
    force = (GEAR * u[0] + MOMENT * spin**2) * ahead - DRAG * x[3:5]
    # The steering's servo chatters from frame to frame, so slopes are taken of its mean.
    servo, mean = jnp.clip(u[1] - GEAR * spin, -MOST_FORCE, MOST_FORCE), MOST_FORCE * u[1]
    torque = GEAR * (mean + jax.lax.stop_gradient(servo - mean)) - TURNING_DRAG * spin
    mass, inertia = MASS + FRAME * DRAG, INERTIA + FRAME * TURNING_DRAG
    turning = (torque - MOMENT * (left @ force) / mass) / (inertia - MOMENT**2 / mass)
    rates = x[3:] + FRAME * jnp.append((force - MOMENT * turning * left) / mass, turning)
    return jnp.concatenate([x[:3] + FRAME * rates, rates])


def step(x: Array, u: Array) -> Array:
    return jax.lax.fori_loop(0, FRAMES, lambda _, x: _frame(x, u), x)


def can_coast(x: Array, u: Array, params: Array) -> Array:
    """The room beside the straight path on which the robot would coast to rest."""
    swing = MOMENT / MASS * x[5] * jnp.stack([-jnp.sin(x[2]), jnp.cos(x[2])])
    path, offsets = COASTING * (x[3:5] + swing), params.reshape(-1, 2) - x[:2]
    shares = jnp.clip(offsets @ path / (path @ path + 1e-12), 0, 1)
    return (jax.vmap(length)(offsets - shares[:, None] * path) - RADII).min() - ROOM


def coast(x: Array, u: Array) -> Array:
    return -u / DT


@cache
def safety_filter() -> SafetyFilter:
    """Its `params` are the obstacles' centres."""
    model = Model(step=step, state_dim=6, input_dim=2, dt=DT)
    spec = ~Ball(lambda params: params.reshape(-1, 2), RADII, name="obstacles")
    backup = Backup(coast, SETTLING_STEPS, can_coast, invariant=True)
    return SafetyFilter(model, spec, backup=backup, params=FAR)
