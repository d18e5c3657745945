"""Everything that the native back end understands, in one table.

A rule lists the dtypes and the parameters that it was written for. `admit` declines the rest, so a
parameter that a later JAX adds cannot change a result unnoticed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from ubf_gym.runtime.native import (
    callbacks,
    control,
    dense,
    elementary,
    indexing,
    lanes,
    linalg,
    moves,
    products,
    reductions,
    sorting,
    subroutines,
    wide,
)
from ubf_gym.runtime.native import elementwise as scalar
from ubf_gym.runtime.native.arithmetic import binary, clamp, extreme, magnitude, negate
from ubf_gym.runtime.native.constants import Fold
from ubf_gym.runtime.native.elementwise import Each, library, plain
from ubf_gym.runtime.native.emitter import MAX_TABLE, Unsupported
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.reductions import cumulative, merging, reduction
from ubf_gym.runtime.native.scalars import Array

FLOATS = frozenset(map(np.dtype, ["f4", "f8"]))
INTEGERS = frozenset(map(np.dtype, ["i1", "i2", "i4", "i8", "u1", "u2", "u4"]))
NUMBERS = FLOATS | INTEGERS
BITS = INTEGERS | {np.dtype(bool)}
DTYPES = FLOATS | BITS

Check = Callable[[Any], bool]
Parameters = Mapping[str, Check]


class Rule(NamedTuple):
    """How to emit a primitive, and for which dtypes and values of its parameters."""

    emit: Emit
    dtypes: frozenset[np.dtype]
    params: Parameters = MappingProxyType({})
    tables: int | None = 0
    """How many leading operands it only looks into. With None, no array's size is a concern."""
    fold: Fold | None = None
    """What takes its place on large tables of constants."""


def _any(names: str) -> dict[str, Check]:
    """Parameters that the rule handles in full, or that have no bearing on the values."""
    return dict.fromkeys(names.split(), lambda _: True)


def _one_of(*values: object) -> Check:
    return lambda value: value in values


def _is_plain_precision(value: object) -> bool:
    """A CPU ignores these, but not a `DotAlgorithm`."""
    parts = value if isinstance(value, tuple) else (value,)
    return all(part is None or isinstance(part, lax.Precision) for part in parts)


_MODES = lax.GatherScatterMode
_SHARDING = _any("sharding out_sharding")
_ACCURACY = {"accuracy": _one_of(None, lax.AccuracyMode.DEFAULT, lax.AccuracyMode.HIGHEST)}
_AXES = _any("axes out_sharding")
_ALONG = _any("axis reverse")
_INDEXED = _any("dimension_numbers indices_are_sorted unique_indices out_sharding") | {
    "mode": _one_of(_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS)
}
_SCATTERED = _INDEXED | _any("update_jaxpr") | {"update_consts": lambda consts: not consts}
_ACROSS = {
    "axes": lambda axes: all(isinstance(axis, int) or axis == lanes.AXIS for axis in axes),
    "axis_index_groups": _one_of(None),
}
_JIT = _any(
    "jaxpr name inline keep_unused donated_invars ctx_mesh "
    "in_shardings out_shardings in_layouts out_layouts"
) | {"compiler_options_kvs": _one_of(())}


def _function(emit: Emit, fold: Fold | None = None) -> Rule:
    return Rule(emit, FLOATS, _ACCURACY, fold=fold)


def _passing(emit: Emit, params: Parameters) -> Rule:
    """A rule that computes nothing itself, so that size is no concern."""
    return Rule(emit, DTYPES, params, tables=None)


