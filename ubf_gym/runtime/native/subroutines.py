"""A jitted function with dense layers stays a function: a filter uses its model many times."""

from functools import partial

from jax.extend.core import Jaxpr, jaxprs_in_params

from ubf_gym.runtime.native.dense import is_dense
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.operation import Operation, aval_of, opened
from ubf_gym.runtime.native.scalars import Array, Value, each, pack
from ubf_gym.runtime.native.wide import WIDE

_MOST_PASSED = 128
"""Scalars, either way."""


def _has_layers(e: Emitter, jaxpr: Jaxpr) -> bool:
    found = (
        is_dense(eqn.params, *map(aval_of, eqn.invars))
        if eqn.primitive.name == "dot_general"
        else any(_has_layers(e, inner) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )
    return e.once(jaxpr, partial(any, found))


def _to_pass(*arrays: Array) -> dict[Value, None]:
    """Another function sees constants and the row. Short arrays are passed, so that calls match."""
    return dict.fromkeys(
        scalar
        for array in arrays
        for scalar in array.ravel().tolist()
        if isinstance(scalar, Value) and (not scalar.is_input or array.size < WIDE)
    )


def _replaced(array: Array, new: dict[Value, Value]) -> Array:
    passed = _to_pass(array)
    return each(lambda s: new[s] if s in passed else s, array) if passed else array


def jit(op: Operation, *operands: Array) -> list[Array]:
    e, function = op.e, op.params["jaxpr"]
    if not _has_layers(e, opened(function)[0]):
        return op.evaluate(function, operands)
    live = pack([e.live])
    arguments = list(_to_pass(*operands, live))
    if max(len(arguments), sum(aval.size for aval in op.outputs)) > _MOST_PASSED:
        return op.evaluate(function, operands)
    results: list[Array] = []

    def body(*parameters: Value) -> list[Value]:
        inside = dict(zip(arguments, parameters, strict=True))
        with e.among(_replaced(live, inside).item()):
            results.extend(op.evaluate(function, [_replaced(a, inside) for a in operands]))
        return list(_to_pass(*results))

    received = e.function(body, arguments, "noinline")(*arguments)
    outside = dict(zip(_to_pass(*results), received, strict=True))
    return [_replaced(result, outside) for result in results]
