"""A point in the plane whose input is its velocity."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.cone import ByVelocity
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.task import Task


class SingleIntegrator(Task):
    """State (x, y) in m; input (vx, vy) in m/s."""

    dt = 0.02
    episode_steps = 150
    state_scale = (3.5, 3.5)
    input_names = ("vx", "vy")
    rate_limit = (50.0, 50.0)
    windy = (0, 1)
    top_speed = Task.input_limit
    top_acceleration = 0.0
    backup_seconds = 0.28
    flow = (0.55, 25.0)
    stability_decay = 1.0
    pace = Pace(cruise=3.2, gain=20.0, recovery=25.0)

    def dynamics(self, x: Array, u: Array) -> Array:
        return u

    def backup_rate(self, x: Array, u: Array) -> Array:
        """Cancel the velocity as fast as the rate limit allows, without turning it."""
        return -u / jnp.maximum((jnp.abs(u) / np.array(self.rate_limit)).max(), self.dt)

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        """A velocity that one step can cancel moves the point no further."""
        return self.dt * length(u), self.dt**2 * min(self.rate_limit)

    def guide(self) -> ByVelocity:
        return ByVelocity(self.roadmap(), self.pace, self.goal_radius)

    def energy(self, x: Array, goal: Array) -> Array:
        return (x - goal) @ (x - goal)
