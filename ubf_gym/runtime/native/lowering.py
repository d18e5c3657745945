"""Walk a jaxpr and write it as LLVM IR, one rule for each equation."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from jax.core import ShapedArray
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from numpy.typing import ArrayLike

from ubf_gym.runtime.native.emitter import (
    MAX_TABLE,
    ROW,
    Emitter,
    TooLarge,
    Unsupported,
    declining_failures,
)
from ubf_gym.runtime.native.memory import Memory, constant, start_in_row, table
from ubf_gym.runtime.native.operation import Operation, Traced, aval_of, opened
from ubf_gym.runtime.native.rules import DTYPES, admit
from ubf_gym.runtime.native.scalars import Array, is_constant

_WORTH_A_MOVE = 32


def lower(
    jaxpr: ClosedJaxpr, inputs: Sequence[int], outputs: Sequence[int]
) -> tuple[str, dict[str, object]]:
    """LLVM IR that applies a function of doubles to one row in place, and the Python it calls.

    Args:
        jaxpr: The traced function.
        inputs: Where each argument starts in the row.
        outputs: Where each result goes. Results are written last, so they may replace arguments.

    Raises:
        Unsupported: If no rule covers a part of it, or it is too large to unroll.
    """
    e = Emitter()
    row = Memory(e, ROW)
    arguments = [row.contents(a.shape, i) for i, a in zip(inputs, jaxpr.in_avals, strict=True)]
    with declining_failures(), np.errstate(all="ignore"):  # constants follow IEEE 754, silently
        results = list(zip(outputs, _evaluate(e, jaxpr, arguments), strict=True))
        written = {start + i for start, result in results for i in range(result.size)}
        for start, result in results:
            if result.size > _WORTH_A_MOVE and (source := _whole(row, result, written)):
                e.define("declare ptr @memmove(ptr, ptr, i64)")
                places = f"ptr {row.place(start)}, ptr {source}"
                e.effect("ptr", f"call ptr @memmove({places}, i64 {8 * result.size})")
                continue
            for index, scalar in enumerate(result.flat):
                row.store(scalar, start + index)
    return e.module(), e.hosts


def _whole(row: Memory, result: Array, written: set[int]) -> str | None:
    """Where a result lies in one piece, which no other result overwrites."""
    if (start := start_in_row(result)) is not None:
        return row.place(start) if written.isdisjoint(range(start, start + result.size)) else None
    return table(row.e, result).pointer if is_constant(result) else None


def _evaluate(e: Emitter, function: Traced, arguments: Sequence[Array]) -> list[Array]:
    jaxpr, consts = opened(function)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {v: _constant(e, c, aval_of(v)) for v, c in zip(jaxpr.constvars, consts, strict=True)}

    def read(atom: Var | Literal) -> Array:
        return _constant(e, atom.val, aval_of(atom)) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        try:
            results = _apply(e, eqn, [read(atom) for atom in eqn.invars])
        except Unsupported as reason:
            if not isinstance(reason, TooLarge):
                reason.places = (source_info_util.summarize(eqn.source_info), *reason.places)
            raise
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _constant(e: Emitter, value: ArrayLike, aval: ShapedArray) -> Array:
    if aval.dtype not in DTYPES:
        raise Unsupported(f"the data type {aval.dtype}")
    if (size := math.prod(aval.shape)) > MAX_TABLE:
        raise Unsupported(f"an array of {size:,} elements")
    return constant(e, np.asarray(value, aval.dtype))


def _apply(e: Emitter, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
    """A rule need only get the order of the elements right, not the shape."""
    inputs, outputs = list(map(aval_of, eqn.invars)), list(map(aval_of, eqn.outvars))
    op = Operation(e, eqn.params, inputs, outputs, partial(_evaluate, e))
    found = admit(eqn, op).emit(op, *operands)
    results = zip(found if isinstance(found, list) else [found], outputs, strict=True)
    return [np.asarray(result, object).reshape(aval.shape) for result, aval in results]
