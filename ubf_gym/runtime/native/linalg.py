"""Factorisations and solves of small matrices, unrolled, with LAPACK's pivots and failures."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ubf_gym.runtime.native.arithmetic import Numbers, binary, magnitude, narrow, select
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.scalars import Array, Scalar, pack

Matrix = list[list[Scalar]]


def batched(function: Callable[..., list[Array]], rank: int = 2) -> Emit:
    """The rule that applies a function to each matrix of a batch, or with `rank=1` each vector."""

    def emit(op: Operation, *operands: Array) -> list[Array]:
        results = [np.empty(output.shape, object) for output in op.outputs]
        for at in np.ndindex(*operands[0].shape[:-rank]):
            for result, part in zip(results, function(op, *(a[at] for a in operands)), strict=True):
                result[at] = part
        return results

    return emit


def _less(numbers: Numbers, total: Scalar, pairs: Iterable[tuple[Scalar, Scalar]]) -> Scalar:
    """total - Σ a·b"""
    for a, b in pairs:
        total = numbers.apply("sub", total, numbers.apply("mul", a, b))
    return total


def _swap(e: Emitter, rows: Matrix, row: int, other: Scalar, candidates: Iterable[int]) -> None:
    """Exchange a row with one whose index is known only at run time."""
    for i in candidates:
        here, pairs = binary(e, "eq", other, i), list(zip(rows[row], rows[i], strict=True))
        rows[row] = [select(e, here, b, a) for a, b in pairs]
        rows[i] = [select(e, here, a, b) for a, b in pairs]


def _pivot(e: Emitter, rows: Matrix, k: int) -> Scalar:
    """The first row, from k down, with the largest magnitude in column k."""
    largest = magnitude(e, rows[k][k])
    pivot: Scalar = k
    for i in range(k + 1, len(rows)):
        size = magnitude(e, rows[i][k])
        larger = binary(e, "gt", size, largest)
        largest, pivot = select(e, larger, size, largest), select(e, larger, i, pivot)
    return pivot


def lu(op: Operation, a: Array) -> list[Array]:
    """Both factors in one matrix, the pivots, and the permutation that they amount to."""
    e, numbers, (height, width) = op.e, op.numbers, a.shape
    rows: Matrix = [[*row, i] for i, row in enumerate(a.tolist())]
    pivots = []
    for k in range(min(height, width)):
        pivots.append(_pivot(e, rows, k))
        _swap(e, rows, k, pivots[k], range(k + 1, height))
        # Below a zero pivot there are only zeros, and they stay: the determinant is 0, not NaN.
        divisor = select(e, binary(e, "eq", rows[k][k], 0.0), 1.0, rows[k][k])
        for row in rows[k + 1 :]:
            row[k] = numbers.apply("div", row[k], divisor)
            for j in range(k + 1, width):
                row[j] = _less(numbers, row[j], [(row[k], rows[k][j])])
    table = np.array(rows, object).reshape(height, width + 1)
    return [table[:, :-1], np.array(pivots, object), table[:, -1]]


def permutation(op: Operation, pivots: Array) -> list[Array]:
    rows: Matrix = [[i] for i in range(op.shape[-1])]
    for k, pivot in enumerate(pivots):
        _swap(op.e, rows, k, pivot, (i for i in range(len(rows)) if i != k))
    return [np.array(rows, object).ravel()]


def cholesky(op: Operation, a: Array) -> list[Array]:
    """The lower factor, or NaN throughout if the matrix is not positive definite."""
    e, numbers, factor = op.e, op.numbers, a.copy()
    definite: Scalar = True
    for j in range(len(a)):
        rest = [
            _less(numbers, row[j], zip(row[:j], factor[j, :j], strict=True)) for row in factor[j:]
        ]
        definite = binary(e, "and", definite, binary(e, "gt", rest[0], 0.0))
        root = narrow(e, e.call("llvm.sqrt.f64", rest[0]), op.dtype)
        factor[:j, j] = 0.0
        factor[j:, j] = [root, *(numbers.apply("div", scalar, root) for scalar in rest[1:])]
    return [pack([select(e, definite, scalar, math.nan) for scalar in factor.flat], a.shape)]


def triangular_solve(op: Operation, a: Array, b: Array) -> list[Array]:
    """Each variant is forward substitution, on a transposed or reversed view."""
    left, numbers = op.params["left_side"], op.numbers
    transposed = bool(op.params["transpose_a"]) == bool(left)
    order = 1 if bool(op.params["lower"]) != transposed else -1
    a, solution = (a.T if transposed else a)[::order, ::order], b.copy()
    for x in (solution.T if left else solution)[:, ::order]:
        for i, row in enumerate(a):
            x[i] = _less(numbers, x[i], zip(row[:i], x[:i], strict=True))
            if not op.params["unit_diagonal"]:
                x[i] = numbers.apply("div", x[i], row[i])
    return [solution]


def linear_solve(op: Operation, *operands: Array) -> list[Array]:
    """`custom_linear_solve`. Its other three functions serve only its derivatives."""
    lengths = op.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    constants, right_side = operands[start : start + lengths.solve], operands[sum(lengths) :]
    return op.evaluate(op.params["jaxprs"].solve, [*constants, *right_side])
