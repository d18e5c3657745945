"""JAX's elementwise primitives. `Each` applies one, written for scalars, to whole arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ubf_gym.runtime.native import elementary
from ubf_gym.runtime.native.arithmetic import binary, cast, extreme, narrow, negate, select
from ubf_gym.runtime.native.emitter import Unsupported
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.scalars import (
    BOOL,
    FLOAT,
    INT,
    Array,
    Scalar,
    machine_type,
    pack,
    type_of,
)

OnScalars = Callable[..., Scalar]
"""Takes an `Operation` and one scalar of each operand."""


@dataclass(frozen=True)
class Each:
    """Broadcast the operands, apply the function, and round its results to their dtype."""

    function: OnScalars

    def on_scalars(self, op: Operation, *scalars: Scalar) -> Scalar:
        return narrow(op.e, self.function(op, *scalars), op.dtype)

    def __call__(self, op: Operation, *operands: Array) -> Array:
        shape = op.shape
        columns = [(a if a.shape == shape else np.broadcast_to(a, shape)).flat for a in operands]
        return pack([self.on_scalars(op, *row) for row in zip(*columns, strict=True)], shape)


def plain(function: Callable[..., Scalar], *first: object) -> Emit:
    """The rule for `function(emitter, *first, *scalars)`."""
    return Each(lambda op, *scalars: function(op.e, *first, *scalars))


def library(name: str) -> Emit:
    """The rule for a function of the C library, or for an LLVM intrinsic."""
    return Each(lambda op, *scalars: op.e.call(name, *scalars))


def converted(op: Operation, a: Scalar) -> Scalar:
    return cast(op.e, a, op.dtype)


def _reinterpreted(op: Operation, a: Scalar) -> Scalar:
    if op.inputs[0].dtype == np.float32:
        single = op.e.op("float", "fptrunc double {} to float", a)
        return op.e.op(INT, "zext i32 {} to i64", op.e.op("i32", "bitcast float {} to i32", single))
    type = machine_type(op.dtype)
    return op.e.op(type, f"bitcast {type_of(a)} {{}} to {type}", a)


def bit_cast(op: Operation, a: Array) -> Array | list[Array]:
    source, target = op.inputs[0].dtype, op.dtype
    if source == target:
        return a
    # A float32 is held as a double, which would change the bits of some NaNs.
    if source.itemsize != target.itemsize or target == np.float32:
        raise Unsupported(f"a bit cast from {source} to {target}")
    return Each(_reinterpreted)(op, a)


def shift(instruction: str) -> Emit:
    """XLA takes the distance as unsigned, and shifts every bit out if it is too large."""

    def shifted(op: Operation, a: Scalar, distance: Scalar) -> Scalar:
        e, size = op.e, op.dtype.itemsize
        a = narrow(e, a, np.dtype(f"{'i' if instruction == 'ashr' else 'u'}{size}"))
        fits = e.op(BOOL, "icmp ult i64 {}, {}", distance, 8 * size)
        result = e.op(INT, f"{instruction} i64 {{}}, {{}}", a, select(e, fits, distance, 63))
        return result if instruction == "ashr" else select(e, fits, result, 0)

    return Each(shifted)


def inverted(op: Operation, a: Scalar) -> Scalar:
    return binary(op.e, "xor", a, True if type_of(a) == BOOL else -1)


def sign(op: Operation, a: Scalar) -> Scalar:
    e, zero, one = op.e, op.numbers.constant(0), op.numbers.constant(1)
    below = select(e, binary(e, "lt", a, zero), -1.0 if type_of(a) == FLOAT else -1, a)
    return select(e, binary(e, "gt", a, zero), one, below)


def rounded(op: Operation, a: Scalar) -> Scalar:
    return op.e.call("llvm.roundeven.f64" if op.params["rounding_method"] else "llvm.round.f64", a)


def is_finite(op: Operation, a: Scalar) -> Scalar:
    return binary(op.e, "lt", op.e.call("llvm.fabs.f64", a), math.inf)


def chosen(op: Operation, which: Scalar, *cases: Scalar) -> Scalar:
    """`select_n`. An index out of range takes the nearest case."""
    if type_of(which) == BOOL:
        return select(op.e, which, cases[-1], cases[0])
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = select(op.e, binary(op.e, "ge", which, index), case, result)
    return result


def square(op: Operation, a: Scalar) -> Scalar:
    return binary(op.e, "mul", a, a)


def one_minus_square(op: Operation, a: Scalar) -> Scalar:
    apply, one = op.numbers.apply, op.numbers.constant(1)
    return apply("mul", apply("add", one, a), apply("sub", one, a))


def power(op: Operation, a: Scalar, exponent: Scalar) -> Scalar:
    return op.e.call("pow", a, cast(op.e, exponent, op.dtype))


def integer_power(op: Operation, a: Scalar) -> Scalar:
    """By repeated squaring, in JAX's order."""
    apply, one, exponent = op.numbers.apply, op.numbers.constant(1), int(op.params["y"])
    factors = []
    for bit in range(exponent.bit_length()):
        a = apply("mul", a, a) if bit else a
        if abs(exponent) >> bit & 1:
            factors.append(a)
    result = reduce(lambda x, y: apply("mul", x, y), factors or [one])
    return apply("div", one, result) if exponent < 0 else result


def polynomial(op: Operation, x: Scalar, *coefficients: Scalar) -> Scalar:
    """Horner's rule, for coefficients from the constant term upwards."""
    apply = op.numbers.apply
    return reduce(lambda total, c: apply("add", apply("mul", total, x), c), coefficients[::-1])


def reciprocal_root(op: Operation, a: Scalar) -> Scalar:
    return binary(op.e, "div", 1.0, op.e.call("llvm.sqrt.f64", a))


def logistic(op: Operation, a: Scalar) -> Scalar:
    return binary(op.e, "div", 1.0, binary(op.e, "add", 1.0, elementary.exp(op.e, negate(op.e, a))))


def log_add_exp(op: Operation, a: Scalar, b: Scalar) -> Scalar:
    e, gap = op.e, binary(op.e, "sub", a, b)
    excess = elementary.log1p(e, elementary.exp(e, negate(e, e.call("llvm.fabs.f64", gap))))
    total = binary(e, "add", extreme(e, "gt", a, b), excess)
    return narrow(e, select(e, binary(e, "ne", gap, gap), binary(e, "add", a, b), total), op.dtype)
