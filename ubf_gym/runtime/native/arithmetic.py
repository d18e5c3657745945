"""Arithmetic, comparisons and casts of scalars, with XLA's results in the corner cases.

Nothing is simplified in a way that could hide a NaN: `0 * x` stays, and min and max propagate it.
Constants are folded here, so that most indices and the entries of tables are known at compile time.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.scalars import BOOL, FLOAT, INT, Scalar, Value, machine_type, type_of

_INT64 = np.dtype(np.int64)


def _quotient(a: float, b: float) -> float:
    """Of integers it is rounded towards zero, where Python rounds down."""
    if isinstance(a, float):
        return a / b
    return a // b if (a < 0) == (b < 0) else -(-a // b)


def _remainder(a: float, b: float) -> float:
    return np.fmod(a, b) if isinstance(a, float) else a - b * _quotient(a, b)


# name: (on floats, on integers and Booleans, on Python constants)
_BINARY: dict[str, tuple[str, str, Callable[[Any, Any], Any]]] = {
    "add": ("fadd", "add", operator.add),
    "sub": ("fsub", "sub", operator.sub),
    "mul": ("fmul", "mul", operator.mul),
    "div": ("fdiv", "sdiv", _quotient),
    "rem": ("frem", "srem", _remainder),
    "and": ("", "and", operator.and_),
    "or": ("", "or", operator.or_),
    "xor": ("", "xor", operator.xor),
    "eq": ("fcmp oeq", "icmp eq", operator.eq),
    "ne": ("fcmp une", "icmp ne", operator.ne),
    "lt": ("fcmp olt", "icmp slt", operator.lt),
    "le": ("fcmp ole", "icmp sle", operator.le),
    "gt": ("fcmp ogt", "icmp sgt", operator.gt),
    "ge": ("fcmp oge", "icmp sge", operator.ge),
}


def _wrap(number: int, dtype: np.dtype) -> int:
    span = 1 << 8 * dtype.itemsize
    lowest = 0 if dtype.kind == "u" else -span // 2
    return (number - lowest) % span + lowest


def _instruction(e: Emitter, name: str, a: Scalar, b: Scalar) -> Scalar:
    on_floats, on_integers, on_constants = _BINARY[name]
    type = type_of(a)
    if not isinstance(a, Value) and not isinstance(b, Value):
        if type != FLOAT:
            result = on_constants(a, b)
            return result if -(2**63) <= result < 2**63 else _wrap(result, _INT64)
        with np.errstate(all="ignore"):  # Python would raise where IEEE 754 gives ∞ or NaN
            return on_constants(np.float64(a), b).item()
    instruction = on_floats if type == FLOAT else on_integers
    return e.op(BOOL if "cmp" in instruction else type, f"{instruction} {type} {{}}, {{}}", a, b)


def binary(e: Emitter, name: str, a: Scalar, b: Scalar) -> Scalar:
    """One operation in the operands' machine type."""
    if name in ("lt", "le", "gt", "ge") and type_of(a) == BOOL:
        a, b = convert(e, a, INT), convert(e, b, INT)
    elif name in ("div", "rem") and type_of(a) == INT:
        return _divide_integers(e, name, a, b)
    return _instruction(e, name, a, b)


def _divide_integers(e: Emitter, name: str, a: Scalar, b: Scalar) -> Scalar:
    # The processor traps on these two divisors; XLA defines the results used here.
    by_zero, by_minus_one = binary(e, "eq", b, 0), binary(e, "eq", b, -1)
    divisor = select(e, binary(e, "or", by_zero, by_minus_one), 1, b)
    result = _instruction(e, name, a, divisor)
    if name == "rem":
        return select(e, by_zero, a, result)
    return select(e, by_zero, -1, select(e, by_minus_one, negate(e, a), result))


def negate(e: Emitter, a: Scalar) -> Scalar:
    if isinstance(a, float):
        return -a
    return e.op(FLOAT, "fneg double {}", a) if type_of(a) == FLOAT else binary(e, "sub", 0, a)


def magnitude(e: Emitter, a: Scalar) -> Scalar:
    return e.call("llvm.fabs.f64", a) if type_of(a) == FLOAT else extreme(e, "gt", a, negate(e, a))


