"""A point mass in the plane whose input is its acceleration."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.cone import ByAcceleration
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.axis import settling_axis
from ubf_gym.envs.tasks.task import Task, capped

BRAKING_GAIN = 11.0
BRAKING_LIMIT = 9.0
TRACKING_GAIN = 20.0
TOP_SPEED = 9.0
"""About what the arena allows anyway: from faster, the backup cannot stop before a wall."""


class DoubleIntegrator(Task):
    """State (x, y, vx, vy) in m and m/s; input (ax, ay) in m/s²."""

    dt = 0.05
    episode_steps = 120
    state_scale = (3.5, 3.5, 4.0, 4.0)
    input_names = ("ax", "ay")
    rate_limit = (50.0, 50.0)
    windy = (2, 3)
    top_speed = TOP_SPEED
    top_acceleration = Task.input_limit
    backup_seconds = 2.0
    flow = (0.8, 15.0)
    stability_decay = 0.6
    pace = Pace(cruise=3.0, gain=4.0, recovery=7.0)

    def dynamics(self, x: Array, u: Array) -> Array:
        return jnp.concatenate([x[2:], u])

    def speed_limit(self) -> Constraint:
        return Constraint(lambda x, u: 1 - x[2:] @ x[2:] / TOP_SPEED**2, name="speed")

    def backup_acceleration(self, x: Array) -> Array:
        return -BRAKING_GAIN * x[2:]

    def backup_rate(self, x: Array, u: Array) -> Array:
        """Brake. The rate is scaled as a whole, so the input stays inside its ball."""
        rate = TRACKING_GAIN * (capped(self.backup_acceleration(x), BRAKING_LIMIT) - u)
        return rate / jnp.maximum((jnp.abs(rate) * (1 / self.backup_rate_limit)).max(), 1.0)

    @cached_property
    def braking(self) -> tuple[np.ndarray, float]:
        limits = (TOP_SPEED / 2, BRAKING_LIMIT / 1.5)
        return settling_axis(
            self.dt, (0, BRAKING_GAIN), TRACKING_GAIN, limits, self.backup_rate_limit[0]
        )

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        norm, level = self.braking
        return length((norm @ jnp.stack([x[2:], u])).ravel()), level

    def guide(self) -> ByAcceleration:
        return ByAcceleration(self.roadmap(), self.pace, self.goal_radius)

    def energy(self, x: Array, goal: Array) -> Array:
        """Backstepping: the error, and how far the velocity is from one that would remove it."""
        error = x[:2] - goal
        lag = x[2:] + error
        return error @ error + lag @ lag
