"""The commonest elementary functions, inline, and the same for vectors as for scalars.

Calls to the C library would cost most of a rigid body's step. Inline, the sine and cosine of one
angle share their work, and several arguments go through the vector units at once. Each function
reduces its argument and sums a series, with an error near 2e-16.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import zip_longest

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ubf_gym.runtime.native.arithmetic import bits_of, clamp, divide, from_bits, minimum
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.memory import allocate
from ubf_gym.runtime.native.scalars import (
    BOOL,
    FLOAT,
    Index,
    Scalar,
    Value,
    binary,
    select,
    width_of,
)

# Each as the sum of two doubles.
_HALF_PI = math.pi / 2, 6.123233995736766e-17
_LOG_TWO = math.log(2), 2.3190468138462996e-17
_ROUNDER = 1.5 * 2.0**52
"""Adding this rounds to a whole number, which is left in the lowest bits."""
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD
"""The bits of √½."""


def _apply(
    body: Callable[..., Scalar], e: Emitter, *operands: Scalar, traits: str = "alwaysinline"
) -> Value:
    """Call a function that the module holds once for each width."""
    define = partial(e.function, lambda *given: [body(e, *given)], operands, traits)
    return e.once((body, width_of(*operands)), define)(*operands)[0]


def _fma(e: Emitter, a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    return e.call("llvm.fma.f64", a, b, c)


def _polynomial(e: Emitter, x: Scalar, coefficients: Sequence[Scalar]) -> Scalar:
    """By Estrin's scheme, whose terms do not wait for each other."""
    pairs = zip_longest(coefficients[::2], coefficients[1::2])
    merged = [low if high is None else _fma(e, high, x, low) for low, high in pairs]
    return _polynomial(e, x * x, merged) if len(merged) > 1 else merged[0]


@cache
def _economised(series: tuple[float, ...], count: int, low: float, high: float) -> list[float]:
    """Fewer terms that are as good on an interval: Chebyshev polynomials cancel the last ones."""
    terms = np.array(series)
    while len(terms) > count:
        wave = Chebyshev.basis(len(terms) - 1, [low, high]).convert(kind=Polynomial).coef
        terms = (terms - terms[-1] / wave[-1] * wave)[:-1]
    return terms.tolist()


def _circular_terms(first: int, count: int) -> list[float]:
    """The terms of the sine or cosine from the power `first` on, in the square of an angle."""
    series = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(first, 20, 2))
    return _economised(series, count, 0, 0.82**2)


def _divide(e: Emitter, x: Scalar, period: tuple[float, float]) -> tuple[Index, Scalar]:
    """The nearest whole number of periods, right in its lowest 32 bits, and the remainder."""
    shifted = _fma(e, x, 1 / period[0], _ROUNDER)
    whole = shifted - _ROUNDER
    return bits_of(shifted), _fma(e, whole, -period[1], _fma(e, whole, -period[0], x))


def _wrapped(e: Emitter, x: Value) -> Scalar:
    return e.call("llvm.atan2.f64", e.call("llvm.sin.f64", x), e.call("llvm.cos.f64", x))


def _within_reach(e: Emitter, x: Value) -> Scalar:
    """Two doubles of π cannot reduce an angle beyond 2⁴⁸, so the C library brings it into ±π."""
    # If the rare call saves the registers itself, the code around it can keep its values in them.
    # Unless it returns a whole AVX register, LLVM ends it by clearing the upper halves of all.
    traits = "cold noinline" + ' "no_caller_saved_registers"' * (x.width in (4, 8))
    angle, far = allocate(e, FLOAT, 1, x.width), abs(x) > 2.0**48
    angle.store(x)
    rarely = "call i1 @llvm.expect.with.probability.i1(i1 {}, i1 1, double {})"
    with e.only_if(e.op(BOOL, rarely, e.any(far), 1e-6)):
        angle.store(select(far, _apply(_wrapped, e, x, traits=traits), x))
    return angle.load()


