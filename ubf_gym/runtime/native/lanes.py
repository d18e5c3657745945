"""Copies of a function in the lanes of vectors: the way in and out, and reductions across them."""

import operator
from functools import partial

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from ubf_gym.runtime.native import control
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.memory import Variables, repeat
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.reductions import Reduction, pairwise
from ubf_gym.runtime.native.scalars import Array, Scalar, each, grouped, pack, select
from ubf_gym.runtime.native.varying import AXIS, widths


def has_side_effects(traced: ClosedJaxpr | JaxprEqn) -> bool:
    """JAX also counts it as an effect to name the lanes."""
    return any(getattr(effect, "name", None) != AXIS for effect in traced.effects)


def vmapped(*operands: jax.Array, jaxpr: ClosedJaxpr, shared: int, x64: bool) -> list[jax.Array]:
    """What the primitive means: the first `shared` operands are the same in all lanes."""
    with jax.enable_x64(x64):
        function = partial(jaxpr_as_fun(jaxpr), *operands[:shared])
        return jax.vmap(function, axis_name=AXIS)(*operands[shared:])


def _joined(e: Emitter, rows: Array) -> Array:
    padded = rows[np.minimum(np.arange(e.width), len(rows) - 1)]
    return pack(map(e.join, grouped(padded, [0]).T.tolist()), rows.shape[1:])


def _lane(e: Emitter, array: Array, lane: Scalar) -> Array:
    return each(partial(e.extract, lane=lane), array)


def side_by_side(op: Operation, *operands: Array) -> list[Array]:
    e, shared = op.e, op.params["shared"]
    if e.lanes:  # they are taken
        return control.inline(op, partial(vmapped, **op.params), *operands)
    with e.among(True, lanes=len(operands[shared])):
        rows = [_joined(e, rows) for rows in operands[shared:]]
        results = op.evaluate(op.params["jaxpr"], [*operands[:shared], *rows])
        return [np.stack([_lane(e, r, lane) for lane in range(e.lanes)]) for r in results]


def one_by_one(emit: Emit) -> Emit:
    """The rule that loops over the live lanes, for one that cannot work on vectors."""

    def emit_each(op: Operation, *operands: Array) -> Array | list[Array]:
        e = op.e
        if max(widths(*operands)) == 1:
            return emit(op, *operands)
        results = Variables(e, op.zeros(), [e.width] * len(op.outputs))
        sources = _joined(e, pack(range(e.lanes))).item()
        with repeat(e, e.lanes) as lane, e.only_if(e.extract(e.live, lane)):
            results.set(list(emit(op, *(_lane(e, a, lane) for a in operands))), sources == lane)
        return results.get()

    return emit_each


def across(reduction: Reduction, op: Operation, a: Array) -> Array:
    """`pmax` or `psum`, over the live lanes. `vmap` leaves ordinary axes in their place."""
    e, axes, merge = op.e, op.params["axes"], partial(reduction.merge, op)

    def reduce(scalar: Scalar) -> Scalar:
        scalar = select(e.live, scalar, reduction.identity(op.dtype))
        if reduction.function is operator.add:
            return pairwise(merge, [e.extract(scalar, i) for i in range(e.lanes or 1)])
        return e.any(scalar) if op.dtype.kind == "b" else e.fold(scalar, merge)

    a = reduction(op._replace(params={"axes": [axis for axis in axes if axis != AXIS]}), a)
    return each(reduce, a) if AXIS in axes else a
