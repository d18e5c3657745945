"""Sine, cosine and the exponential, inline and without branches.

Calls to the C library would cost most of a rigid body's step. Inline, the sine and cosine of one
angle share their work, and several arguments go through the vector units at once. Each function
reduces its argument and sums a Taylor series, with an error near 2e-16.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce

from ubf_gym.runtime.native.emitter import BOOL, FLOAT, INT, Emitter, Scalar, Value

# Each as the sum of two doubles.
_HALF_PI = math.pi / 2, 6.123233995736766e-17
_LOG_TWO = math.log(2), 2.3190468138462996e-17
_WITHIN_REACH = f"""
define internal double @within_reach(double %x) alwaysinline nounwind willreturn memory(none) {{
start:
  %size = call double @llvm.fabs.f64(double %x)
  %far = fcmp ogt double %size, {2.0**48}
  br i1 %far, label %wrap, label %done, !prof !{{!"branch_weights", i32 1, i32 1000000}}
wrap:
  %wrapped = call double @wrapped(double %x)
  br label %done
done:
  %angle = phi double [%x, %start], [%wrapped, %wrap]
  ret double %angle
}}
define internal double @wrapped(double %x) cold noinline {{
  %sin = call double @llvm.sin.f64(double %x)
  %cos = call double @llvm.cos.f64(double %x)
  %angle = call double @llvm.atan2.f64(double %sin, double %cos)
  ret double %angle
}}"""
"""Two doubles of π cannot reduce an angle beyond 2⁴⁸, so the C library brings it into ±π first."""
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, which is left in the lowest bits."""


def _fma(e: Emitter, a: Scalar, b: Scalar, c: Scalar) -> Value:
    return e.op(FLOAT, "call double @llvm.fma.f64(double {}, double {}, double {})", a, b, c)


def _copy_sign(e: Emitter, a: Scalar, b: Scalar) -> Value:
    return e.op(FLOAT, "call double @llvm.copysign.f64(double {}, double {})", a, b)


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
    square = e.op(FLOAT, "fmul double {}, {}", angle, angle)
    terms = [(-1) ** (k // 2) / math.factorial(k) for k in range(18)]
    cube = e.op(FLOAT, "fmul double {}, {}", angle, square)
    sin, cos = (
        _copy_sign(e, _fma(e, cube, _polynomial(e, square, terms[3::2]), angle), angle),  # of -0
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
    """sin(x + quarter_turns·π/2)."""
    e.define(_WITHIN_REACH)
    x = e.op(FLOAT, "call double @within_reach(double {})", x)
    e.define(_SINE)
    return e.op(FLOAT, "call double @sine(double {}, i64 {})", x, quarter_turns)


def exp(e: Emitter, x: Scalar) -> Value:
    e.define(_EXP)
    return e.op(FLOAT, "call double @exponential(double {})", x)
