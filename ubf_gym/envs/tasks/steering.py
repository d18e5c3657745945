"""What the tasks' backups, manoeuvres and terminal sets are made of."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint, from_tree
from ubf_gym.barriers.shapes import length

EFFORT = 0.9
"""The share of the rate limit that a backup uses. The rest is the filter's room to steer."""
STEEPNESS = 30.0
"""An input can stop at its limit at once, so the barrier need not slow it down before."""


def capped(vector: Array, limit: float) -> Array:
    """The vector, shortened to at most `limit`."""
    return vector * (limit / jnp.maximum(length(vector), limit))


def mixed(gains: Sequence[float], vector: Array) -> Array:
    """The product of the matrix in the first four gains with a plane vector."""
    (xx, xy, yx, yy), (x, y) = gains[:4], vector
    return jnp.stack([xx * x + xy * y, yx * x + yy * y])


def limited(rate: Array, limit: np.ndarray, apart: float) -> Array:
    """A rate scaled into its limit as a whole, or with `apart` = 1 cut off in each component."""
    whole = rate * (1 / jnp.maximum((jnp.abs(rate) * (1 / limit)).max(), 1.0))
    return whole + apart * (jnp.clip(rate, -limit, limit) - whole)


def less(space: Constraint, distance: Callable[[Array, Array], Array]) -> Constraint:
    """The part of a space that is at least `distance(x, u)` from its edge."""
    shrunk = tree.Leaf("room to stop", lambda z: tree.exact(space.tree, z) - distance(z.x, z.u))
    return from_tree(shrunk)


def steep(constraint: Constraint) -> Constraint:
    """The same set, with values so large that a barrier heeds them only at its edge."""
    return from_tree(tree.revalued(constraint.tree, lambda function, z: STEEPNESS * function(z)))
