"""The roadmap among balls: a ring of waypoints round each, or in space an icosahedron."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.roadmap import BERTH, Roadmap

CORNERS = 12
_ANGLES = 2 * np.pi * np.arange(CORNERS) / CORNERS
_GOLDEN = (1 + math.sqrt(5)) / 2
_ICOSAHEDRON = [np.roll([0, a, b * _GOLDEN], k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
SHELLS = {
    2: 1.15 * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]),
    3: 1.3 * np.array(_ICOSAHEDRON) / math.hypot(1, _GOLDEN),
}
"""Round the unit ball, far enough out that every point of it has a waypoint in sight."""
GRAZE = 0.03
"""How much nearer to a ball than its ends a leg may come, within the berth."""


class AmongBalls(Roadmap):
    """`balls` gives the centres and radii for some `params`. They may overlap."""

    def __init__(
        self, count: int, balls: Callable[[Array], tuple[Array, Array]], arena: np.ndarray
    ) -> None:
        self.size, self.dims = CORNERS * count, arena.shape[1]
        self.balls, self.arena = balls, arena

    def waypoint(self, index: Array, params: Array) -> Array:
        (centers, radii), (low, high) = self.balls(params), self.arena
        ball, corner = jax.lax.div(index, CORNERS), jax.lax.rem(index, CORNERS)
        point = centers[ball] + (radii[ball] + BERTH) * jnp.asarray(SHELLS[self.dims])[corner]
        return jnp.clip(point, low + BERTH, high - BERTH)

    def is_open(self, waypoint: Array, params: Array) -> Array:
        def outside(so_far: Array, ball: tuple[Array, Array]) -> tuple[Array, None]:
            return so_far & (length(waypoint - ball[0]) > ball[1] + BERTH / 2), None

        return jax.lax.scan(outside, jnp.asarray(True), self.balls(params))[0]

    def intrusion(self, a: Array, b: Array, params: Array) -> Array:
        leg = b - a
        along = leg / (leg @ leg + 1e-30)

        def add(total: Array, ball: tuple[Array, Array]) -> tuple[Array, None]:
            center, radius = ball
            nearest = a + jnp.clip((center - a) @ along, 0, 1) * leg
            ends = jnp.minimum((a - center) @ (a - center), (b - center) @ (b - center))
            depth = jnp.minimum(radius + BERTH, jnp.sqrt(ends) - GRAZE) - length(nearest - center)
            return total + jnp.maximum(depth, 0), None

        return jax.lax.scan(add, jnp.zeros(()), self.balls(params))[0]
