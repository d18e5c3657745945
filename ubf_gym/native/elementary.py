"""Sine, cosine and the exponential, inline and without branches.

Calls to the C library would cost most of a rigid body's step. Inline, the sine and cosine of one
angle share their work, and several arguments go through the vector units at once. Each function
reduces its argument and sums a Taylor series, with an error near 2e-16.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce

from ubf_gym.native.emitter import BOOL, FLOAT, INT, Emitter, Scalar, Value

# Each as the sum of two doubles.
_HALF_PI = math.pi / 2, 6.123233995736766e-17
_LOG_TWO = math.log(2), 2.3190468138462996e-17
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, which is left in the lowest bits."""


def _fma(e: Emitter, a: Scalar, b: Scalar, c: Scalar) -> Value:
    return e.op(FLOAT, "call double @llvm.fma.f64(double {}, double {}, double {})", a, b, c)


def _polynomial(e: Emitter, x: Scalar, coefficients: Iterable[Scalar]) -> Scalar:
    return reduce(lambda total, c: _fma(e, total, x, c), reversed(list(coefficients)))


def _divide(e: Emitter, x: Scalar, period: tuple[float, float]) -> tuple[Value, Value]:
    """The nearest whole number of periods, right in its lowest 32 bits, and the remainder."""
    shifted = _fma(e, x, 1 / period[0], _ROUNDER)
    whole = e.op(FLOAT, "fsub double {}, {}", shifted, _ROUNDER)
    remainder = _fma(e, whole, -period[1], _fma(e, whole, -period[0], x))
    return e.op(INT, "bitcast double {} to i64", shifted), remainder


def _replace_if(
    e: Emitter, x: Scalar, comparison: str, limit: float, new: float, old: Scalar
) -> Value:
    condition = e.op(BOOL, f"fcmp {comparison} double {{}}, {{}}", x, limit)
    return e.op(FLOAT, "select i1 {}, double {}, double {}", condition, new, old)


def _sine(e: Emitter, x: Value, quarter_turns: Value) -> Scalar:
    turns, angle = _divide(e, x, _HALF_PI)
    size = e.op(FLOAT, "call double @llvm.fabs.f64(double {})", x)
    angle = _replace_if(e, size, "ogt", 2.0**48, math.nan, angle)
    square = e.op(FLOAT, "fmul double {}, {}", angle, angle)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    cube = e.op(FLOAT, "fmul double {}, {}", angle, square)
    sin, cos = (
        _fma(e, cube, _polynomial(e, square, terms[3::2]), angle),
        _polynomial(e, square, terms[::2]),
    )
    quadrant = e.op(INT, "add i64 {}, {}", turns, quarter_turns)
    odd = e.op(BOOL, "trunc i64 {} to i1", quadrant)
    value = e.op(FLOAT, "select i1 {}, double {}, double {}", odd, cos, sin)
    sign = e.op(INT, "shl i64 {}, 62", e.op(INT, "and i64 {}, 2", quadrant))
    bits = e.op(INT, "xor i64 {}, {}", e.op(INT, "bitcast double {} to i64", value), sign)
    return e.op(FLOAT, "bitcast i64 {} to double", bits)


def _exp(e: Emitter, x: Value) -> Scalar:
    x = _replace_if(e, x, "olt", -750.0, -750.0, _replace_if(e, x, "ogt", 750.0, 750.0, x))
    doublings, remainder = _divide(e, x, _LOG_TWO)
    result = _polynomial(e, remainder, (1 / math.factorial(k) for k in range(14)))
    # Two factors, since one could not reach overflow and underflow. Only their low bits count.
    half = e.op(INT, "lshr i64 {}, 1", doublings)
    for exponent in half, e.op(INT, "sub i64 {}, {}", doublings, half):
        bits = e.op(INT, "shl i64 {}, 52", e.op(INT, "add i64 {}, 1023", exponent))
        result = e.op(
            FLOAT, "fmul double {}, {}", result, e.op(FLOAT, "bitcast i64 {} to double", bits)
        )
    return result


def _definition(name: str, body: Callable[..., Scalar], *types: str) -> str:
    e, arguments = Emitter(), [Value(type, f"%argument{i}") for i, type in enumerate(types)]
    result = e.typed(body(e, *arguments))
    start = f"define internal double @{name}({', '.join(map(e.typed, arguments))}) alwaysinline {{"
    return "\n".join([start, *e.instructions(), f"ret {result}", "}"])


_SINE, _EXP = _definition("sine", _sine, FLOAT, INT), _definition("exponential", _exp, FLOAT)


def sine(e: Emitter, x: Scalar, quarter_turns: int) -> Value:
    """sin(x + quarter_turns·π/2). NaN beyond |x| = 2⁴⁸, where a double hardly resolves an angle."""
    e.define(_SINE)
    return e.op(FLOAT, "call double @sine(double {}, i64 {})", x, quarter_turns)


def exp(e: Emitter, x: Scalar) -> Value:
    e.define(_EXP)
    return e.op(FLOAT, "call double @exponential(double {})", x)
