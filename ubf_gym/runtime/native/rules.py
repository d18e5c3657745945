"""Everything that the native back end understands, in one table.

A rule lists the dtypes and the parameters that it was written for. `admit` declines the rest, so a
parameter that a later JAX adds cannot change a result unnoticed.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ubf_gym.runtime.native import (
    callbacks,
    control,
    elementary,
    indexing,
    lanes,
    linalg,
    moves,
    products,
    sorting,
    subroutines,
)
from ubf_gym.runtime.native import elementwise as scalar
from ubf_gym.runtime.native.arithmetic import cast, clamp, divide, maximum, minimum, remainder
from ubf_gym.runtime.native.elementwise import Each, Fold, OnScalars
from ubf_gym.runtime.native.emitter import MAX_TABLE, Unsupported
from ubf_gym.runtime.native.operation import Emit, Operation, batched
from ubf_gym.runtime.native.reductions import Reduction, cumulative, position_of
from ubf_gym.runtime.native.scalars import BOOL, Scalar, type_of

Dtypes = frozenset[np.dtype]
FLOATS = frozenset(map(np.dtype, ["f4", "f8"]))
INTEGERS = frozenset(map(np.dtype, ["i1", "i2", "i4", "i8", "u1", "u2", "u4"]))
NUMBERS = FLOATS | INTEGERS
BITS = INTEGERS | {np.dtype(bool)}
DTYPES = FLOATS | BITS


class Rule(NamedTuple):
    """How to emit a primitive, and for which dtypes."""

    emit: Emit
    dtypes: Dtypes
    params: str = ""
    """The parameters that it handles, or that have no bearing on the values."""
    tables: int | None = 0
    """How many leading operands it only looks into. With None, it sees to their sizes itself."""


def _is_understood(name: str, value: object) -> bool:
    """Most parameters are, with any value. These are the others."""
    parts, modes = value if isinstance(value, tuple | list) else (value,), lax.GatherScatterMode
    match name:
        case "accuracy":
            return value in (None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)
        case "precision":  # a CPU ignores these, but not a `DotAlgorithm`
            return all(part is None or isinstance(part, lax.Precision) for part in parts)
        case "mode":
            return value in (modes.CLIP, modes.FILL_OR_DROP, modes.PROMISE_IN_BOUNDS)
        case "rounding_method":
            return value in (0, 1)
        case "axes":
            return all(isinstance(axis, int | np.integer) or axis == lanes.AXIS for axis in parts)
        case "out_dtype" | "axis_index_groups" | "update_consts" | "compiler_options_kvs":
            return value is None or not parts
    return True


def _each(function: OnScalars, dtypes: Dtypes, params: str = "", fold: Fold | None = None) -> Rule:
    return Rule(Each(function, fold), dtypes, params, tables=None)


def _plain(
    function: Callable[..., Scalar], dtypes: Dtypes, params: str = "", fold: Fold | None = None
) -> Rule:
    """For `function(*scalars)`."""
    return _each(lambda op, *scalars: function(*scalars), dtypes, params, fold)


def _function(function: Callable[..., Scalar] | str, fold: Fold | None = None) -> Rule:
    """For `function(emitter, *floats)`, or for the name of one in LLVM or the C library."""
    if isinstance(function, str):
        return _each(lambda op, *floats: op.e.call(function, *floats), FLOATS, "accuracy", fold)
    return _each(lambda op, *floats: function(op.e, *floats), FLOATS, "accuracy", fold)


def _passing(emit: Emit, params: str = "") -> Rule:
    """A rule that computes nothing itself, so that size is no concern."""
    return Rule(emit, DTYPES, params, tables=None)


def _moved(function: Callable[..., np.ndarray], param: str) -> Rule:
    """For NumPy's `function(operand, parameter)`."""
    return _passing(lambda op, a: function(a, op.params[param]), param)


def _joined(function: Callable[..., np.ndarray], param: str) -> Rule:
    """For NumPy's `function(operands, parameter)`."""
    return _passing(lambda op, *arrays: function(arrays, op.params[param]), param)


def _cumulative(merge: OnScalars, dtypes: Dtypes) -> Rule:
    return Rule(batched(partial(cumulative, merge), "axis"), dtypes, "axis reverse")


_SUM, _PRODUCT = Reduction(operator.add, 0), Reduction(operator.mul, 1)
_MIN, _MAX = Reduction(minimum, math.inf), Reduction(maximum, -math.inf)
_SHARDING = "sharding", "out_sharding"
"""Any primitive may have these, which mean nothing on one processor."""
_INDEXED = "dimension_numbers indices_are_sorted unique_indices mode"

