"""What a filter needs from a barrier, and the simplest one: a specification at a single point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers import tree
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Point


class BarrierValue(NamedTuple):
    """A barrier at one point."""

    value: Array
    certified: Array
    """From exact min and max alone, so it depends on neither the smoothing nor a solver."""
    steps: Array
    """For how many steps from the point the specification was seen to hold."""
    witness: Any
    """Whatever identifies the term that decided the value."""
    manoeuvre: ArrayLike = 0
    ease: ArrayLike = 0.0
    """With manoeuvres, the margin that the gentlest of them would keep."""


class Barrier(ABC):
    def gradient(self, function: Callable[[Array], Array], at: Array) -> Array:
        """That of a function which calls `retrace`, in the way that suits this barrier's code."""
        return jax.jacfwd(function)(at)

    @abstractmethod
    def read(
        self,
        z: Point,
        push: Array | None,
        floor: ArrayLike = -jnp.inf,
        least_ease: ArrayLike = -jnp.inf,
    ) -> BarrierValue:
        """The barrier at `z`, under the constant disturbance `push`.

        Once the value is known to lie below `floor`, or the ease below `least_ease`, the reading
        may stop short.
        """

    @abstractmethod
    def retrace(self, z: Point, push: Array | None, witness: Any) -> Array:
        """The value again, as a differentiable function of `z` that skips all other terms."""


def outranks(new: tuple[Array | bool, Array], old: tuple[Array | bool, Array]) -> Array:
    """Of two (passes, value), whether the new wins: one that passes first, and then the higher."""
    is_higher = (new[1] > old[1]) | (old[1] != old[1])
    return choose(new[0] == old[0], is_higher, new[0])  # type: ignore[return-value]


def is_finite(z: Point) -> Array:
    """A NaN in a component that no constraint looks at is still not safe."""
    return jnp.isfinite(z.x.sum() + z.u.sum())


@dataclass(frozen=True, eq=False)
class PointBarrier(Barrier):
    """The paper's UBF: the smooth value of `spec` at the point itself.

    `certificate` is the specification that decides what is certified. It contains `spec`.
    """

    spec: tree.Tree
    certificate: tree.Tree
    beta: float
    smoothing: str

    def read(
        self,
        z: Point,
        push: Array | None,
        floor: ArrayLike = -jnp.inf,
        least_ease: ArrayLike = -jnp.inf,
    ) -> BarrierValue:
        certified = self.exact(z)[1] & is_finite(z)
        return BarrierValue(self.retrace(z, push, ()), certified, jnp.asarray(0), ())

    def exact(self, z: Point) -> tuple[Array, Array]:
        """The value of `spec` with exact min and max, and whether the certificate holds."""
        value = tree.exact(self.spec, z)
        same = self.certificate is self.spec
        return value, (value if same else tree.exact(self.certificate, z)) >= 0

    def retrace(self, z: Point, push: Array | None, witness: object) -> Array:
        return tree.smooth(self.spec, z, self.beta, self.smoothing)
