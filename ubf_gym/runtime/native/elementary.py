"""The commonest elementary functions, inline, and the same for vectors as for scalars.

Calls to the C library would cost most of a rigid body's step. Inline, the sine and cosine of one
angle share their work, and several arguments go through the vector units at once. Each function
reduces its argument and sums a series, with an error near 2e-16.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import zip_longest

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ubf_gym.runtime.native.arithmetic import (
    binary,
    bits_of,
    clamp,
    extreme,
    from_bits,
    magnitude,
    negate,
    select,
)
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.scalars import (
    BOOL,
    FLOAT,
    INT,
    Scalar,
    Value,
    type_of,
    widened,
    width_of,
)

# Each as the sum of two doubles.
_HALF_PI = math.pi / 2, 6.123233995736766e-17
_LOG_TWO = math.log(2), 2.3190468138462996e-17
_WITHIN_REACH = """
define internal double @within_reach.WIDTH(double %x) alwaysinline nounwind {
start:
  %size = call double @llvm.fabs.f64(double %x)
  %far = fcmp ogt double %size, LIMIT
  %flags = bitcast i1 %far to BITS
  %any = icmp ne BITS %flags, 0
  br FLAG %any, label %wrap, label %done, !prof !{!"branch_weights", WEIGHTS}
wrap:
  %wrapped = call double @wrapped.WIDTH(double %x) SAVING
  %mended = select i1 %far, double %wrapped, double %x
  br label %done
done:
  %angle = phi double [%x, %start], [%mended, %wrap]
  ret double %angle
}
define internal double @wrapped.WIDTH(double %x) cold noinline SAVING {
  %sin = call double @llvm.sin.f64(double %x)
  %cos = call double @llvm.cos.f64(double %x)
  %angle = call double @llvm.atan2.f64(double %sin, double %cos)
  ret double %angle
}"""
"""Two doubles of π cannot reduce an angle beyond 2⁴⁸, so the C library brings it into ±π first.

Capitals stand for the parts that must not be widened into vectors.
"""
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, which is left in the lowest bits."""
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD
"""The bits of √½."""


