"""What a rule is given: one equation of a jaxpr, and the means to emit it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.typing import ArrayLike

from ubf_gym.runtime.native.arithmetic import narrow
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Emitter, Unsupported
from ubf_gym.runtime.native.scalars import Array, Scalar

Parameters = Mapping[str, Any]
Traced = Jaxpr | ClosedJaxpr
"""A jaxpr, closed or not: JAX has one class for both from 0.12 on."""


def opened(traced: Traced) -> tuple[Jaxpr, list[ArrayLike]]:
    """The jaxpr and its constants."""
    return (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, [])


def aval_of(atom: Any) -> ShapedArray:
    """The shape and the dtype of a variable or a literal."""
    return atom.aval


class Operation(NamedTuple):
    """One use of a primitive. `evaluate(jaxpr, arguments)` emits a function that it contains."""

    e: Emitter
    params: Parameters
    inputs: Sequence[ShapedArray]
    outputs: Sequence[ShapedArray]
    evaluate: Callable[[Traced, Sequence[Array]], list[Array]]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the first result."""
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        """Of the first result."""
        return self.outputs[0].dtype

    def narrow(self, scalar: Scalar) -> Scalar:
        return narrow(scalar, self.dtype)

    def zeros(self) -> list[Array]:
        """One array for each result."""
        return [np.zeros(aval.shape, aval.dtype).astype(object) for aval in self.outputs]

    def require_short(self, tables: int = 0) -> None:
        """Decline arrays that are too long to unroll, but for so many leading operands."""
        size = max([math.prod(aval.shape) for aval in (*self.inputs[tables:], *self.outputs)])
        if size > MAX_ELEMENTS:
            raise Unsupported(f"arithmetic on an array of {size:,} elements")


Emit = Callable[..., Array | list[Array]]
"""Takes an `Operation` and its operands, and returns the result or a list of them."""


def batched(emit: Callable[..., list[Array]], axes: str | int) -> Emit:
    """A rule for any batch, from one for the axis in the named parameter or so many last ones."""

    def emit_each(op: Operation, *operands: Array) -> list[Array]:
        shape, results = operands[0].shape, op.zeros()
        whole = [op.params[axes]] if isinstance(axes, str) else range(len(shape))[-axes:]
        for first in np.ndindex(*(1 if axis in whole else n for axis, n in enumerate(shape))):
            at = tuple(slice(None) if axis in whole else i for axis, i in enumerate(first))
            for result, part in zip(results, emit(op, *(a[at] for a in operands)), strict=True):
                result[at[: result.ndim]] = part
        return results

    return emit_each
