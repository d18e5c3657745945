"""JAX's primitives that combine the elements along axes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from ubf_gym.runtime.native.arithmetic import binary, cast, select
from ubf_gym.runtime.native.elementwise import OnScalars
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.scalars import FLOAT, Array, Scalar, pack, type_of


def lines(a: Array, axes: Sequence[int]) -> list[list[Scalar]]:
    """The elements along `axes`, for each position on the other axes."""
    others = [axis for axis in range(a.ndim) if axis not in axes]
    shape = [math.prod(a.shape[axis] for axis in group) for group in (others, axes)]
    return a.transpose([*others, *axes]).reshape(shape).tolist()


def from_lines(rows: Sequence[Sequence[Scalar]], shape: Sequence[int], axis: int) -> Array:
    """The array that has these `lines` along one axis."""
    moved = [*shape[:axis], *shape[axis + 1 :], shape[axis]]
    return np.moveaxis(pack([scalar for row in rows for scalar in row], moved), -1, axis)


def merging(name: str) -> OnScalars:
    return lambda op, a, b: op.numbers.apply(name, a, b)


def pairwise(merge: Callable[..., Scalar], line: list[Scalar]) -> Scalar:
    """Reduce as a balanced tree, whose branches the processor can work on at once."""
    half = len(line) // 2
    return merge(pairwise(merge, line[:half]), pairwise(merge, line[half:])) if half else line[0]


def identity(name: str, dtype: np.dtype) -> Scalar:
    """The result of reducing nothing."""
    if name in ("add", "or", "xor", "mul"):
        return np.array(name == "mul", dtype).item()
    if name == "and":
        return (~np.zeros((), dtype)).item()
    if dtype.kind == "b":
        return name == "min"
    if dtype.kind == "f":
        return math.inf if name == "min" else -math.inf
    return np.iinfo(dtype).max if name == "min" else np.iinfo(dtype).min


def reduction(name: str) -> Emit:
    def emit(op: Operation, a: Array) -> Array:
        merge, rows = partial(op.numbers.apply, name), lines(a, op.params["axes"])
        return pack([pairwise(merge, r or [identity(name, op.dtype)]) for r in rows], op.shape)

    return emit


def cumulative(merge: OnScalars) -> Emit:
    def emit(op: Operation, a: Array) -> Array:
        axis, order = op.params["axis"], -1 if op.params["reverse"] else 1
        rows = [list(accumulate(row[::order], partial(merge, op))) for row in lines(a, [axis])]
        return from_lines([row[::order] for row in rows], op.shape, axis)

    return emit


def position_of(beats: str) -> Emit:
    """`argmin` (`beats` is "lt") or `argmax` ("gt")."""

    def first_best(op: Operation, line: list[Scalar]) -> Scalar:
        e, best = op.e, line[0]
        position: Scalar = 0
        for index, scalar in enumerate(line[1:], 1):
            better = binary(e, beats, scalar, best)
            if type_of(best) == FLOAT:  # the first NaN wins
                better = binary(e, "or", better, binary(e, "ne", scalar, scalar))
                better = binary(e, "and", better, binary(e, "eq", best, best))
            best, position = select(e, better, scalar, best), select(e, better, index, position)
        return cast(e, position, op.dtype)

    return lambda op, a: pack([first_best(op, r) for r in lines(a, op.params["axes"])], op.shape)
