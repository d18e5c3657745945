"""Factorisations and solves of small matrices, unrolled, with LAPACK's pivots and failures."""

import math
import operator
from collections.abc import Iterable
from functools import partial

import numpy as np

from ubf_gym.runtime.native.arithmetic import divide
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.reductions import first_best
from ubf_gym.runtime.native.scalars import Array, Index, Scalar, each, pack, select


def _less(op: Operation, total: Scalar, a: Iterable[Scalar], b: Iterable[Scalar]) -> Scalar:
    """total - Σ a·b"""
    for x, y in zip(a, b, strict=True):
        total = op.narrow(total - op.narrow(x * y))
    return total


def _swap(rows: Array, row: int, other: Scalar, candidates: Iterable[int]) -> None:
    """Exchange a row with one whose index is known only at run time."""
    for i in candidates:
        rows[[row, i]] = each(partial(select, other == i), rows[[i, row]], rows[[row, i]])


def lu(op: Operation, a: Array) -> list[Array]:
    """Both factors in one matrix, the pivots, and the permutation that they amount to."""
    height, width = a.shape
    rows, pivots = np.column_stack([a, range(height)]), []
    for k in range(min(height, width)):
        pivots.append(k + first_best(operator.gt, list(abs(rows[k:, k]))))
        _swap(rows, k, pivots[k], range(k + 1, height))
        # Below a zero pivot there are only zeros, and they stay: the determinant is 0, not NaN.
        divisor = select(rows[k, k] == 0, 1.0, rows[k, k])
        for row in rows[k + 1 :]:
            row[k] = op.narrow(divide(row[k], divisor))
            for j in range(k + 1, width):
                row[j] = _less(op, row[j], [row[k]], [rows[k, j]])
    return [rows[:, :-1], pack(pivots), rows[:, -1]]


def permutation(op: Operation, pivots: Array) -> list[Array]:
    rows = pack(range(op.shape[-1]))
    for k, pivot in enumerate(pivots):
        _swap(rows, k, pivot, (i for i in range(len(rows)) if i != k))
    return [rows]


def cholesky(op: Operation, a: Array) -> list[Array]:
    """The lower factor, or NaN throughout if the matrix is not positive definite."""
    factor = a.copy()
    definite: Index = True
    for j in range(len(a)):
        rest = [_less(op, row[j], row[:j], factor[j, :j]) for row in factor[j:]]
        definite &= rest[0] > 0
        root = op.narrow(op.e.call("llvm.sqrt.f64", rest[0]))
        factor[:j, j] = 0.0
        factor[j:, j] = [root, *(op.narrow(divide(scalar, root)) for scalar in rest[1:])]
    return [each(lambda scalar: select(definite, scalar, math.nan), factor)]


def triangular_solve(op: Operation, a: Array, b: Array) -> list[Array]:
    """Each variant is forward substitution, on a transposed or reversed view."""
    left = op.params["left_side"]
    transposed = bool(op.params["transpose_a"]) == bool(left)
    order = 1 if bool(op.params["lower"]) != transposed else -1
    a, solution = (a.T if transposed else a)[::order, ::order], b.copy()
    for x in (solution.T if left else solution)[:, ::order]:
        for i, row in enumerate(a):
            x[i] = _less(op, x[i], row[:i], x[:i])
            if not op.params["unit_diagonal"]:
                x[i] = op.narrow(divide(x[i], row[i]))
    return [solution]


def linear_solve(op: Operation, *operands: Array) -> list[Array]:
    """`custom_linear_solve`. Its other three functions serve only its derivatives."""
    lengths = op.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    constants, right_side = operands[start : start + lengths.solve], operands[sum(lengths) :]
    return op.evaluate(op.params["jaxprs"].solve, [*constants, *right_side])