def _fma(e: Emitter, a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    return e.call("llvm.fma.f64", a, b, c)


def _shift(e: Emitter, instruction: str, bits: Scalar, distance: int) -> Value:
    return e.op(INT, f"{instruction} i64 {{}}, {{}}", bits, distance)


def _polynomial(e: Emitter, x: Scalar, coefficients: Sequence[Scalar]) -> Scalar:
    """By Estrin's scheme, whose terms do not wait for each other."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = zip_longest(coefficients[::2], coefficients[1::2])
    merged = [low if high is None else _fma(e, high, x, low) for low, high in pairs]
    return _polynomial(e, binary(e, "mul", x, x), merged) if len(merged) > 1 else merged[0]


def _economised(series: Sequence[float], count: int, low: float, high: float) -> list[float]:
    """Fewer terms that are as good on an interval: Chebyshev polynomials cancel the last ones."""
    terms = np.array(series)
    while len(terms) > count:
        wave = Chebyshev.basis(len(terms) - 1, [low, high]).convert(kind=Polynomial).coef
        terms = (terms - terms[-1] / wave[-1] * wave)[:-1]
    return terms.tolist()


@cache
def _circular_terms(first: int, count: int) -> list[float]:
    """The terms of the sine or cosine from the power `first` on, in the square of an angle."""
    series = [(-1) ** (k // 2) / math.factorial(k) for k in range(first, 20, 2)]
    return _economised(series, count, 0, 0.82**2)


def _divide(e: Emitter, x: Scalar, period: tuple[float, float]) -> tuple[Scalar, Scalar]:
    """The nearest whole number of periods, right in its lowest 32 bits, and the remainder."""
    shifted = _fma(e, x, 1 / period[0], _ROUNDER)
    whole = binary(e, "sub", shifted, _ROUNDER)
    return bits_of(e, shifted), _fma(e, whole, -period[1], _fma(e, whole, -period[0], x))


def _sine(e: Emitter, x: Scalar, quarter_turns: Scalar) -> Scalar:
    turns, angle = _divide(e, x, _HALF_PI)
    square = binary(e, "mul", angle, angle)
    odd, even = (_polynomial(e, square, _circular_terms(*terms)) for terms in ((3, 6), (2, 7)))
    sin, cos = _fma(e, binary(e, "mul", angle, square), odd, angle), _fma(e, square, even, 1.0)
    sin = e.call("llvm.copysign.f64", sin, angle)  # of -0
    quadrant = binary(e, "add", turns, quarter_turns)
    value = select(e, e.op(BOOL, "trunc i64 {} to i1", quadrant), cos, sin)
    sign = _shift(e, "shl", binary(e, "and", quadrant, 2), 62)
    return from_bits(e, binary(e, "xor", bits_of(e, value), sign))


def _small_expm1(e: Emitter, x: Scalar) -> Scalar:
    terms = _economised([1 / math.factorial(k) for k in range(2, 15)], 10, -0.35, 0.35)
    return _fma(e, binary(e, "mul", x, x), _polynomial(e, x, terms), x)


def _power_of_two(e: Emitter, exponent: Scalar) -> Value:
    """Only the low bits of the exponent count."""
    return from_bits(e, _shift(e, "shl", binary(e, "add", exponent, 1023), 52))


def _exp(e: Emitter, x: Scalar) -> Scalar:
    doublings, remainder = _divide(e, clamp(e, -750.0, x, 750.0), _LOG_TWO)
    result = binary(e, "add", _small_expm1(e, remainder), 1.0)
    half = _shift(e, "lshr", doublings, 1)  # one factor could not reach overflow and underflow
    for exponent in half, binary(e, "sub", doublings, half):
        result = binary(e, "mul", result, _power_of_two(e, exponent))
    return result


def _half_expm1(e: Emitter, x: Scalar) -> Scalar:
    """For x from -40 to 710, where the whole of it could overflow too early."""
    doublings, remainder = _divide(e, x, _LOG_TWO)
    scale = _power_of_two(e, binary(e, "sub", doublings, 1))
    return _fma(e, scale, _small_expm1(e, remainder), binary(e, "sub", scale, 0.5))


def _expm1(e: Emitter, x: Scalar) -> Scalar:
    result = binary(e, "mul", _half_expm1(e, clamp(e, -40.0, x, 710.0)), 2.0)
    return select(e, binary(e, "lt", magnitude(e, x), 2.0**-60), x, result)


def _tanh(e: Emitter, x: Scalar) -> Scalar:
    half = _half_expm1(e, binary(e, "mul", extreme(e, "lt", magnitude(e, x), 20.0), 2.0))
    return e.call("llvm.copysign.f64", binary(e, "div", half, binary(e, "add", half, 1.0)), x)


def _log1p(e: Emitter, x: Scalar) -> Scalar:
    """The logarithm of the rounded sum, and to first order what the rounding lost."""
    total = binary(e, "add", x, 1.0)
    lost = binary(e, "div", binary(e, "sub", x, binary(e, "sub", total, 1.0)), total)
    result = binary(e, "add", _log(e, total), select(e, binary(e, "eq", lost, lost), lost, 0.0))
    return e.call("llvm.copysign.f64", result, x)


def _log(e: Emitter, x: Scalar) -> Scalar:
    """With x = 2ᵏ·(1 + f) and s = f / (2 + f), log(1 + f) = 2·atanh(s) = f - s·(f - ⅔s² - …)."""
    subnormal = binary(e, "lt", x, 2.0**-1022)
    bits = bits_of(e, select(e, subnormal, binary(e, "mul", x, 2.0**54), x))
    biased = _shift(e, "lshr", binary(e, "add", bits, (1023 << 52) - _ROOT_OF_HALF), 52)
    scale = _shift(e, "shl", binary(e, "sub", biased, 1023), 52)
    f = binary(e, "sub", from_bits(e, binary(e, "sub", bits, scale)), 1.0)
    bias = select(e, subnormal, 2.0**52 + 1023 + 54, 2.0**52 + 1023)
    k = binary(e, "sub", from_bits(e, binary(e, "or", biased, 0x433 << 52)), bias)
    s = binary(e, "div", f, binary(e, "add", f, 2.0))
    square = binary(e, "mul", s, s)
    series = _polynomial(e, square, _economised([2 / n for n in range(3, 25, 2)], 7, 0, 0.03))
    rest = _fma(e, s, _fma(e, square, series, negate(e, f)), f)
    result = _fma(e, k, _LOG_TWO[0], _fma(e, k, _LOG_TWO[1], rest))
    edge = select(e, binary(e, "eq", x, 0.0), -math.inf, math.nan)
    result = select(e, binary(e, "eq", x, math.inf), x, result)
    return select(e, binary(e, "gt", x, 0.0), result, edge)


@cache
def _definition(body: Callable[..., Scalar], width: int, *types: str) -> str:
    e = Emitter()
    arguments = [Value(type, f"%argument{i}", width=width) for i, type in enumerate(types)]
    result = e.typed(body(e, *arguments))
    start = (
        f"{widened(FLOAT, width)} @{body.__name__}.{width}({', '.join(map(e.typed, arguments))})"
    )
    lines = [f"define internal {start} alwaysinline {{", *e.instructions(), f"ret {result}", "}"]
    return "\n".join(lines)


def _apply(body: Callable[..., Scalar], e: Emitter, *operands: Scalar) -> Value:
    """Call a function that the module holds once for each width."""
    width, types = width_of(*operands), list(map(type_of, operands))
    e.define(_definition(body, width, *types))
    arguments = ", ".join(f"{type} {{}}" for type in types)
    return e.op(FLOAT, f"call double @{body.__name__}.{width}({arguments})", *operands)


@cache
def _within_reach(width: int) -> str:
    e, text = Emitter(), widened(_WITHIN_REACH, width)
    words = {"WIDTH": str(width), "LIMIT": e.text(e.spread(2.0**48, width)), "BITS": f"i{width}"}
    words |= {"FLAG": BOOL, "WEIGHTS": "i32 1, i32 1000000"}
    # If the rare call saves the registers itself, the code around it can keep its values in them.
    # Unless it returns a whole AVX register, LLVM ends it by clearing the upper halves of all.
    words["SAVING"] = '"no_caller_saved_registers"' if width in (4, 8) else ""
    return reduce(lambda text, word: text.replace(*word), words.items(), text)


def sine(e: Emitter, x: Scalar, quarter_turns: int) -> Value:
    """sin(x + quarter_turns·π/2)."""
    e.define(_within_reach(width_of(x)))
    x = e.op(FLOAT, f"call double @within_reach.{width_of(x)}(double {{}})", x)
    return _apply(_sine, e, x, quarter_turns)


exp, expm1, tanh, log, log1p = (partial(_apply, f) for f in (_exp, _expm1, _tanh, _log, _log1p))
