"""A kinematic bicycle, which is not affine in its steering angle."""

import math
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import Box, length
from ubf_gym.envs.guides.car import Car
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.axis import settling_axis
from ubf_gym.envs.tasks.steering import EFFORT
from ubf_gym.envs.tasks.task import ROOM, Task
from ubf_gym.systems.point import Point

WHEELBASE = 0.4
SPEEDS = -1.0, 3.0
INPUT_LIMITS = MAX_ACCELERATION, MAX_STEERING = 4.0, 0.6
BRAKING_GAIN, BRAKING_LIMIT, TRACKING_GAIN = 9.0, 3.5, 20.0


class Gains(NamedTuple):
    braking: float = BRAKING_LIMIT
    effort: float = EFFORT
    turning: float = 0.0
    angle: float = 0.0


class Bicycle(Task):
    """State (x, y, heading, speed) midway between the axles; input (acceleration, steering).

    It has the integrators' layout, a wheelbase of 0.4, and 200 steps of 0.05 s. The speed stays in
    [−1, 3], the acceleration within ±4 and the steering within ±0.6, at rate limits of 20 and 3.
    The backup brakes. Its pace is 1.4 m/s. It also observes the cosine and sine of the heading, and
    the way to the goal as (ahead, left).
    """

    dt = 0.05
    episode_steps = 200
    state_scale = (3.5, 3.5, math.pi, 2.0)
    angles = (2,)
    input_scale = (3.0, 0.5)
    state_names = ("x, m", "y, m", "heading, rad", "speed, m/s")
    input_names, input_units = ("acceleration", "steering"), ("m/s^2", "rad")
    rate_limit = (20.0, 3.0)
    input_limit = MAX_ACCELERATION
    windy = (0, 1)
    forces = (0,)
    top_speed = SPEEDS[1]
    top_acceleration = MAX_ACCELERATION + top_speed**2 * math.tan(MAX_STEERING) / WHEELBASE
    backup_seconds = 2.0
    gains = Gains()
    flow = (0.8, 10.0)
    stability_decay = 0.3
    pace = Pace(cruise=1.4, gain=2.5, recovery=2.6)

    def dynamics(self, x: Array, u: Array) -> Array:
        slip = jnp.arctan(jnp.tan(u[1]) / 2)
        course, speed = x[2] + slip, x[3]
        turning = 2 * speed * jnp.sin(slip) / WHEELBASE
        return jnp.stack([speed * jnp.cos(course), speed * jnp.sin(course), turning, u[0]])

    def state_spec(self, guarded: bool) -> Constraint:
        room = ROOM * guarded
        speed = Box(SPEEDS[0] + room, SPEEDS[1] - room, dims=[3], name="speed")
        return self.free_space(guarded) & speed

    def input_spec(self, guarded: bool) -> Constraint:
        return self._within(0, guarded) & self._within(1, guarded)

    def _within(self, index: int, guarded: bool) -> Constraint:
        reach, name = INPUT_LIMITS[index] - ROOM * guarded, self.input_names[index]
        return Constraint(lambda x, u: 1.5 * (1 - (u[index] / reach) ** 2), name=name)

    def manoeuvre(self, x: Array, u: Array, gains: Gains) -> Array:
        """Brake, and steer towards an angle. The backup holds the steering."""
        target = jnp.clip(-BRAKING_GAIN * x[3], -gains.braking, gains.braking)
        rate = jnp.stack([TRACKING_GAIN * (target - u[0]), gains.turning * (gains.angle - u[1])])
        limit = gains.effort * np.array(self.rate_limit)
        return jnp.clip(rate, -limit, limit)

    @cached_property
    def braking(self) -> tuple[np.ndarray, float]:
        limits, rate = (0.6, BRAKING_LIMIT), self.backup_rate_limit[0]
        return settling_axis(self.dt, (0, BRAKING_GAIN), TRACKING_GAIN, limits, rate)

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        norm, level = self.braking
        return length(norm @ jnp.stack([x[3], u[0]])), level

    def terminal(self) -> Constraint:
        return super().terminal() & self._within(1, guarded=True)

    def guide(self) -> Car:
        space, lock = self.free_space(guarded=True).tree, 0.93 * MAX_STEERING
        chassis = WHEELBASE, lock, BRAKING_LIMIT, space
        return Car(self.roadmap(), self.pace, self.goal_radius, *chassis)

    def energy(self, x: Array, goal: Array) -> Array:
        """Only roughly a CLF: no smooth one exists for a vehicle that cannot move sideways."""
        error = x[:2] - goal
        lag = x[3] * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2])]) + error / 2
        return error @ error + lag @ lag

    def features(self, z: Point) -> list[Array]:
        """The heading as a unit vector, and the way to the goal as (ahead, left)."""
        ahead = jnp.stack([jnp.cos(z.x[2]), jnp.sin(z.x[2])])
        way = (z.params[:2] - z.x[:2]) / self.state_scale[0]
        return [ahead, jnp.stack([way @ ahead, way[1] * ahead[0] - way[0] * ahead[1]])]
