"""Run a few copies of a function side by side, in the lanes of the processor's vectors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from ubf_gym.runtime.native.lanes import has_side_effects, vmapped
from ubf_gym.runtime.native.varying import AXIS

MOST_LANES = 32
T = TypeVar("T")
R = TypeVar("R")


def side_by_side(function: Callable[[T], R], rows: T) -> R:
    """`jax.vmap(function)(rows)`, for a record whose fields have 1 to `MOST_LANES` rows.

    Native code holds the function once, with a vector for each number that depends on the row. It
    skips a branch that no lane takes, and leaves a loop when the last lane does. Under XLA, and
    when it is differentiated or batched, this is `vmap`.
    """
    leaves = jax.tree.leaves(rows)
    # JAX remembers the precision in which it saw a NumPy array, so it gets a copy.
    leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    counts = {jnp.shape(leaf)[:1] for leaf in leaves}
    if len(counts) != 1 or not (1,) <= min(counts) <= (MOST_LANES,):
        shapes = [jnp.shape(leaf) for leaf in leaves]
        raise ValueError(f"Lanes need 1 to {MOST_LANES} rows, as many in each field, not {shapes}.")
    trace: Any = partial(jax.make_jaxpr, axis_env=[(AXIS, len(leaves[0]))])
    row = [jax.ShapeDtypeStruct(t.shape[1:], t.dtype) for t in map(jax.typeof, leaves)]
    record = jax.tree.unflatten(jax.tree.structure(rows), row)
    traced, result = trace(lambda record: function(record), return_shape=True)(record)
    # What the function closes over may be traced itself, so it becomes an operand.
    closed = trace(lambda shared, row: jax.core.eval_jaxpr(traced.jaxpr, shared, *row))
    jaxpr, x64 = closed(traced.consts, row), jnp.result_type(float) == jnp.float64
    apply = vmapped if has_side_effects(jaxpr) else _side_by_side.bind
    results = apply(*traced.consts, *leaves, jaxpr=jaxpr, shared=len(traced.consts), x64=x64)
    return jax.tree.unflatten(jax.tree.structure(result), results)


def gradient(function: Callable[[Array], Array], at: Array) -> Array:
    """`jax.jacfwd` for a scalar function of a short vector, with a lane for each entry."""
    directions = np.eye(len(at), dtype=at.dtype)
    return side_by_side(lambda direction: jax.jvp(function, (at,), (direction,))[1], directions)


@jax.custom_jvp
def highest(x: Array) -> Array:
    """Inside `side_by_side`, the maximum over the lanes; NaN if any is.

    Use it only where all lanes have taken the same branches.
    """
    return jax.lax.pmax(x, AXIS)


@highest.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    top = highest(*primals)
    share = (primals[0] == top).astype(top.dtype)
    if not jnp.issubdtype(top.dtype, jnp.floating):
        return top, tangents[0]
    return top, jax.lax.psum(jnp.where(share, tangents[0], 0), AXIS) / jax.lax.psum(share, AXIS)


def any_lane(flag: ArrayLike) -> Array:
    """Like `highest`: whether the flag is set in some lane."""
    return jax.lax.pmax(jnp.asarray(flag, bool), AXIS)


def _results(
    *operands: ShapedArray, jaxpr: ClosedJaxpr, shared: int, x64: bool
) -> list[ShapedArray]:
    return [aval.update(shape=(operands[shared].shape[0], *aval.shape)) for aval in jaxpr.out_avals]


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], **params: Any) -> object:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def function(moved: dict[int, Array]) -> list[Array]:
        return vmapped(*(moved.get(i, primal) for i, primal in enumerate(primals)), **params)

    results, slopes = jax.jvp(function, ({i: primals[i] for i in moving},), (moving,))
    return results, [ad.Zero(jax.typeof(s)) if s.dtype == jax.dtypes.float0 else s for s in slopes]


def _batched(
    _: object, operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> object:
    if all(axis is None for axis in axes):
        results = _side_by_side.bind(*operands, **params)
        return results, [None] * len(results)
    results = jax.vmap(partial(vmapped, **params), tuple(axes))(*operands)
    return results, [0] * len(results)


_side_by_side = Primitive("side_by_side")
_side_by_side.multiple_results = True
_side_by_side.def_impl(vmapped)
# From JAX 0.12, a function with custom derivatives is rewritten before XLA gets it.
vars(_side_by_side)["to_lojax"] = vmapped
_side_by_side.def_abstract_eval(_results)
ad.primitive_jvps[_side_by_side] = _jvp
batching.fancy_primitive_batchers[_side_by_side] = _batched
mlir.register_lowering(_side_by_side, mlir.lower_fun(vmapped, multiple_results=True))
