"""Calls, branches and loops. Calls are inlined; the others stay what they are.

Where lanes disagree on the way to take, the code goes each way that some lane takes, and keeps the
results of those lanes only.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from ubf_gym.runtime.native import varying
from ubf_gym.runtime.native.arithmetic import binary, select
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.memory import Variables, load_row, store_row, width_if, zeros
from ubf_gym.runtime.native.operation import Emit, Operation, Typed
from ubf_gym.runtime.native.scalars import BOOL, Array, Lanes, Scalar, Value, machine_type, pack
from ubf_gym.runtime.native.varying import varies


def call(parameter: str) -> Emit:
    """The rule that inlines the function in the named parameter."""
    return lambda op, *operands: op.evaluate(op.params[parameter], operands)


def inline(op: Operation, function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
    """Emit a JAX function of the operands in the operation's place."""
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(function)(*op.inputs)
    return op.evaluate(jaxpr, operands)


def expanded(op: Operation, *operands: Array) -> list[Array]:
    """A high-level primitive, such as `searchsorted`, as the function that JAX expands it to."""
    primitive = op.params["_prim"]

    def expand(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(primitive.expand(*jax.tree.unflatten(primitive.in_tree, leaves)))

    return inline(op, expand, operands)


def _cond_in_lanes(
    op: Operation, lanes: Lanes, index: Scalar, arguments: Sequence[Array]
) -> list[Array]:
    e, results = op.e, Variables(op.e, op.outputs, [True] * len(op.outputs))
    results.set(list(map(zeros, op.outputs)))
    branches = sorted(enumerate(op.params["branches"]), key=lambda pair: len(pair[1].eqns))
    for turn, (number, branch) in enumerate(branches):
        taking = binary(e, "and", lanes.live, binary(e, "eq", index, number))
        with e.only_if(taking if branch.eqns else True), e.among(lanes._replace(live=taking)):
            results.set_where(taking if turn else True, op.evaluate(branch, arguments))
    return results.get()


def cond(op: Operation, index: Array, *arguments: Array) -> list[Array]:
    e, branches = op.e, op.params["branches"]
    if not isinstance(index.item(), Value):
        return op.evaluate(branches[index.item()], arguments)
    if e.lanes and varies(index):
        return _cond_in_lanes(op, e.lanes, index.item(), arguments)
    flags = varying.of_cond(op.params, [False, *map(varies, arguments)])
    results = Variables(e, op.outputs, flags)
    for number, branch in enumerate(branches):
        with e.only_if(binary(e, "eq", index.item(), number)):
            results.set(op.evaluate(branch, arguments))
    return results.get()


def _where(e: Emitter, going: Array, new: Array, old: Array) -> Array:
    """Choose along the leading axes."""
    mask = np.broadcast_to(going.reshape(going.shape + (1,) * (new.ndim - going.ndim)), new.shape)
    return pack(list(map(partial(select, e), mask.flat, new.flat, old.flat)), new.shape)


def while_loop(op: Operation, *operands: Array) -> list[Array]:
    """Under `vmap` the condition is an array, and members that have finished keep their values."""
    e, split = op.e, op.params["cond_nconsts"]
    start = split + op.params["body_nconsts"]
    flags, diverges = varying.inside_while(op.params, list(map(varies, operands)))
    carry = Variables(e, op.outputs, flags)
    carry.set(operands[start:])

    def going() -> Array:
        return op.evaluate(op.params["cond_jaxpr"], [*operands[:split], *carry.get()])[0]

    def test() -> Scalar:
        return reduce(partial(binary, e, "or"), list(going().flat) or [False])

    def advance() -> None:
        old = carry.get()
        new = op.evaluate(op.params["body_jaxpr"], [*operands[split:start], *old])
        if op.params["cond_jaxpr"].out_avals[0].shape:
            new = list(map(partial(_where, e, going()), new, old))
        carry.set(new)

    if e.lanes and diverges:
        return _while_in_lanes(op, e.lanes, carry, test, advance)
    with e.loop(test):
        advance()
    return carry.get()


def _while_in_lanes(
    op: Operation,
    lanes: Lanes,
    carry: Variables,
    test: Callable[[], Scalar],
    advance: Callable[[], None],
) -> list[Array]:
    """Each lane's results are set aside when it ends, so a counter can stay a scalar."""
    e, results = op.e, Variables(op.e, op.outputs, [True] * len(op.outputs))
    results.set(carry.get())
    live = e.allocate(BOOL, 1, lanes.width)
    e.store(lanes.live, live)

    def goes_on() -> Scalar:
        before = e.load(BOOL, live)
        results.set_where(before, carry.get())
        with e.among(lanes._replace(live=before)):
            e.store(binary(e, "and", before, test()), live)
        return e.load(BOOL, live)

    with e.loop(goes_on), e.among(lanes._replace(live=e.load(BOOL, live))):
        advance()
    return results.get()


def _load(e: Emitter, pointer: str, row: Scalar, aval: Typed) -> Array:
    return load_row(e, pointer, machine_type(aval.dtype), aval.shape, row)


def scan(op: Operation, *operands: Array) -> list[Array]:
    e, body, length = op.e, op.params["jaxpr"], int(op.params["length"])
    fixed, carried = varying.scan_counts(op.params)
    flags = varying.of_scan(op.params, list(map(varies, operands)))
    carry = Variables(e, op.outputs[:carried], flags[:carried])
    carry.set(operands[fixed : fixed + carried])
    sources = [e.address(table) if table.size else "null" for table in operands[fixed + carried :]]
    read, stacked = body.in_avals[fixed + carried :], op.outputs[carried:]
    sinks = [
        e.allocate(machine_type(aval.dtype), math.prod(aval.shape), width_if(e, flag))
        for aval, flag in zip(stacked, flags[carried:], strict=True)
    ]
    with e.repeat(length) as count:
        step = binary(e, "sub", length - 1, count) if op.params["reverse"] else count
        rows = [_load(e, source, step, aval) for source, aval in zip(sources, read, strict=True)]
        results = op.evaluate(body, [*operands[:fixed], *carry.get(), *rows])
        carry.set(results[:carried])
        for sink, result in zip(sinks, results[carried:], strict=True):
            store_row(e, result, sink, step)
    return carry.get() + [_load(e, sink, 0, a) for sink, a in zip(sinks, stacked, strict=True)]
