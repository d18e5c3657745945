"""The arithmetic and the casts in which Python differs from XLA, with XLA's results.

Nothing is simplified in a way that could hide a NaN: `0 * x` stays, and min and max propagate it.
"""

import math
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from ubf_gym.runtime.native.scalars import (
    BOOL,
    FLOAT,
    INT,
    SINGLE,
    Index,
    Scalar,
    Value,
    binary,
    machine_type,
    select,
    type_of,
)

_INT64 = np.dtype(np.int64)


def _divisor(b: Scalar) -> Scalar:
    """The processor traps on these two integers. XLA defines the results that are used instead."""
    return b if type_of(b) == FLOAT else select((b == 0) | (b == -1), 1, b)


def divide(a: Scalar, b: Scalar) -> Scalar:
    """Of integers it is rounded towards zero, where Python rounds down."""
    divisor, is_float = _divisor(b), type_of(a) == FLOAT
    if isinstance(a, Value) or isinstance(divisor, Value):
        quotient: Scalar = binary("fdiv", "sdiv", a, divisor)
    elif is_float:  # Python would raise where IEEE 754 gives ∞ or NaN
        quotient = np.divide(a, divisor).item()
    else:
        quotient = (a - np.fmod(a, divisor).item()) // divisor
    if is_float:
        return quotient
    return select(b == 0, -1, select(b == -1, narrow(-a, _INT64), quotient))


def remainder(a: Scalar, b: Scalar) -> Scalar:
    """It has the sign of `a`."""
    divisor = _divisor(b)
    if isinstance(a, Value) or isinstance(divisor, Value):
        rest = binary("frem", "srem", a, divisor)
    else:
        rest = np.fmod(a, divisor).item()
    return rest if type_of(a) == FLOAT else select(b == 0, a, rest)


def bits_of(x: Scalar) -> Index:
    if isinstance(x, Value):
        return x.e.op(INT, "bitcast double {} to i64", x)
    return np.array(x).view(np.int64).item()


def from_bits(bits: Index) -> Scalar:
    if isinstance(bits, Value):
        return bits.e.op(FLOAT, "bitcast i64 {} to double", bits)
    return np.array(bits).view(np.float64).item()


def _extreme(beats: Callable[..., Index], a: Scalar, b: Scalar) -> Scalar:
    """The operand that beats the other, NaN if either is."""

    def winner(first: Scalar, second: Scalar) -> Scalar:
        """The processor's own instruction, which returns the second if either is NaN."""
        return select(beats(first, second), first, second)

    if type_of(a) != FLOAT:
        return winner(a, b)
    for known, other in (a, b), (b, a):
        if not isinstance(known, Value):
            return known if math.isnan(known) else winner(known, other)
    # Both orders give the same number, or one gives a NaN, whose bits survive the `or`.
    return from_bits(bits_of(winner(a, b)) | bits_of(winner(b, a)))


minimum, maximum = partial(_extreme, operator.lt), partial(_extreme, operator.gt)


def clamp(low: Scalar, a: Scalar, high: Scalar) -> Scalar:
    return minimum(maximum(a, low), high)


def convert(a: Scalar, type: str) -> Scalar:
    """To another machine type. Floats saturate, and NaN becomes 0."""
    source = type_of(a)
    if source == type:
        return a
    if type == BOOL:
        return a != 0
    if not isinstance(a, Value):
        return float(a) if type == FLOAT else int(min(max(a, -(2**63)), 2**63 - 1) if a == a else 0)
    if source == FLOAT:
        return a.e.op(INT, "call i64 @llvm.fptosi.sat.i64.f64(double {})", a)
    to_float = {INT: "sitofp", BOOL: "uitofp", SINGLE: "fpext"}[source]
    return a.e.op(type, f"{to_float if type == FLOAT else 'zext'} {source} {{}} to {type}", a)


def narrow(a: Scalar, dtype: np.dtype) -> Scalar:
    """Round or wrap a result to its dtype."""
    if not isinstance(a, Value):
        exact = np.array(a % 2**64, np.uint64) if dtype.kind in "iu" else np.array(a)
        return exact.astype(dtype).item()
    if dtype.itemsize == 8 or dtype.kind == "b":
        return a
    if dtype.kind == "f":
        shorten = "sitofp" if a.type == INT else "fptrunc"
        return convert(a.e.op(SINGLE, f"{shorten} {a.type} {{}} to float", a), FLOAT)
    small, extend = f"i{8 * dtype.itemsize}", "zext" if dtype.kind == "u" else "sext"
    truncated = a.e.op(small, f"trunc i64 {{}} to {small}", a)
    return a.e.op(INT, f"{extend} {small} {{}} to i64", truncated)


def cast(a: Scalar, dtype: np.dtype) -> Scalar:
    """`astype`, from any dtype."""
    source, target = type_of(a), machine_type(dtype)
    if source == INT and dtype == np.float32:  # by way of a double, it would be rounded twice
        return narrow(a, dtype)
    if source == FLOAT and target == INT and dtype != _INT64:
        limits = np.iinfo(dtype)
        return clamp(limits.min, convert(a, INT), limits.max)
    return narrow(convert(a, target), dtype)
