"""Obstacles sweep two lanes that lie across the way, so standing still is not safe."""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.axis import settling_axis
from ubf_gym.envs.tasks.double_integrator import (
    BRAKING_GAIN,
    TOP_SPEED,
    TRACKING_GAIN,
    DoubleIntegrator,
)
from ubf_gym.envs.tasks.steering import EFFORT, less
from ubf_gym.envs.tasks.task import Random
from ubf_gym.systems.point import Point

AMPLITUDE, FREQUENCY = 3.0, 1.2
LANES = 1.75, 3.5
REFUGES = 0.5, 2.625, 4.625
"""Lines of constant x, before, between and behind the lanes."""
HOMING_GAINS = 12.0, 6.0
BRAKING_LIMIT = 9.0
LEAD = 0.2
"""The seconds that pass before braking takes hold."""


class Gains(NamedTuple):
    stiffness: float = HOMING_GAINS[0]
    damping: float = HOMING_GAINS[1]
    lead: float = LEAD
    along: float = BRAKING_GAIN
    swerve: float = 0.0
    braking: float = BRAKING_LIMIT
    effort: float = EFFORT
    apart: float = 0.0


class MovingObstacles(DoubleIntegrator):
    """A double integrator. An obstacle's row is (x, y, radius, phase); it swings along y.

    Two balls of radius 0.5, at x = 1.75 and 3.5, have y = 2.5 + 3·sin(1.2·t + a random phase). The
    backup leaves the lanes, and then brakes. Its pace is 2.2 m/s. For each obstacle it also
    observes the offset, and the velocity over the largest.
    """

    obstacles = tuple((lane, 2.5, 0.5, 0.0) for lane in LANES)
    free_layout = False
    pace = Pace(cruise=2.2, gain=3.0, recovery=6.0)
    top_speed = TOP_SPEED + AMPLITUDE * FREQUENCY  # relative to an obstacle
    top_acceleration = DoubleIntegrator.top_acceleration + AMPLITUDE * FREQUENCY**2
    backup_seconds = 3.0
    gains = Gains()

    def obstacle_center(self, row: Array | np.ndarray, t: ArrayLike) -> Array:
        return jnp.stack([row[0], row[1] + AMPLITUDE * jnp.sin(FREQUENCY * t + row[3])])

    def vary(self, params: np.ndarray, random: Random) -> np.ndarray:
        phases = np.eye(len(params))[self.dims + 3 :: 4]
        return params + random.uniform(-np.pi, np.pi, self.obstacle_count) @ phases

    def room_to_stop(self) -> Constraint:
        """Clear of the whole lanes, wherever the obstacles are now."""
        lanes = self.among_obstacles(self.walls(True), True, lambda offset: jnp.abs(offset[0]))
        return less(lanes, lambda x, u: self.travel(x, u)[0])

    def _off_refuge(self, x: Array, lead: float = LEAD) -> Array:
        """The offset from the refuge on the side where braking alone would end."""
        stop = x[0] + x[2] * (lead + jnp.abs(x[2]) / (2 * BRAKING_LIMIT))
        beyond = jnp.where(stop < LANES[1], REFUGES[1], REFUGES[2])
        return x[0] - jnp.where(stop < LANES[0], REFUGES[0], beyond)

    def backup_acceleration(self, x: Array, gains: Gains) -> Array:
        """Leave the lanes for a refuge, and brake along it."""
        homing = -gains.stiffness * self._off_refuge(x, gains.lead) - gains.damping * x[2]
        return jnp.stack([homing, gains.swerve * jnp.abs(x[2]) - gains.along * x[3]])

    @cached_property
    def homing(self) -> tuple[np.ndarray, float]:
        limits, rate = (0.4, 1.5, BRAKING_LIMIT / 1.5), self.backup_rate_limit[0]
        return settling_axis(self.dt, HOMING_GAINS, TRACKING_GAIN, limits, rate)

    def is_slow(self, z: Point) -> bool:
        return True

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        (across, across_most), (along, along_most) = self.homing, self.braking
        sideways = length(across @ jnp.stack([self._off_refuge(x), x[2], u[0]]))
        return sideways + length(along @ jnp.stack([x[3], u[1]])), min(across_most, along_most)

    def roadmap(self) -> None:
        """No way leads round the lanes, and safety decides when to cross them."""

    def features(self, z: Point) -> list[Array]:
        """For each obstacle, where it is from here and its velocity over the largest."""

        def seen(row: Array) -> Array:
            offset = (self.obstacle_center(row, z.t) - z.x[:2]) / self.state_scale[0]
            return jnp.append(offset, jnp.cos(FREQUENCY * z.t + row[3]))

        return [seen(row) for row in self.obstacle_rows(z.params)]