def _sine(e: Emitter, x: Value, quarter_turns: Value) -> Scalar:
    turns, angle = _divide(e, x, _HALF_PI)
    square = angle * angle
    odd, even = (_polynomial(e, square, _circular_terms(*terms)) for terms in ((3, 6), (2, 7)))
    sin, cos = _fma(e, angle * square, odd, angle), _fma(e, square, even, 1.0)
    sin = e.call("llvm.copysign.f64", sin, angle)  # of -0
    quadrant = turns + quarter_turns
    value = select(e.op(BOOL, "trunc i64 {} to i1", quadrant), cos, sin)
    sign = (quadrant & 2) << 62
    return from_bits(bits_of(value) ^ sign)


def _small_expm1(e: Emitter, x: Scalar) -> Scalar:
    terms = _economised(tuple(1 / math.factorial(k) for k in range(2, 15)), 10, -0.35, 0.35)
    return _fma(e, x * x, _polynomial(e, x, terms), x)


def _power_of_two(exponent: Index) -> Scalar:
    """Only the low bits of the exponent count."""
    return from_bits((exponent + 1023) << 52)


def _exp(e: Emitter, x: Value) -> Scalar:
    doublings, remainder = _divide(e, clamp(-750.0, x, 750.0), _LOG_TWO)
    result = _small_expm1(e, remainder) + 1.0
    half = binary("", "lshr", doublings, 1)  # one factor could not reach overflow and underflow
    rest = doublings - half
    return result * _power_of_two(half) * _power_of_two(rest)


def _half_expm1(e: Emitter, x: Scalar) -> Scalar:
    """For x from -40 to 710, where the whole of it could overflow too early."""
    doublings, remainder = _divide(e, x, _LOG_TWO)
    scale = _power_of_two(doublings - 1)
    return _fma(e, scale, _small_expm1(e, remainder), scale - 0.5)


def _expm1(e: Emitter, x: Value) -> Scalar:
    result = _half_expm1(e, clamp(-40.0, x, 710.0)) * 2.0
    return select(abs(x) < 2.0**-60, x, result)


def _tanh(e: Emitter, x: Value) -> Scalar:
    half = _half_expm1(e, minimum(abs(x), 20.0) * 2.0)
    return e.call("llvm.copysign.f64", divide(half, half + 1.0), x)


def _log1p(e: Emitter, x: Value) -> Scalar:
    """The logarithm of the rounded sum, and to first order what the rounding lost."""
    total = x + 1.0
    lost = divide(x - (total - 1.0), total)
    return e.call("llvm.copysign.f64", _log(e, total) + select(lost == lost, lost, 0.0), x)


def _log(e: Emitter, x: Value) -> Scalar:
    """With x = 2ᵏ·(1 + f) and s = f / (2 + f), log(1 + f) = 2·atanh(s) = f - s·(f - ⅔s² - …)."""
    subnormal = x < 2.0**-1022
    bits = bits_of(select(subnormal, x * 2.0**54, x))
    biased = binary("", "lshr", bits + ((1023 << 52) - _ROOT_OF_HALF), 52)
    f = from_bits(bits - ((biased - 1023) << 52)) - 1.0
    bias = select(subnormal, 2.0**52 + 1023 + 54, 2.0**52 + 1023)
    k = from_bits(biased | 0x433 << 52) - bias
    s = divide(f, f + 2.0)
    series = _polynomial(e, s * s, _economised(tuple(2 / n for n in range(3, 25, 2)), 7, 0, 0.03))
    rest = _fma(e, s, _fma(e, s * s, series, -f), f)
    result = _fma(e, k, _LOG_TWO[0], _fma(e, k, _LOG_TWO[1], rest))
    edge = select(x == 0, -math.inf, math.nan)
    result = select(x == math.inf, x, result)
    return select(x > 0, result, edge)


def sine(e: Emitter, x: Scalar, quarter_turns: int = 0) -> Value:
    """sin(x + quarter_turns·π/2)."""
    return _apply(_sine, e, _apply(_within_reach, e, x), quarter_turns)


exp, expm1, tanh, log, log1p = (partial(_apply, f) for f in (_exp, _expm1, _tanh, _log, _log1p))
