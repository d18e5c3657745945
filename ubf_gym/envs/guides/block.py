"""The roadmap under a block that hangs from the top of the space."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.envs.guides.roadmap import BERTH, Roadmap

OUTWARDS = np.array([[-1, -1], [1, -1]])


class UnderBlock(Roadmap):
    """A waypoint off each of its two corners, left and right, which are kept `margin` from."""

    size, dims = 2, 2

    def __init__(self, corners: np.ndarray, margin: float) -> None:
        self._corners = corners + margin * OUTWARDS

    def waypoint(self, index: Array, params: Array) -> Array:
        return jnp.asarray(self._corners + 2 * BERTH * OUTWARDS)[index]

    def intrusion(self, a: Array, b: Array, params: Array) -> Array:
        """How far above each corner the leg crosses the line of the wall that ends there."""
        walls, ends = self._corners.T
        crosses = (a[0] < walls) != (b[0] < walls)
        heights = a[1] + (walls - a[0]) * (b[1] - a[1]) / jnp.where(crosses, b[0] - a[0], 1.0)
        free = jnp.clip(a[1] + 1e-9, ends - BERTH, ends)
        return jnp.where(crosses, jnp.maximum(heights - free, 0), 0).sum()