RULES: dict[str, Rule] = {
    # Arithmetic
    "add": _plain(operator.add, NUMBERS, fold=np.add),
    "add_any": _plain(operator.add, NUMBERS),
    "sub": _plain(operator.sub, NUMBERS, fold=np.subtract),
    "mul": _plain(operator.mul, NUMBERS, "out_dtype", np.multiply),
    "div": _plain(divide, NUMBERS, fold=np.divide),
    "rem": _plain(remainder, NUMBERS),
    "neg": _plain(operator.neg, NUMBERS, fold=np.negative),
    "abs": _plain(abs, NUMBERS, fold=np.abs),
    "sign": _each(scalar.sign, NUMBERS),
    "square": _plain(lambda a: a * a, NUMBERS, fold=np.square),
    "one_minus_square": _each(lambda op, a: op.narrow(1 + a) * op.narrow(1 - a), NUMBERS),
    "integer_pow": _each(scalar.integer_power, NUMBERS, "y"),
    "pow": _each(lambda op, a, b: op.e.call("pow", a, cast(b, op.dtype)), NUMBERS),
    "polynomial": _each(scalar.polynomial, NUMBERS, "unroll"),
    **{n: _function(f"llvm.{n}.f64") for n in ("floor", "ceil")},
    "round": _each(scalar.rounded, FLOATS, "rounding_method"),
    # Elementary functions
    "sin": _function(elementary.sine, np.sin),
    "cos": _function(partial(elementary.sine, quarter_turns=1), np.cos),
    "exp": _function(elementary.exp, np.exp),
    "sqrt": _function("llvm.sqrt.f64", np.sqrt),
    "rsqrt": _function(lambda e, a: divide(1.0, e.call("llvm.sqrt.f64", a))),
    "logistic": _function(lambda e, a: divide(1.0, 1.0 + elementary.exp(e, -a))),
    "log": _function(elementary.log, np.log),
    "tanh": _function(elementary.tanh, np.tanh),
    "expm1": _function(elementary.expm1),
    "log1p": _function(elementary.log1p),
    **{n: _function(n) for n in ("exp2", "log2", "cbrt", "erf", "erfc")},
    **{n: _function(n) for n in ("tan", "asin", "acos", "atan", "atan2")},
    **{n: _function(n) for n in ("sinh", "cosh", "asinh", "acosh", "atanh")},
    # Comparisons and choices
    **{n: _plain(getattr(operator, n), DTYPES) for n in ("eq", "ne", "lt", "le", "gt", "ge")},
    "lt_to": _plain(lambda a, b: sorting.rank(a) < sorting.rank(b), DTYPES),
    "le_to": _plain(lambda a, b: sorting.rank(a) <= sorting.rank(b), DTYPES),
    "is_finite": _plain(lambda a: abs(a) < math.inf, DTYPES),
    "min": _plain(minimum, DTYPES),
    "max": _plain(maximum, DTYPES),
    "clamp": _plain(clamp, DTYPES),
    "select_n": _plain(scalar.chosen, DTYPES),
    # Bits and casts
    **{n: _plain(getattr(operator, f"__{n}__"), BITS) for n in ("and", "or", "xor")},
    "not": _plain(lambda a: a ^ (True if type_of(a) == BOOL else -1), BITS),
    "shift_left": _each(partial(scalar.shift, "shl"), INTEGERS),
    "shift_right_logical": _each(partial(scalar.shift, "lshr"), INTEGERS),
    "shift_right_arithmetic": _each(partial(scalar.shift, "ashr"), INTEGERS),
    "convert_element_type": Rule(scalar.converted, DTYPES, "new_dtype weak_type", tables=None),
    "bitcast_convert_type": Rule(scalar.bit_cast, NUMBERS, "new_dtype"),
    # Moves
    "empty": _passing(Operation.zeros, "shape dtype"),
    "iota": _passing(moves.iota, "shape dtype dimension"),
    "platform_index": _passing(moves.platform_index, "platforms"),
    "broadcast_in_dim": _passing(moves.broadcast, "shape broadcast_dimensions"),
    "reshape": _passing(moves.reshape, "new_sizes dimensions"),
    "squeeze": _passing(moves.unchanged, "dimensions"),
    "transpose": _moved(np.transpose, "permutation"),
    "rev": _moved(np.flip, "dimensions"),
    "tile": _moved(np.tile, "reps"),
    "slice": _passing(moves.cut, "start_indices limit_indices strides"),
    "pad": _passing(moves.pad, "padding_config"),
    "concatenate": _joined(np.concatenate, "dimension"),
    "stack": _joined(np.stack, "axis"),
    "unstack": _passing(moves.split, "axis"),
    "split": _passing(moves.split, "sizes axis"),
    "device_put": _passing(moves.unchanged, "devices srcs copy_semantics"),
    **{n: _passing(moves.unchanged) for n in ("copy", "stop_gradient", "optimization_barrier")},
    # Indexing
    "dynamic_slice": Rule(indexing.dynamic_slice, DTYPES, "slice_sizes", tables=1),
    "dynamic_update_slice": Rule(indexing.dynamic_update, DTYPES),
    "gather": Rule(indexing.gather, DTYPES, f"{_INDEXED} slice_sizes fill_value", tables=1),
    **{
        f"scatter{kind}": Rule(indexing.scatter, DTYPES, f"{_INDEXED} update_jaxpr update_consts")
        for kind in ("", "-add", "-sub", "-mul", "-min", "-max")
    },
    # Reductions
    "reduce_sum": Rule(_SUM, NUMBERS, "axes"),
    "reduce_prod": Rule(_PRODUCT, NUMBERS, "axes"),
    "reduce_min": Rule(_MIN, DTYPES, "axes"),
    "reduce_max": Rule(_MAX, DTYPES, "axes"),
    "reduce_and": Rule(Reduction(operator.and_, -1), BITS, "axes"),
    "reduce_or": Rule(Reduction(operator.or_, 0), BITS, "axes"),
    "reduce_xor": Rule(Reduction(operator.xor, 0), BITS, "axes"),
    "argmin": Rule(partial(position_of, operator.lt), DTYPES, "axes index_dtype"),
    "argmax": Rule(partial(position_of, operator.gt), DTYPES, "axes index_dtype"),
    "cumsum": _cumulative(_SUM.merge, NUMBERS),
    "cumprod": _cumulative(_PRODUCT.merge, NUMBERS),
    "cummin": _cumulative(_MIN.merge, NUMBERS),
    "cummax": _cumulative(_MAX.merge, NUMBERS),
    "cumlogsumexp": _cumulative(scalar.log_add_exp, FLOATS),
    "sort": Rule(
        lanes.one_by_one(batched(sorting.sort, "dimension")), DTYPES, "dimension is_stable num_keys"
    ),
    "top_k": Rule(lanes.one_by_one(batched(sorting.top_k, "axis")), DTYPES, "k axis is_stable"),
    # Linear algebra
    "dot_general": Rule(
        products.dot, DTYPES, "dimension_numbers preferred_element_type precision", tables=None
    ),
    "lu": Rule(batched(linalg.lu, 2), FLOATS | {np.dtype("i4")}),
    "lu_pivots_to_permutation": Rule(batched(linalg.permutation, 1), INTEGERS, "permutation_size"),
    "cholesky": Rule(batched(linalg.cholesky, 2), FLOATS),
    "triangular_solve": Rule(
        batched(linalg.triangular_solve, 2),
        FLOATS,
        "left_side lower transpose_a conjugate_a unit_diagonal",
    ),
    "custom_linear_solve": _passing(linalg.linear_solve, "const_lengths jaxprs"),
    # Calls and control flow
    "jit": _passing(
        subroutines.jit,
        "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
        "in_shardings out_shardings in_layouts out_layouts",
    ),
    "remat2": _passing(control.call, "jaxpr prevent_cse differentiated policy"),
    "closed_call": _passing(control.call, "call_jaxpr name"),
    "eval_jaxpr": _passing(control.call, "call_jaxpr"),
    "custom_jvp_call": _passing(control.call, "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
    "custom_vjp_call": _passing(
        control.call, "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"
    ),
    "call_hi_primitive": _passing(control.expanded, "_prim"),
    "host_call": _passing(lanes.one_by_one(callbacks.host_call), "host size"),
    "cond": _passing(control.cond, "branches branches_platforms"),
    "while": _passing(control.while_loop, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "scan": _passing(
        control.scan, "jaxpr length reverse unroll linear num_consts num_carry ft_in ft_out"
    ),
    # Lanes
    "side_by_side": _passing(lanes.side_by_side, "jaxpr shared x64"),
    "pmax": Rule(partial(lanes.across, _MAX), DTYPES, "axes axis_index_groups"),
    "psum": Rule(partial(lanes.across, _SUM), NUMBERS, "axes axis_index_groups"),
}


def admit(eqn: JaxprEqn, op: Operation) -> Rule:
    """The rule for an equation, if it understands all of it."""
    name = eqn.primitive.name
    if lanes.has_side_effects(eqn):
        raise Unsupported("a side effect, such as printing or a callback")
    if (rule := RULES.get(name)) is None:
        raise Unsupported(f"the primitive '{name}'")
    for key, value in op.params.items():
        if key not in _SHARDING and not (key in rule.params.split() and _is_understood(key, value)):
            raise Unsupported(f"the primitive '{name}' with {key}={value!r:.80}")
    for aval in (*op.inputs, *op.outputs):
        if aval.dtype not in rule.dtypes:
            raise Unsupported(f"the primitive '{name}' on the data type {aval.dtype}")
        if (size := math.prod(aval.shape)) > MAX_TABLE:
            raise Unsupported(f"an array of {size:,} elements")
    if rule.tables is not None:
        op.require_short(rule.tables)
    return rule
