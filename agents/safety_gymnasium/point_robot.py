"""A model of Safety-Gymnasium's Point robot, and the filter that keeps it clear of obstacles.

The state is (x, y, heading) and their rates. The input is (thrust, steering). The numbers are
those of the package's `point.xml`.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import length
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.model import Model

Step = Callable[[Array, Array], Array]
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
SPINE = 0.12
"""A line from this far behind the centre to this far ahead is kept clear, so that a correction can
turn the robot aside. The task asks that of the centre alone, which only stopping would serve."""
RADII = np.array([*[0.2] * 8, 0.1 + 0.1 * np.sqrt(2) + 0.003])
"""The hazards', and how near the vase the body could touch it. The model has no contacts."""
ROOM = 0.004
"""Kept at rest, for the little that the robot still turns while it stops."""
FAR = np.full(2 * len(RADII), 9.0)
SLOW, BRAKING_STEPS = 0.3, 40
RATE_LIMIT = np.array([1, 3]) * 2.5 * MOST / DT
"""It never binds. As the unit of corrections, it makes steering cheaper than thrust."""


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


def _velocity(x: Array) -> tuple[Array, Array]:
    """That of the centre of mass, ahead and to the left."""
    cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
    return cos * x[3] + sin * x[4], cos * x[4] - sin * x[3] + MOMENT / MASS * x[5]


def clearance(x: Array, u: Array, params: Array) -> Array:
    """Between the spine and the nearest obstacle."""
    cos, sin, (dx, dy) = jnp.cos(x[2]), jnp.sin(x[2]), (params.reshape(-1, 2) - x[:2]).T
    ahead, left = cos * dx + sin * dy, cos * dy - sin * dx
    beyond = ahead - jnp.clip(ahead, -SPINE, SPINE)
    return (jnp.sqrt(beyond**2 + left**2 + 1e-12) - RADII).min()


def brake(x: Array, u: Array) -> Array:
    """Thrust against the motion. Until it is slow, turn into line with it."""
    ahead, left = _velocity(x)
    is_fast = jnp.clip(10 * (length(jnp.stack([ahead, left])) - SLOW), 0, 1)
    steering = 4 * left * jnp.clip(5 * ahead, -1, 1) * is_fast
    return (jnp.clip(jnp.stack([-16 * MASS / GEAR * ahead, steering]), -MOST, MOST) - u) / DT


def can_stop(x: Array, u: Array, params: Array) -> Array:
    """Slow, and further from every obstacle than it would slide even without braking."""
    speed = length(jnp.stack(_velocity(x)))
    return jnp.minimum(clearance(x, u, params) - COASTING * speed - ROOM, 2 * (SLOW - speed))


@cache
def safety_filter(step: Step = step) -> SafetyFilter:
    """Its `params` are the obstacles' centres."""
    model = Model(step=step, state_dim=6, input_dim=2, dt=DT)
    spec = Constraint(clearance, name="obstacles")
    backup = Backup(brake, BRAKING_STEPS, can_stop, invariant=True)
    return SafetyFilter(model, spec, RATE_LIMIT, backup, params=FAR, gamma=0.4, margin=0.001)
