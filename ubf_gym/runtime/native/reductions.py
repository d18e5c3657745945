"""JAX's primitives that combine the elements along axes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from ubf_gym.runtime.native.arithmetic import cast
from ubf_gym.runtime.native.elementwise import OnScalars
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import (
    Array,
    Index,
    Scalar,
    grouped,
    pack,
    select,
)


def _lines(op: Operation, a: Array) -> list[list[Scalar]]:
    """The elements along the operation's axes, for each position on the other axes."""
    return grouped(a, op.params["axes"]).T.tolist()


def pairwise(merge: Callable[..., Scalar], line: Sequence[Scalar]) -> Scalar:
    """Reduce as a balanced tree, whose branches the processor can work on at once."""
    half = len(line) // 2
    return merge(pairwise(merge, line[:half]), pairwise(merge, line[half:])) if half else line[0]


@dataclass(frozen=True)
class Reduction:
    """A function of two scalars, and its result for nothing, which is infinite for an extreme."""

    function: Callable[..., Scalar]
    of_nothing: float

    def identity(self, dtype: np.dtype) -> Scalar:
        is_true = self.of_nothing in (-1, math.inf)
        return is_true if dtype.kind == "b" else cast(self.of_nothing, dtype)

    def merge(self, op: Operation, a: Scalar, b: Scalar) -> Scalar:
        result = self.function(a, b)  # an extreme is one of the operands, and needs no rounding
        return result if math.isinf(self.of_nothing) else op.narrow(result)

    def __call__(self, op: Operation, a: Array) -> Array:
        lines = (line or [self.identity(op.dtype)] for line in _lines(op, a))
        return pack(pairwise(partial(self.merge, op), line) for line in lines)


def cumulative(merge: OnScalars, op: Operation, line: Array) -> list[Array]:
    order = -1 if op.params["reverse"] else 1
    return [pack(accumulate(line[::order], partial(merge, op)))[::order]]


def first_best(beats: Callable[..., Index], line: Sequence[Scalar]) -> Scalar:
    """The position of the first scalar that no later one beats."""
    best = line[0]
    position: Scalar = 0
    for index, scalar in enumerate(line[1:], 1):
        better = beats(scalar, best)
        best, position = select(better, scalar, best), select(better, index, position)
    return position


def position_of(order: Callable[..., Index], op: Operation, a: Array) -> Array:
    """`argmin` or `argmax`. The first NaN wins."""

    def beats(new: Scalar, best: Scalar) -> Index:
        return (order(new, best) | (new != new)) & (best == best)

    return pack(cast(first_best(beats, line), op.dtype) for line in _lines(op, a))