def select(e: Emitter, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if not isinstance(condition, Value):
        return yes if condition else no
    type = type_of(yes)
    return e.op(type, f"select i1 {{}}, {type} {{}}, {type} {{}}", condition, yes, no)


def bits_of(e: Emitter, x: Scalar) -> Value:
    return e.op(INT, "bitcast double {} to i64", x)


def from_bits(e: Emitter, bits: Scalar) -> Value:
    return e.op(FLOAT, "bitcast i64 {} to double", bits)


def extreme(e: Emitter, beats: str, a: Scalar, b: Scalar) -> Scalar:
    """The minimum (`beats` is "lt") or maximum ("gt"), NaN if either operand is."""

    def winner(first: Scalar, second: Scalar) -> Scalar:
        """The processor's own instruction, which returns the second if either is NaN."""
        return select(e, binary(e, beats, first, second), first, second)

    if type_of(a) != FLOAT:
        return winner(a, b)
    for known, other in (a, b), (b, a):
        if not isinstance(known, Value):
            return known if math.isnan(known) else winner(known, other)
    # Both orders give the same number, or one gives a NaN, whose bits survive the `or`.
    return from_bits(e, binary(e, "or", bits_of(e, winner(a, b)), bits_of(e, winner(b, a))))


def clamp(e: Emitter, low: Scalar, a: Scalar, high: Scalar) -> Scalar:
    return extreme(e, "lt", extreme(e, "gt", a, low), high)


def convert(e: Emitter, a: Scalar, type: str) -> Scalar:
    """To another machine type. Floats saturate, and NaN becomes 0."""
    source = type_of(a)
    if source == type:
        return a
    if type == BOOL:
        return binary(e, "ne", a, 0.0 if source == FLOAT else 0)
    if source == FLOAT:
        return e.op(INT, "call i64 @llvm.fptosi.sat.i64.f64(double {})", a)
    if not isinstance(a, Value):
        return float(a) if type == FLOAT else int(a)
    instruction = "sitofp" if source == INT else "uitofp" if type == FLOAT else "zext"
    return e.op(type, f"{instruction} {source} {{}} to {type}", a)


def narrow(e: Emitter, a: Scalar, dtype: np.dtype) -> Scalar:
    """Round or wrap a result to a dtype that is smaller than its machine type."""
    if dtype.itemsize == 8 or dtype.kind == "b":
        return a
    if dtype.kind == "f":
        return _single(e, a)
    if not isinstance(a, Value):
        return _wrap(int(a), dtype)
    small, extend = f"i{8 * dtype.itemsize}", "zext" if dtype.kind == "u" else "sext"
    return e.op(INT, f"{extend} {small} {{}} to i64", e.op(small, f"trunc i64 {{}} to {small}", a))


def _single(e: Emitter, a: Scalar) -> Scalar:
    """The nearest float32, as a double."""
    if not isinstance(a, Value):
        with np.errstate(all="ignore"):
            return np.array(a).astype(np.float32).item()
    single = e.op("float", f"{'sitofp' if a.type == INT else 'fptrunc'} {a.type} {{}} to float", a)
    return e.op(FLOAT, "fpext float {} to double", single)


def cast(e: Emitter, a: Scalar, dtype: np.dtype) -> Scalar:
    """`astype`, from any dtype."""
    source, target = type_of(a), machine_type(dtype)
    if source == INT and dtype == np.float32:  # by way of a double, it would be rounded twice
        return _single(e, a)
    if source == FLOAT and target == INT and dtype != _INT64:
        limits = np.iinfo(dtype)
        return clamp(e, limits.min, convert(e, a, INT), limits.max)
    return narrow(e, convert(e, a, target), dtype)


class Numbers:
    """Arithmetic in one dtype: each intermediate result is rounded or wrapped to it."""

    def __init__(self, e: Emitter, dtype: np.dtype) -> None:
        self.e, self.dtype = e, dtype

    def constant(self, number: float) -> Scalar:
        return self.dtype.type(number).item()

    def apply(self, name: str, a: Scalar, b: Scalar) -> Scalar:
        if name in ("min", "max"):
            return extreme(self.e, "lt" if name == "min" else "gt", a, b)
        return narrow(self.e, binary(self.e, name, a, b), self.dtype)
