"""Interval arithmetic on a traced function: a true lower bound over a box of arguments."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var


class Interval(NamedTuple):
    """Of Booleans, `low` is "surely" and `high` is "possibly"."""

    low: Array
    high: Array


class NoBound(Exception):
    """The function uses an operation that has no rule here."""


Value = Interval | Array
Apply = Callable[..., Array]

RISING = frozenset(
    """add add_any max min and or clamp reduce_max reduce_min reduce_sum reduce_and reduce_or cumsum
    exp exp2 expm1 log log1p tanh logistic atan sinh asinh cbrt erf floor ceil round sign
    slice squeeze reshape concatenate broadcast_in_dim transpose rev pad split stack unstack copy
    stop_gradient gather dynamic_slice dynamic_update_slice scatter scatter-add""".split()  # noqa: SIM905
)
"""Operations that never fall when an operand rises. Indices are integers, which have no width."""
CALLS = frozenset(["jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"])


def lowest(
    function: Callable[..., Array],
    centers: Sequence[Array],
    radii: Sequence[np.ndarray],
    times: Array | float = 1.0,
) -> Array:
    """At most `function(*arguments)` for all arguments within `times · radii` of `centers`.

    It is the exact minimum if the function uses each component once, as distances and norms do.
    """
    traced = jax.make_jaxpr(function)(*centers)
    pairs = zip(centers, radii, strict=True)
    boxes = [Interval(c - times * r, c + times * r) if r.any() else c for c, r in pairs]
    return _wide(_run(traced, boxes, dict(zip(map(id, boxes), radii, strict=True)))[0]).low


def _wide(value: Value) -> Interval:
    return value if isinstance(value, Interval) else Interval(value, value)


def _run(traced: Any, arguments: list[Value], seen: dict[object, Any]) -> list[Value]:
    """`seen` holds the arguments' radii, and each result, so that x[2:] @ x[2:] is a square."""
    jaxpr, constants = (traced.jaxpr, traced.consts) if hasattr(traced, "consts") else (traced, [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Var | Literal) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands, name = list(map(read, eqn.invars)), eqn.primitive.name
        if name in CALLS:
            results = _run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, seen)
        elif not any(isinstance(operand, Interval) for operand in operands):
            results = _apply(eqn, *operands)
        elif name == "slice" and _has_no_width(seen.get(id(operands[0])), eqn):
            results = _apply(eqn, operands[0].low)
        else:
            key = name, repr(eqn.params), *map(id, operands)
            if key not in seen:
                seen[key] = _bound(eqn, operands), operands  # which keeps their ids in use
            results = seen[key][0]
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _has_no_width(radius: np.ndarray | None, cut: JaxprEqn) -> bool:
    start, stop = cut.params["start_indices"], cut.params["limit_indices"]
    return radius is not None and not radius[start[0] : stop[0]].any()


def _apply(eqn: JaxprEqn, *operands: Array) -> list[Any]:
    result = eqn.primitive.bind(*operands, **eqn.params)
    return result if eqn.primitive.multiple_results else [result]


def _bound(eqn: JaxprEqn, operands: list[Value]) -> list[Interval]:
    name, apply = eqn.primitive.name, partial(_apply, eqn)
    is_cast = name == "convert_element_type" and eqn.params["new_dtype"].kind == "f"
    if name in RISING or is_cast:
        lows, highs = zip(*map(_wide, operands), strict=True)
        return list(map(Interval, apply(*lows), apply(*highs)))
    if name not in RULES:
        raise NoBound(name)
    return [RULES[name](lambda *given: apply(*given)[0], *operands, **eqn.params)]


def _hull(*candidates: Array) -> Interval:
    return Interval(reduce(jnp.minimum, candidates), reduce(jnp.maximum, candidates))


def _magnitude(a: Interval) -> Interval:
    return Interval(jnp.maximum(jnp.maximum(a.low, -a.high), 0.0), jnp.maximum(-a.low, a.high))


def _falling(apply: Apply, a: Interval, **_: object) -> Interval:
    return Interval(apply(a.high), apply(a.low))


def _even(apply: Apply, a: Interval, **_: object) -> Interval:
    return Interval(*map(apply, _magnitude(a)))


def _root(apply: Apply, a: Interval, **_: object) -> Interval:
    """Overestimates can reach below 0 where no true value does."""
    return Interval(apply(jnp.maximum(a.low, 0.0)), apply(a.high))


def _difference(apply: Apply, a: Value, b: Value, **_: object) -> Interval:
    """Also a > b and a ≥ b, which rise and fall with their operands as a − b does."""
    a, b = _wide(a), _wide(b)
    return Interval(apply(a.low, b.high), apply(a.high, b.low))


def _less(apply: Apply, a: Value, b: Value, **_: object) -> Interval:
    return Interval(*_difference(apply, a, b)[::-1])


def _corners(apply: Apply, a: Value, b: Value) -> Interval:
    one, two = ([*v] if isinstance(v, Interval) else [v] for v in (a, b))
    return _hull(*(apply(p, q) for p in one for q in two))


def _product(apply: Apply, a: Value, b: Value, **_: object) -> Interval:
    return _even(lambda v: apply(v, v), _wide(a)) if a is b else _corners(apply, a, b)


def _unless(pole: Array, found: Interval) -> Interval:
    return Interval(jnp.where(pole, -jnp.inf, found.low), jnp.where(pole, jnp.inf, found.high))


def _quotient(apply: Apply, a: Value, b: Value, **_: object) -> Interval:
    found = _corners(apply, a, b)
    return _unless(_magnitude(b).low == 0, found) if isinstance(b, Interval) else found


def _power(apply: Apply, a: Interval, y: int) -> Interval:
    found = _hull(*map(apply, a if y % 2 else _magnitude(a)))
    return _unless(_magnitude(a).low == 0, found) if y < 0 else found


def _wave(crest: float, apply: Apply, a: Interval, **_: object) -> Interval:
    def passes(phase: float) -> Array:
        return jnp.ceil((a.low - phase) / (2 * np.pi)) <= (a.high - phase) / (2 * np.pi)

    low, high = _hull(*map(apply, a))
    return Interval(jnp.where(passes(crest + np.pi), -1, low), jnp.where(passes(crest), 1, high))


def _dot(
    apply: Apply, a: Value, b: Value, dimension_numbers: Sequence[object], **_: object
) -> Interval:
    if a is b and np.ndim(_wide(a).low) == 1 and dimension_numbers[0] == ((0,), (0,)):
        return _even(lambda v: apply(v, v), _wide(a))
    (p, dp), (q, dq) = (((v.low + v.high) / 2, (v.high - v.low) / 2) for v in map(_wide, (a, b)))
    center, width = apply(p, q), apply(jnp.abs(p), dq) + apply(dp, jnp.abs(q) + dq)
    return Interval(center - width, center + width)


def _select(apply: Apply, which: Value, *cases: Value) -> Interval:
    lows, highs = zip(*map(_wide, cases), strict=True)
    return _hull(*(apply(one, *ends) for one in _wide(which) for ends in (lows, highs)))


RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(["neg", "not"], _falling),
    **dict.fromkeys(["abs", "square", "cosh"], _even),
    **dict.fromkeys(["sub", "gt", "ge"], _difference),
    **dict.fromkeys(["lt", "le"], _less),
    "sqrt": _root,
    "mul": _product,
    "div": _quotient,
    "integer_pow": _power,
    "sin": partial(_wave, np.pi / 2),
    "cos": partial(_wave, 0.0),
    "dot_general": _dot,
    "select_n": _select,
}
