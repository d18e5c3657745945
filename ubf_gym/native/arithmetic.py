"""JAX's elementwise primitives on scalars.

Nothing is simplified in a way that could hide a NaN: `0 * x` stays, and min and max propagate it.
Integer and Boolean constants are folded here, so that most indices are known at compile time.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

from ubf_gym.native.elementary import exp, sine
from ubf_gym.native.emitter import BOOL, FLOAT, INT, Emitter, Scalar, Unsupported, Value, type_of

_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil"}
_C_LIBRARY = {
    *("exp2", "expm1", "log", "log1p", "pow", "cbrt", "erf", "erfc"),
    *("tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
}
# name: (on floats, on integers and Booleans, on Python constants)
_BINARY: dict[str, tuple[str, str, Callable[[Any, Any], Any]]] = {
    "add": ("fadd", "add", operator.add),
    "add_any": ("fadd", "add", operator.add),
    "sub": ("fsub", "sub", operator.sub),
    "mul": ("fmul", "mul", operator.mul),
    "div": ("fdiv", "", operator.truediv),
    "rem": ("frem", "", operator.mod),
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


def binary(e: Emitter, name: str, a: Scalar, b: Scalar) -> Scalar:
    on_floats, on_integers, on_constants = _BINARY[name]
    type = type_of(a)
    if type == BOOL and name in ("lt", "le", "gt", "ge"):
        return binary(e, name, convert(e, a, INT), convert(e, b, INT))
    if type != FLOAT and not on_integers:
        return _divide_integers(e, name, a, b)
    if type != FLOAT and not isinstance(a, Value) and not isinstance(b, Value):
        return on_constants(a, b)
    instruction = on_floats if type == FLOAT else on_integers
    return e.op(BOOL if "cmp" in instruction else type, f"{instruction} {type} {{}}, {{}}", a, b)


def _divide_integers(e: Emitter, name: str, a: Scalar, b: Scalar) -> Scalar:
    # The processor traps on these two divisors; XLA defines the results used here.
    by_zero, by_minus_one = binary(e, "eq", b, 0), binary(e, "eq", b, -1)
    divisor = select(e, binary(e, "or", by_zero, by_minus_one), 1, b)
    result: Scalar = e.op(INT, f"s{name} i64 {{}}, {{}}", a, divisor)
    if name == "rem":
        return select(e, by_zero, a, result)
    return select(e, by_zero, -1, select(e, by_minus_one, binary(e, "sub", 0, a), result))


def select(e: Emitter, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if not isinstance(condition, Value):
        return yes if condition else no
    type = type_of(yes)
    return e.op(type, f"select i1 {{}}, {type} {{}}, {type} {{}}", condition, yes, no)


def extreme(e: Emitter, beats: str, a: Scalar, b: Scalar) -> Scalar:
    """The minimum (`beats` is "lt") or maximum ("gt"), NaN if either operand is."""
    first, second = (a, b) if isinstance(b, Value) else (b, a)  # LLVM drops a constant's NaN test
    result = select(e, binary(e, beats, first, second), first, second)
    if type_of(a) != FLOAT:
        return result
    return select(e, binary(e, "ne", first, first), first, result)


def clamp(e: Emitter, low: Scalar, a: Scalar, high: Scalar) -> Scalar:
    return extreme(e, "lt", extreme(e, "gt", a, low), high)


def convert(e: Emitter, a: Scalar, type: str) -> Scalar:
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


def narrow(e: Emitter, a: Scalar, dtype: Any) -> Scalar:
    """Round or wrap a result to a 32-bit dtype."""
    if dtype == "float32":
        single = e.op("float", "fptrunc double {} to float", a)
        return e.op(FLOAT, "fpext float {} to double", single)
    if not isinstance(a, Value):
        return (a + 2**31) % 2**32 - 2**31
    return e.op(INT, "sext i32 {} to i64", e.op("i32", "trunc i64 {} to i32", a))


def _like(a: Scalar, number: int) -> Scalar:
    return float(number) if type_of(a) == FLOAT else number


def _negate(e: Emitter, a: Scalar) -> Scalar:
    return e.op(FLOAT, "fneg double {}", a) if type_of(a) == FLOAT else binary(e, "sub", 0, a)


def _sign(e: Emitter, a: Scalar) -> Scalar:
    below = select(e, binary(e, "lt", a, _like(a, 0)), _like(a, -1), a)
    return select(e, binary(e, "gt", a, _like(a, 0)), _like(a, 1), below)


def _integer_power(e: Emitter, a: Scalar, exponent: int) -> Scalar:
    if exponent < 0:
        return binary(e, "div", 1.0, _integer_power(e, a, -exponent))
    if exponent < 2:
        return a if exponent else _like(a, 1)
    half = _integer_power(e, binary(e, "mul", a, a), exponent // 2)
    return binary(e, "mul", a, half) if exponent % 2 else half


def _select_case(e: Emitter, which: Scalar, *cases: Scalar) -> Scalar:
    if type_of(which) == BOOL:
        return select(e, which, cases[-1], cases[0])
    return reduce(
        lambda chosen, index: select(e, binary(e, "eq", which, index), cases[index], chosen),
        range(1, len(cases)),
        cases[0],
    )


_COMPOSITE: dict[str, Callable[..., Scalar]] = {
    "sin": lambda e, a: sine(e, a, quarter_turns=0),
    "cos": lambda e, a: sine(e, a, quarter_turns=1),
    "exp": exp,
    "neg": _negate,
    "sign": _sign,
    "clamp": clamp,
    "select_n": _select_case,
    "min": lambda e, a, b: extreme(e, "lt", a, b),
    "max": lambda e, a, b: extreme(e, "gt", a, b),
    "not": lambda e, a: binary(e, "xor", a, True if type_of(a) == BOOL else -1),
    "square": lambda e, a: binary(e, "mul", a, a),
    "one_minus_square": lambda e, a: binary(
        e, "mul", binary(e, "add", 1.0, a), binary(e, "sub", 1.0, a)
    ),
    "rsqrt": lambda e, a: binary(e, "div", 1.0, e.call("llvm.sqrt.f64", a)),
    "is_finite": lambda e, a: binary(e, "lt", e.call("llvm.fabs.f64", a), float("inf")),
    "logistic": lambda e, a: binary(e, "div", 1.0, binary(e, "add", 1.0, exp(e, _negate(e, a)))),
}


def elementwise(e: Emitter, name: str, params: dict[str, Any], type: str) -> Callable[..., Scalar]:
    """The scalar form of a primitive whose result has the given machine type."""
    if name in _BINARY:
        return lambda a, b: binary(e, name, a, b)
    if name in _COMPOSITE:
        return lambda *operands: _COMPOSITE[name](e, *operands)
    if name == "abs" and type == INT:
        return lambda a: extreme(e, "gt", a, _negate(e, a))
    if name in _INTRINSICS:
        return lambda a: e.call(f"llvm.{_INTRINSICS[name]}.f64", a)
    if name in _C_LIBRARY:
        return lambda *operands: e.call(name, *(convert(e, a, FLOAT) for a in operands))
    if name == "integer_pow":
        return lambda a: _integer_power(e, a, params["y"])
    if name == "convert_element_type":
        return lambda a: convert(e, a, type)
    if name == "round":
        intrinsic = "roundeven" if params["rounding_method"] else "round"
        return lambda a: e.call(f"llvm.{intrinsic}.f64", a)
    raise Unsupported(f"the primitive '{name}'")
