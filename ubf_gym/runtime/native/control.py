"""Calls, branches and loops. Calls are inlined; the others stay what they are.

Where lanes disagree on the way to take, the code goes each way that some lane takes, and keeps the
results of those lanes only.
"""

import operator
from collections.abc import Callable
from functools import reduce

import jax

from ubf_gym.runtime.native import varying
from ubf_gym.runtime.native.memory import Variables, address, allocate, repeat
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import BOOL, Array, Scalar, Value, each, machine_type, select
from ubf_gym.runtime.native.varying import widths


def call(op: Operation, *operands: Array) -> list[Array]:
    return op.evaluate(varying.callee(op.params), operands)


def inline(op: Operation, function: Callable[..., object], *operands: Array) -> list[Array]:
    """Emit a JAX function of the operands in the operation's place."""
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(function)(*op.inputs)
    return op.evaluate(jaxpr, operands)


def expanded(op: Operation, *operands: Array) -> list[Array]:
    """A high-level primitive, such as `searchsorted`, as the function that JAX expands it to."""
    expand, structure = op.params["_prim"].expand, op.params["_prim"].in_tree
    return inline(op, lambda *leaves: expand(*structure.unflatten(leaves)), *operands)


def cond(op: Operation, which: Array, *arguments: Array) -> list[Array]:
    e, index, branches = op.e, which.item(), op.params["branches"]
    if not isinstance(index, Value):
        return op.evaluate(branches[index], arguments)
    results = Variables(e, op.zeros(), varying.of_cond(op.params, widths(which, *arguments)))
    if index.width == 1:
        for number, branch in enumerate(branches):
            with e.only_if(index == number):
                results.set(op.evaluate(branch, arguments))
        return results.get()
    by_size = sorted(enumerate(branches), key=lambda pair: len(pair[1].eqns))
    for turn, (number, branch) in enumerate(by_size):
        taking = e.live & (index == number)
        with e.only_if(taking if branch.eqns else True), e.among(taking):
            results.set(op.evaluate(branch, arguments), taking if turn else True)
    return results.get()


def while_loop(op: Operation, *operands: Array) -> list[Array]:
    """Under `vmap` the condition is an array, and members that have finished keep their values."""
    e, (for_condition, for_body, first) = op.e, varying.parts_of_while(op.params, operands)
    carried, diverges = varying.inside_while(op.params, widths(*operands))
    carry = Variables(e, first, carried)

    def going() -> Array:
        return op.evaluate(op.params["cond_jaxpr"], [*for_condition, *carry.get()])[0]

    def test() -> Value:
        return reduce(operator.or_, list(going().flat) or [False])

    def advance() -> None:
        old = carry.get()
        new = op.evaluate(op.params["body_jaxpr"], [*for_body, *old])
        if op.params["cond_jaxpr"].out_avals[0].shape:  # transposed, it broadcasts along the rest
            mask = going().T
            new = [each(select, mask, a.T, b.T).T for a, b in zip(new, old, strict=True)]
        carry.set(new)

    if not diverges:
        with e.loop(test):
            advance()
        return carry.get()

    # Each lane's results are set aside when it ends, so a counter can stay a scalar.
    results, live = Variables(e, first, [e.width] * len(first)), allocate(e, BOOL, 1, e.width)
    live.store(e.live)

    def goes_on() -> Scalar:
        before = live.load()
        results.set(carry.get(), before)
        with e.among(before):
            live.store(before & test())
        return live.load()

    with e.loop(goes_on), e.among(live.load()):
        advance()
    return results.get()


def scan(op: Operation, *operands: Array) -> list[Array]:
    e, length = op.e, int(op.params["length"])
    fixed, first, tables = varying.parts_of_scan(op.params, operands)
    found, carried = varying.of_scan(op.params, widths(*operands)), len(first)
    carry, stacked = Variables(e, first, found[:carried]), op.outputs[carried:]
    sources = [
        address(e, table) if table.size else allocate(e, machine_type(aval.dtype), 0)
        for table, aval in zip(tables, op.inputs[len(fixed) + carried :], strict=True)
    ]
    sinks = [
        allocate(e, machine_type(aval.dtype), aval.size, width)
        for aval, width in zip(stacked, found[carried:], strict=True)
    ]
    with repeat(e, length) as count:
        step = length - 1 - count if op.params["reverse"] else count
        rows = [source.read(t.shape[1:], step) for source, t in zip(sources, tables, strict=True)]
        results = op.evaluate(op.params["jaxpr"], [*fixed, *carry.get(), *rows])
        carry.set(results[:carried])
        for sink, result in zip(sinks, results[carried:], strict=True):
            sink.write(result, step)
    return carry.get() + [sink.read(aval.shape) for sink, aval in zip(sinks, stacked, strict=True)]
