"""A point in the plane whose input is its velocity."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.cone import ByVelocity
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.steering import limited, mixed
from ubf_gym.envs.tasks.task import Task


class Gains(NamedTuple):
    xx: float = 1.0
    xy: float = 0.0
    yx: float = 0.0
    yy: float = 1.0
    apart: float = 0.0


class SingleIntegrator(Task):
    """State (x, y) in m; input (vx, vy) in m/s.

    It starts within ±0.3 of (0.5, 1), and is to come within 0.25 of (4.5, 4.5), in 150 steps of
    0.02 s. The arena is [−1, 6]², with obstacles of r² = 0.4 at (3, 3) and r² = 0.25 at (1.5, 1.5).
    ‖u‖² ≤ 120, and the rate limit is 50. The backup cancels the velocity. Its pace is 3.2 m/s.
    """

    dt = 0.02
    episode_steps = 150
    state_scale = (3.5, 3.5)
    state_names = ("x, m", "y, m")
    input_names, input_units = ("vx", "vy"), ("m/s", "m/s")
    rate_limit = (50.0, 50.0)
    windy = (0, 1)
    top_speed = Task.input_limit
    top_acceleration = 0.0
    backup_seconds = 0.28
    gains = Gains()
    gamma = 0.5
    flow = (0.55, 25.0)
    stability_decay = 1.0
    pace = Pace(cruise=3.2, gain=20.0, recovery=25.0)

    def dynamics(self, x: Array, u: Array) -> Array:
        return u

    def manoeuvre(self, x: Array, u: Array, gains: Gains) -> Array:
        """Cancel the velocity as fast as the rate limit allows. The backup does not turn it."""
        return limited(mixed(gains, u) * (-1 / self.dt), np.array(self.rate_limit), gains.apart)

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        """A velocity that one step can cancel moves the point no further."""
        return self.dt * length(u), self.dt**2 * min(self.rate_limit)

    def guide(self) -> ByVelocity:
        return ByVelocity(self.roadmap(), self.pace, self.goal_radius)

    def energy(self, x: Array, goal: Array) -> Array:
        return (x - goal) @ (x - goal)
