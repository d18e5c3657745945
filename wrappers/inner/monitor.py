"""Judge real points against a specification as it is now, with the values that it reads today."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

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


class _Compiled(NamedTuple):
    binding: Binding
    frozen: Frozen
    program: Program


class Monitor(Shared):
    """It runs compiled code only: JAX's eager operations would start XLA, which a fork can hang."""

    def __init__(self, spec: Constraint, backend: str, angles: Sequence[int] = ()) -> None:
        self._spec, self._backend, self._angles = spec, backend, angles

    def catch_up(self, z: Point) -> Point:
        """Take in whatever the specification closes over now. Tells which parts of z it reads."""
        return Point(*self._compiled(_blank(z), anew=True).frozen.reads)

    def margin(self, z: Point) -> np.ndarray:
        """The exact value at a point, or at each of a batch. It is negative on a violation."""
        example = _blank(z)
        table = Table((example, 0.0), *z.t.shape)
        table.write((z, 0.0))
        table.run(self._compiled(example).program)
        return np.array(table.view[1])

    def _value(self, z: Point) -> Array:
        return jnp.asarray(
            finite(tree.exact(self._spec.tree, z._replace(x=wrapped(z.x, self._angles))))
        )

    @cached_property
    def _by_shape(self) -> dict[object, _Compiled]:
        return {}

    def _compiled(self, example: Point, anew: bool = False) -> _Compiled:
        shapes = tuple(part.shape for part in example)
        if (known := self._by_shape.get(shapes)) is None:
            with validation.tracing("the specification"):
                binding = Binding(self._value, example)
        elif not anew or (binding := known.binding).latest() is known.frozen:
            return known
        frozen = binding.latest()
        blank: tuple[Point, ArrayLike] = example, 0.0
        program = Program(lambda row: (row[0], frozen(row[0])), blank, self._backend)
        self._by_shape[shapes] = _Compiled(binding, frozen, program)
        return self._by_shape[shapes]


def _blank(z: Point) -> Point:
    """Zeros in the shape of one point."""
    return Point(*(np.zeros(part.shape[z.t.ndim :]) for part in z))