RULES: dict[str, Rule] = {
    # Arithmetic
    "add": Rule(plain(binary, "add"), NUMBERS, fold=np.add),
    "add_any": Rule(plain(binary, "add"), NUMBERS),
    "sub": Rule(plain(binary, "sub"), NUMBERS, fold=np.subtract),
    "mul": Rule(plain(binary, "mul"), NUMBERS, {"out_dtype": _one_of(None)}, fold=np.multiply),
    "div": Rule(plain(binary, "div"), NUMBERS, fold=np.divide),
    "rem": Rule(plain(binary, "rem"), NUMBERS),
    "neg": Rule(plain(negate), NUMBERS, fold=np.negative),
    "abs": Rule(plain(magnitude), NUMBERS, fold=np.abs),
    "sign": Rule(Each(scalar.sign), NUMBERS),
    "square": Rule(Each(scalar.square), NUMBERS, fold=np.square),
    "one_minus_square": Rule(Each(scalar.one_minus_square), NUMBERS),
    "integer_pow": Rule(Each(scalar.integer_power), NUMBERS, _any("y")),
    "pow": Rule(Each(scalar.power), NUMBERS),
    "polynomial": Rule(Each(scalar.polynomial), NUMBERS, _any("unroll")),
    "floor": Rule(library("llvm.floor.f64"), FLOATS),
    "ceil": Rule(library("llvm.ceil.f64"), FLOATS),
    "round": Rule(Each(scalar.rounded), FLOATS, {"rounding_method": _one_of(0, 1)}),
    # Elementary functions
    "sin": _function(Each(lambda op, a: elementary.sine(op.e, a, quarter_turns=0)), np.sin),
    "cos": _function(Each(lambda op, a: elementary.sine(op.e, a, quarter_turns=1)), np.cos),
    "exp": _function(plain(elementary.exp), np.exp),
    "sqrt": _function(library("llvm.sqrt.f64"), np.sqrt),
    "rsqrt": _function(Each(scalar.reciprocal_root)),
    "logistic": _function(Each(scalar.logistic)),
    "log": _function(plain(elementary.log), np.log),
    "tanh": _function(plain(elementary.tanh), np.tanh),
    "expm1": _function(plain(elementary.expm1)),
    "log1p": _function(plain(elementary.log1p)),
    **{n: _function(library(n)) for n in ("exp2", "log2", "cbrt", "erf", "erfc")},
    **{n: _function(library(n)) for n in ("tan", "asin", "acos", "atan", "atan2")},
    **{n: _function(library(n)) for n in ("sinh", "cosh", "asinh", "acosh", "atanh")},
    # Comparisons and choices
    **{n: Rule(plain(binary, n), DTYPES) for n in ("eq", "ne", "lt", "le", "gt", "ge")},
    "lt_to": Rule(sorting.in_total_order("lt"), DTYPES),
    "le_to": Rule(sorting.in_total_order("le"), DTYPES),
    "is_finite": Rule(Each(scalar.is_finite), DTYPES),
    "min": Rule(plain(extreme, "lt"), DTYPES),
    "max": Rule(plain(extreme, "gt"), DTYPES),
    "clamp": Rule(plain(clamp), DTYPES),
    "select_n": Rule(Each(scalar.chosen), DTYPES),
    # Bits and casts
    **{n: Rule(plain(binary, n), BITS) for n in ("and", "or", "xor")},
    "not": Rule(Each(scalar.inverted), BITS),
    "shift_left": Rule(scalar.shift("shl"), INTEGERS),
    "shift_right_logical": Rule(scalar.shift("lshr"), INTEGERS),
    "shift_right_arithmetic": Rule(scalar.shift("ashr"), INTEGERS),
    "convert_element_type": Rule(
        Each(scalar.converted), DTYPES, _any("new_dtype weak_type") | _SHARDING, fold=np.asarray
    ),
    "bitcast_convert_type": Rule(scalar.bit_cast, NUMBERS, _any("new_dtype")),
    # Moves
    "empty": _passing(moves.empty, _any("shape dtype") | _SHARDING),
    "iota": _passing(moves.iota, _any("shape dtype dimension") | _SHARDING),
    "platform_index": _passing(moves.platform_index, _any("platforms")),
    "broadcast_in_dim": _passing(moves.broadcast, _any("shape broadcast_dimensions") | _SHARDING),
    "reshape": _passing(moves.reshape, _any("new_sizes dimensions") | _SHARDING),
    "squeeze": _passing(moves.squeeze, _any("dimensions")),
    "transpose": _passing(moves.transpose, _any("permutation")),
    "rev": _passing(moves.reverse, _any("dimensions")),
    "tile": _passing(moves.tile, _any("reps")),
    "slice": _passing(moves.cut, _any("start_indices limit_indices strides")),
    "pad": _passing(moves.pad, _any("padding_config")),
    "concatenate": _passing(moves.concatenate, _any("dimension")),
    "stack": _passing(moves.stack, _any("axis")),
    "unstack": _passing(moves.unstack, _any("axis")),
    "split": _passing(moves.split, _any("sizes axis")),
    "device_put": _passing(moves.unchanged, _any("devices srcs copy_semantics")),
    **dict.fromkeys(
        ["copy", "stop_gradient", "optimization_barrier"], _passing(moves.unchanged, {})
    ),
    # Indexing
    "dynamic_slice": Rule(indexing.dynamic_slice, DTYPES, _any("slice_sizes"), tables=1),
    "dynamic_update_slice": Rule(indexing.dynamic_update, DTYPES),
    "gather": Rule(indexing.gather, DTYPES, _INDEXED | _any("slice_sizes fill_value"), tables=1),
    **{
        f"scatter{kind}": Rule(indexing.scatter, DTYPES, _SCATTERED)
        for kind in ("", "-add", "-sub", "-mul", "-min", "-max")
    },
    # Reductions
    "reduce_sum": Rule(reduction("add"), NUMBERS, _AXES),
    "reduce_prod": Rule(reduction("mul"), NUMBERS, _AXES),
    **{f"reduce_{n}": Rule(reduction(n), DTYPES, _AXES) for n in ("min", "max")},
    **{f"reduce_{n}": Rule(reduction(n), BITS, _AXES) for n in ("and", "or", "xor")},
    "argmin": Rule(reductions.position_of("lt"), DTYPES, _any("axes index_dtype")),
    "argmax": Rule(reductions.position_of("gt"), DTYPES, _any("axes index_dtype")),
    "cumsum": Rule(cumulative(merging("add")), NUMBERS, _ALONG),
    "cumprod": Rule(cumulative(merging("mul")), NUMBERS, _ALONG),
    "cummin": Rule(cumulative(merging("min")), NUMBERS, _ALONG),
    "cummax": Rule(cumulative(merging("max")), NUMBERS, _ALONG),
    "cumlogsumexp": Rule(cumulative(scalar.log_add_exp), FLOATS, _ALONG),
    "sort": Rule(lanes.one_by_one(sorting.sort), DTYPES, _any("dimension is_stable num_keys")),
    "top_k": Rule(lanes.one_by_one(sorting.top_k), DTYPES, _any("k axis is_stable")),
    # Linear algebra
    "dot_general": Rule(
        products.dot,
        DTYPES,
        _any("dimension_numbers preferred_element_type out_sharding")
        | {"precision": _is_plain_precision},
        tables=2,
    ),
    "lu": Rule(linalg.batched(linalg.lu), FLOATS | {np.dtype("i4")}),
    "lu_pivots_to_permutation": Rule(
        linalg.batched(linalg.permutation, rank=1), INTEGERS, _any("permutation_size")
    ),
    "cholesky": Rule(linalg.batched(linalg.cholesky), FLOATS),
    "triangular_solve": Rule(
        linalg.batched(linalg.triangular_solve),
        FLOATS,
        _any("left_side lower transpose_a conjugate_a unit_diagonal"),
    ),
    "custom_linear_solve": _passing(linalg.linear_solve, _any("const_lengths jaxprs")),
    # Calls and control flow
    "jit": _passing(subroutines.jit, _JIT),
    "remat2": _passing(control.call("jaxpr"), _any("jaxpr prevent_cse differentiated policy")),
    "closed_call": _passing(control.call("call_jaxpr"), _any("call_jaxpr name")),
    "eval_jaxpr": _passing(control.call("call_jaxpr"), _any("call_jaxpr")),
    "custom_jvp_call": _passing(
        control.call("call_jaxpr"), _any("call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros")
    ),
    "custom_vjp_call": _passing(
        control.call("call_jaxpr"),
        _any("call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"),
    ),
    "call_hi_primitive": _passing(control.expanded, _any("_prim")),
    "host_call": _passing(lanes.one_by_one(callbacks.host_call), _any("host size")),
    "cond": _passing(control.cond, _any("branches branches_platforms")),
    "while": _passing(control.while_loop, _any("cond_jaxpr cond_nconsts body_jaxpr body_nconsts")),
    "scan": _passing(
        control.scan, _any("jaxpr length reverse unroll linear num_consts num_carry ft_in ft_out")
    ),
    # Lanes
    "side_by_side": _passing(lanes.side_by_side, _any("jaxpr shared x64")),
    "pmax": Rule(lanes.across("max"), DTYPES, _ACROSS),
    "psum": Rule(lanes.across("add"), NUMBERS, _ACROSS),
}


