"""A point mass in the plane whose input is its acceleration."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.cone import ByAcceleration
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.axis import settling_axis
from ubf_gym.envs.tasks.steering import EFFORT, capped, less, limited, mixed
from ubf_gym.envs.tasks.task import Task
from ubf_gym.systems.point import Point

BRAKING_GAIN = 11.0
TRACKING_GAIN = 20.0
TOP_SPEED = 9.0
"""What the margins assume under a filter without a backup. The arena allows little more."""
SETTLED_SPEED, SETTLED_BRAKING = 4.5, 5.5
"""No point of the terminal set is faster, or brakes harder along an axis."""


class Gains(NamedTuple):
    xx: float = BRAKING_GAIN
    xy: float = 0.0
    yx: float = 0.0
    yy: float = BRAKING_GAIN
    urgency: float = 0.0
    braking: float = 8.0
    effort: float = EFFORT
    apart: float = 0.0


class DoubleIntegrator(Task):
    """State (x, y, vx, vy) in m and m/s; input (ax, ay) in m/s².

    It has the single integrator's layout and limits, starts at rest, and has 120 steps of 0.05 s.
    The backup brakes. Its pace is 3.0 m/s.
    """

    dt = 0.05
    episode_steps = 120
    state_scale = (3.5, 3.5, 4.0, 4.0)
    state_names = ("x, m", "y, m", "vx, m/s", "vy, m/s")
    input_names, input_units = ("ax", "ay"), ("m/s^2", "m/s^2")
    rate_limit = (50.0, 50.0)
    windy = (2, 3)
    top_speed = TOP_SPEED
    top_acceleration = Task.input_limit
    backup_seconds = 2.0
    gains: Any = Gains()
    flow = (0.8, 15.0)
    stability_decay = 0.6
    pace = Pace(cruise=3.0, gain=4.0, recovery=7.0)

    def dynamics(self, x: Array, u: Array) -> Array:
        return jnp.concatenate([x[2:], u])

    def rollout_spec(self) -> Constraint:
        """The margin round an obstacle follows the speed, which then needs no limit."""
        return self._clear_at(lambda x: length(x[2:]))

    def room_to_stop(self) -> Constraint:
        return less(self._clear_at(lambda x: SETTLED_SPEED), lambda x, u: self.travel(x, u)[0])

    def _clear_at(self, speed: Callable[[Array], Array | float]) -> Constraint:
        """A chord's mean velocity is half a step's acceleration from that at either end."""
        extra = self.top_speed - TOP_SPEED + self.top_acceleration * self.dt / 2
        return self.among_obstacles(self.walls(True), True, speed=lambda x: speed(x) + extra)

    def backup_acceleration(self, x: Array, gains: Any) -> Array:
        return -mixed(gains, x[2:]) - gains.urgency * self.pressure(x[:2], x[2:])

    def manoeuvre(self, x: Array, u: Array, gains: Gains) -> Array:
        """Brake, with the input kept inside its ball."""
        limit = gains.effort * np.array(self.rate_limit)
        rate = TRACKING_GAIN * (capped(self.backup_acceleration(x, gains), gains.braking) - u)
        wanted = capped(u + self.dt * limited(rate, limit, gains.apart), self.input_limit - 0.02)
        return (wanted - u) * (1 / self.dt)

    @cached_property
    def braking(self) -> tuple[np.ndarray, float]:
        limits, rate = (SETTLED_SPEED, SETTLED_BRAKING), self.backup_rate_limit[0]
        return settling_axis(self.dt, (0, BRAKING_GAIN), TRACKING_GAIN, limits, rate)

    def is_slow(self, z: Point) -> Array | bool:
        norm, level = self.braking
        return z.x[2:] @ z.x[2:] <= (level * np.linalg.norm(np.linalg.inv(norm)[0])) ** 2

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
