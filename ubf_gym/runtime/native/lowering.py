"""Walk a jaxpr and write it as LLVM IR, one rule for each equation."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from ubf_gym.runtime.native.constants import Constants
from ubf_gym.runtime.native.emitter import (
    MAX_ELEMENTS,
    MAX_TABLE,
    Emitter,
    Host,
    TooLarge,
    Unsupported,
    declining_failures,
)
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.rules import DTYPES, admit, looping, unrolled_size
from ubf_gym.runtime.native.scalars import FLOAT, ROW, Array, Value, is_constant, pack, start_in_row

_WORTH_A_MOVE = 32


def lower(
    jaxpr: ClosedJaxpr, inputs: Sequence[int], outputs: Sequence[int]
) -> tuple[str, list[Host]]:
    """LLVM IR that applies a function of doubles to one row in place, and the Python it calls.

    Args:
        jaxpr: The traced function.
        inputs: Where each argument starts in the row.
        outputs: Where each result goes. Results are written last, so they may replace arguments.

    Raises:
        Unsupported: If no rule covers a part of it, or it is too large to unroll.
    """
    e = Emitter()
    arguments = [
        pack([Value(FLOAT, offset=start + i, memory=ROW) for i in range(aval.size)], aval.shape)
        for start, aval in zip(inputs, jaxpr.in_avals, strict=True)
    ]
    with declining_failures():
        results = list(zip(outputs, _Walk(e).evaluate(jaxpr, arguments), strict=True))
        written = {start + i for start, result in results for i in range(result.size)}
        for start, result in results:
            source = start_in_row(result) if result.size > _WORTH_A_MOVE else None
            if source is not None and written.isdisjoint(range(source, source + result.size)):
                e.move(source, start, result.size)
                continue
            for index, scalar in enumerate(result.flat):
                e.store(scalar, ROW, start + index)
    return e.module(), e.hosts


class _Walk:
    def __init__(self, e: Emitter) -> None:
        self._e, self._constants = e, Constants()

    def evaluate(self, function: Any, arguments: Sequence[Array]) -> list[Array]:
        """Emit a jaxpr, closed or not: JAX has one class for both from 0.12 on."""
        jaxpr, consts = getattr(function, "jaxpr", function), getattr(function, "consts", ())
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {
            v: self._constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)
        }

        def read(atom: Var | Literal) -> Array:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            try:
                results = self._apply(eqn, [read(atom) for atom in eqn.invars])
            except Unsupported as reason:
                if not isinstance(reason, TooLarge):
                    reason.places = (source_info_util.summarize(eqn.source_info), *reason.places)
                raise
            known.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, value: Any, aval: Any) -> Array:
        if aval.dtype not in DTYPES:
            raise Unsupported(f"the data type {aval.dtype}")
        if (size := math.prod(aval.shape)) > MAX_TABLE:
            raise Unsupported(f"an array of {size:,} elements")
        return self._constants.of(value, aval.dtype)

    def _apply(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        inputs: list[Any] = [atom.aval for atom in eqn.invars]
        outputs: list[Any] = [atom.aval for atom in eqn.outvars]
        op = Operation(self._e, eqn.params, inputs, outputs, self.evaluate)
        rule = admit(eqn, op)
        size = unrolled_size(rule, op)
        is_table = size > MAX_ELEMENTS and op.dtype.kind == "f"
        if is_table and rule.fold and all(map(is_constant, operands)):
            return [self._constants.fold(rule.fold, op, operands)]
        if (looped := looping(rule, op, operands)) is not None:
            return [looped]
        if size > MAX_ELEMENTS:
            raise Unsupported(f"arithmetic on an array of {size:,} elements")
        results = rule.emit(op, *operands)
        return results if isinstance(results, list) else [results]
