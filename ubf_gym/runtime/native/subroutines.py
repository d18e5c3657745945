"""A jitted function with dense layers stays a function: a filter uses its model many times."""

import math
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

from jax.extend.core import jaxprs_in_params

from ubf_gym.runtime.native.dense import is_dense
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import ROW, Array, Value, pack
from ubf_gym.runtime.native.wide import WIDE

_MOST_PASSED = 128
"""Scalars, either way."""
_known: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def _has_layers(jaxpr: Any) -> bool:
    if jaxpr not in _known:
        _known[jaxpr] = any(
            is_dense(eqn.params, *(atom.aval for atom in eqn.invars))
            if eqn.primitive.name == "dot_general"
            else any(map(_has_layers, jaxprs_in_params(eqn.params)))
            for eqn in jaxpr.eqns
        )
    return _known[jaxpr]


def _to_pass(array: Array) -> list[Value]:
    """Another function sees constants and the row. Short arrays are passed, so that calls match."""
    values = [scalar for scalar in array.ravel().tolist() if isinstance(scalar, Value)]
    return values if array.size < WIDE else [value for value in values if value.memory != ROW]


def _all_to_pass(arrays: Sequence[Array]) -> list[Value]:
    return list(dict.fromkeys(value for array in arrays for value in _to_pass(array)))


def _replaced(array: Array, new: dict[Value, Value]) -> Array:
    if not (passed := set(_to_pass(array))):
        return array
    return pack([new[s] if s in passed else s for s in array.flat], array.shape)


def jit(op: Operation, *operands: Array) -> list[Array]:
    e, function, lanes = op.e, op.params["jaxpr"], op.e.lanes
    if not _has_layers(getattr(function, "jaxpr", function)):
        return op.evaluate(function, operands)
    live = pack([lanes.live if lanes else True], ())
    arguments = _all_to_pass([*operands, live])
    if max(len(arguments), sum(math.prod(aval.shape) for aval in op.outputs)) > _MOST_PASSED:
        return op.evaluate(function, operands)
    results: list[Array] = []
    returned: list[Value] = []

    def body(parameters: list[Value]) -> list[Value]:
        inside = dict(zip(arguments, parameters, strict=True))
        with e.among(lanes and lanes._replace(live=_replaced(live, inside).item())):
            results.extend(op.evaluate(function, [_replaced(a, inside) for a in operands]))
        returned.extend(_all_to_pass(results))
        return returned

    received = e.subroutine(body, arguments)
    return [_replaced(result, dict(zip(returned, received, strict=True))) for result in results]
