"""The paper's UBF at a single point, and how two readings of a barrier rank."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Point


def outranks(new: tuple[Array | bool, Array], old: tuple[Array | bool, Array]) -> Array:
    """Of two (passes, value), whether the new wins: one that passes first, and then the higher."""
    is_higher = (new[1] > old[1]) | (old[1] != old[1])
    return choose(new[0] == old[0], is_higher, new[0])  # type: ignore[return-value]


def is_finite(z: Point) -> Array:
    """A NaN in a component that no constraint looks at is still not safe."""
    return jnp.isfinite(z.x.sum() + z.u.sum())


@dataclass(frozen=True, eq=False)
class PointBarrier:
    """The smooth value of `spec` at the point itself.

    `admitted` is the specification that decides what is certified. It contains `spec`.
    """

    spec: tree.Tree
    admitted: tree.Tree
    beta: float
    smoothing: str

    def smooth(self, z: Point) -> Array:
        return tree.smooth(self.spec, z, self.beta, self.smoothing)

    def exact(self, z: Point) -> tuple[Array, Array]:
        """The value of `spec` with exact min and max, and whether the point is admitted."""
        value = tree.exact(self.spec, z)
        return value, (value if self.admitted is self.spec else tree.exact(self.admitted, z)) >= 0

    def certifies(self, z: Point) -> Array:
        return self.exact(z)[1] & is_finite(z)
