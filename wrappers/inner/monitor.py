"""Judge real points against a specification as it is now, with the values that it reads today."""

from collections.abc import Sequence
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.filters.result import finite
from ubf_gym.runtime.binding import Binding
from ubf_gym.runtime.frozen import Frozen
from ubf_gym.runtime.program import Program, Table
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import wrapped


class Monitor(Shared):
    """It runs compiled code only: JAX's eager operations would start XLA, which a fork can hang.

    The shapes of state and parameters are those of the first point that it is shown.
    """

    def __init__(self, spec: Constraint, backend: str, angles: Sequence[int] = ()) -> None:
        self._spec, self._backend, self._angles = spec, backend, angles

    def catch_up(self, z: Point) -> None:
        """Take in whatever the specification's functions close over now."""
        self._bound(z).update()

    def uses_time(self, z: Point) -> bool:
        return Point(*self._bound(z).frozen.reads).t

    def margin(self, z: Point) -> np.ndarray:
        """The exact value at a point, or at each of a batch. It is negative on a violation."""
        bound = self._bound(z)
        table = Table(bound.example, *z.t.shape)
        table.write((z, 0.0))
        table.run(bound.program)
        return np.array(table.view[1])

    def _value(self, z: Point) -> Array:
        return jnp.asarray(
            finite(tree.exact(self._spec.tree, z._replace(x=wrapped(z.x, self._angles))))
        )

    @cached_property
    def _by_shape(self) -> dict[object, "_Compiled"]:
        return {}

    def _bound(self, z: Point) -> "_Compiled":
        if (shapes := tuple(part.shape[z.t.ndim :] for part in z)) not in self._by_shape:
            example = Point(*map(np.zeros, shapes))
            with validation.tracing("the specification"):
                binding = Binding(self._value, example)
            self._by_shape[shapes] = _Compiled(binding, example, self._backend)
        return self._by_shape[shapes]


class _Compiled:
    def __init__(self, binding: Binding, example: Point, backend: str) -> None:
        self._binding, self._backend = binding, backend
        self.example: tuple[Point, ArrayLike] = example, 0.0
        self._compile(binding.frozen)

    def update(self) -> None:
        if (latest := self._binding.latest()) is not self.frozen:
            self._compile(latest)

    def _compile(self, frozen: Frozen) -> None:
        self.frozen = frozen
        self.program = Program(lambda row: (row[0], frozen(row[0])), self.example, self._backend)
