"""JAX's elementwise primitives. `Each` applies one, written for scalars, to whole arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ubf_gym.runtime.native import elementary, wide
from ubf_gym.runtime.native.arithmetic import cast, divide, maximum, narrow
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Unsupported
from ubf_gym.runtime.native.memory import constant
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import (
    BOOL,
    INT,
    Array,
    Scalar,
    each,
    is_constant,
    machine_type,
    select,
    type_of,
)

OnScalars = Callable[..., Scalar]
"""Takes an `Operation` and one scalar of each operand."""
Fold = Callable[..., np.ndarray]
"""The NumPy form of a primitive whose result is a float, for constants too large to unroll."""


@dataclass(frozen=True)
class Each:
    """Broadcast the operands, apply the function, and round its results to their dtype."""

    function: OnScalars
    fold: Fold | None = None

    def __call__(self, op: Operation, *operands: Array) -> Array:
        def apply(*scalars: Scalar) -> Scalar:
            return op.narrow(self.function(op, *scalars))

        is_table = math.prod(op.shape) > MAX_ELEMENTS
        if is_table and self.fold and op.dtype.kind == "f" and all(map(is_constant, operands)):
            typed = [a.astype(given.dtype) for a, given in zip(operands, op.inputs, strict=True)]
            return constant(op.e, np.asarray(self.fold(*typed), op.dtype))
        if wide.is_worth_a_loop(op.shape, operands):
            return wide.mapped(op, apply, operands)
        if is_table:
            op.require_short()
        return each(apply, *operands)


def converted(op: Operation, a: Array) -> Array:
    if op.dtype == np.float64 and op.inputs[0].dtype.kind == "f":
        return a  # it is held as doubles already
    return Each(lambda op, scalar: cast(scalar, op.dtype), np.asarray)(op, a)


def _reinterpreted(op: Operation, a: Scalar) -> Scalar:
    if op.inputs[0].dtype == np.float32:
        single = op.e.op("float", "fptrunc double {} to float", a)
        return op.e.op(INT, "zext i32 {} to i64", op.e.op("i32", "bitcast float {} to i32", single))
    type = machine_type(op.dtype)
    return op.e.op(type, f"bitcast {type_of(a)} {{}} to {type}", a)


def bit_cast(op: Operation, a: Array) -> Array:
    source, target = op.inputs[0].dtype, op.dtype
    if source == target:
        return a
    # A float32 is held as a double, which would change the bits of some NaNs.
    if source.itemsize != target.itemsize or target == np.float32:
        raise Unsupported(f"a bit cast from {source} to {target}")
    return each(lambda scalar: op.narrow(_reinterpreted(op, scalar)), a)


def shift(instruction: str, op: Operation, a: Scalar, distance: Scalar) -> Scalar:
    """XLA takes the distance as unsigned, and shifts every bit out if it is too large."""
    size = op.dtype.itemsize
    a = narrow(a, np.dtype(f"{'i' if instruction == 'ashr' else 'u'}{size}"))
    fits = op.e.op(BOOL, "icmp ult i64 {}, {}", distance, 8 * size)
    result = op.e.op(INT, f"{instruction} i64 {{}}, {{}}", a, select(fits, distance, 63))
    return result if instruction == "ashr" else select(fits, result, 0)


def sign(op: Operation, a: Scalar) -> Scalar:
    below = select(a < 0, op.narrow(-1), a)
    return select(a > 0, op.narrow(1), below)


def rounded(op: Operation, a: Scalar) -> Scalar:
    return op.e.call("llvm.roundeven.f64" if op.params["rounding_method"] else "llvm.round.f64", a)


def chosen(which: Scalar, *cases: Scalar) -> Scalar:
    """`select_n`. An index out of range takes the nearest case."""
    if type_of(which) == BOOL:
        return select(which, cases[-1], cases[0])
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = select(which >= index, case, result)
    return result


def integer_power(op: Operation, a: Scalar) -> Scalar:
    """By repeated squaring, in JAX's order."""
    one, exponent, factors = op.narrow(1), int(op.params["y"]), []
    for bit in range(exponent.bit_length()):
        a = op.narrow(a * a) if bit else a
        if abs(exponent) >> bit & 1:
            factors.append(a)
    result = reduce(lambda x, y: op.narrow(x * y), factors or [one])
    return divide(one, result) if exponent < 0 else result


def polynomial(op: Operation, x: Scalar, *coefficients: Scalar) -> Scalar:
    """Horner's rule, for coefficients from the constant term upwards."""
    return reduce(lambda total, c: op.narrow(op.narrow(total * x) + c), coefficients[::-1])


def log_add_exp(op: Operation, a: Scalar, b: Scalar) -> Scalar:
    gap = a - b
    excess = elementary.log1p(op.e, elementary.exp(op.e, -abs(gap)))
    return op.narrow(select(gap != gap, a + b, maximum(a, b) + excess))