def admit(eqn: JaxprEqn, op: Operation) -> Rule:
    """The rule for an equation, if it understands all of it."""
    name = eqn.primitive.name
    if lanes.has_side_effects(eqn):
        raise Unsupported("a side effect, such as printing or a callback")
    if (rule := RULES.get(name)) is None:
        raise Unsupported(f"the primitive '{name}'")
    for key, value in op.params.items():
        if key not in rule.params or not rule.params[key](value):
            raise Unsupported(f"the primitive '{name}' with {key}={value!r:.80}")
    for aval in (*op.inputs, *op.outputs):
        if aval.dtype not in rule.dtypes:
            raise Unsupported(f"the primitive '{name}' on the data type {aval.dtype}")
        if (size := math.prod(aval.shape)) > MAX_TABLE:
            raise Unsupported(f"an array of {size:,} elements")
    return rule


def looping(rule: Rule, op: Operation, operands: Sequence[Array]) -> Array | None:
    """The result from a loop over vectors, if the rule has one and the arrays are wide enough."""
    if rule.emit is products.dot:
        return dense.product(op, *operands)
    if not isinstance(rule.emit, Each):
        return None
    to_double = rule.emit.function is scalar.converted and op.dtype == np.float64
    if to_double and op.inputs[0].dtype.kind == "f":
        return operands[0]  # it is held as doubles already
    return wide.mapped(op, rule.emit.on_scalars, operands)


def unrolled_size(rule: Rule, op: Operation) -> int:
    """The elements in the largest array that the rule would emit instructions for."""
    if rule.tables is None:
        return 0
    return max([math.prod(aval.shape) for aval in (*op.inputs[rule.tables :], *op.outputs)])
