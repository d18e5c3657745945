"""Copies of a function in the lanes of vectors: the way in and out, and reductions across them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ubf_gym.runtime.native import control, reductions
from ubf_gym.runtime.native.arithmetic import binary, select
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.memory import Variables, zeros
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.scalars import Array, Lanes, Scalar, pack
from ubf_gym.runtime.native.varying import AXIS, varies


def has_side_effects(traced: Any) -> bool:
    """Of a jaxpr or an equation. JAX also counts it as an effect to name the lanes."""
    return any(getattr(effect, "name", None) != AXIS for effect in traced.effects)


def vmapped(*operands: jax.Array, jaxpr: Any, shared: int, x64: bool) -> list[jax.Array]:
    """What the primitive means: the first `shared` operands are the same in all lanes."""
    with jax.enable_x64(x64):
        function = partial(jaxpr_as_fun(jaxpr), *operands[:shared])
        return jax.vmap(function, axis_name=AXIS)(*operands[shared:])


def _joined(e: Emitter, rows: Array, width: int) -> Array:
    padded = rows[np.minimum(np.arange(width), len(rows) - 1)]
    return pack(list(map(e.join, reductions.lines(padded, [0]))), rows.shape[1:])


def _lane(e: Emitter, array: Array, lane: Scalar) -> Array:
    return pack([e.extract(scalar, lane) for scalar in array.flat], array.shape)


def side_by_side(op: Operation, *operands: Array) -> list[Array]:
    e, shared = op.e, op.params["shared"]
    if e.lanes:  # they are taken
        return control.inline(op, partial(vmapped, **op.params), operands)
    lanes = Lanes(len(operands[shared]))
    rows = [_joined(e, rows, lanes.width) for rows in operands[shared:]]
    with e.among(lanes):
        results = op.evaluate(op.params["jaxpr"], [*operands[:shared], *rows])
    return [np.stack([_lane(e, r, lane) for lane in range(lanes.number)]) for r in results]


def one_by_one(emit: Emit) -> Emit:
    """The rule that loops over the live lanes, for one that cannot work on vectors."""

    def emit_each(op: Operation, *operands: Array) -> Array | list[Array]:
        e, lanes = op.e, op.e.lanes
        if not lanes or not any(map(varies, operands)):
            return emit(op, *operands)
        results = Variables(e, op.outputs, [True] * len(op.outputs))
        results.set(list(map(zeros, op.outputs)))
        sources = e.join([min(lane, lanes.number - 1) for lane in range(lanes.width)])
        with e.repeat(lanes.number) as lane, e.only_if(e.extract(lanes.live, lane)):
            found = emit(op, *(_lane(e, operand, lane) for operand in operands))
            here = binary(e, "eq", sources, lane)
            results.set_where(here, found if isinstance(found, list) else [found])
        return results.get()

    return emit_each


def _across(op: Operation, lanes: Lanes, name: str, scalar: Scalar) -> Scalar:
    e, merge = op.e, partial(op.numbers.apply, name)
    scalar = select(e, lanes.live, scalar, reductions.identity(name, op.dtype))
    if name == "add":
        return reductions.pairwise(merge, [e.extract(scalar, i) for i in range(lanes.number)])
    return e.any(scalar) if op.dtype.kind == "b" else e.fold(scalar, merge)


def across(name: str) -> Emit:
    """`pmax` or `psum`, over the live lanes. `vmap` leaves ordinary axes in their place."""

    def emit(op: Operation, a: Array) -> Array:
        axes: Sequence[Any] = op.params["axes"]
        ordinary = op._replace(params={"axes": [axis for axis in axes if axis != AXIS]})
        a = np.asarray(reductions.reduction(name)(ordinary, a))
        if AXIS not in axes:
            return a
        return pack([_across(op, op.e.lanes or Lanes(1), name, s) for s in a.flat], op.shape)

    return emit
