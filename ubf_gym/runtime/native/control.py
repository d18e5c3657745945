"""Calls, branches and loops. Calls are inlined; the others stay what they are."""

import math
from functools import partial, reduce

import jax
import numpy as np

from ubf_gym.runtime.native.arithmetic import binary, select
from ubf_gym.runtime.native.emitter import Array, Emitter, Scalar, Value, machine_type, pack
from ubf_gym.runtime.native.memory import Variables, load_row, store_row
from ubf_gym.runtime.native.operation import Emit, Operation, Typed


def call(parameter: str) -> Emit:
    """The rule that inlines the function in the named parameter."""
    return lambda op, *operands: op.evaluate(op.params[parameter], operands)


def expanded(op: Operation, *operands: Array) -> list[Array]:
    """A high-level primitive, such as `searchsorted`, as the function that JAX expands it to."""
    primitive = op.params["_prim"]

    def expand(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(primitive.expand(*jax.tree.unflatten(primitive.in_tree, leaves)))

    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(expand)(*op.inputs)
    return op.evaluate(jaxpr, operands)


def cond(op: Operation, index: Array, *arguments: Array) -> list[Array]:
    e, branches = op.e, op.params["branches"]
    if not isinstance(index.item(), Value):
        return op.evaluate(branches[index.item()], arguments)
    results = Variables(e, op.outputs)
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
    carry = Variables(e, op.outputs)
    carry.set(operands[start:])

    def going() -> Array:
        return op.evaluate(op.params["cond_jaxpr"], [*operands[:split], *carry.get()])[0]

    with e.loop(lambda: reduce(partial(binary, e, "or"), list(going().flat) or [False])):
        old = carry.get()
        new = op.evaluate(op.params["body_jaxpr"], [*operands[split:start], *old])
        if op.params["cond_jaxpr"].out_avals[0].shape:
            new = list(map(partial(_where, e, going()), new, old))
        carry.set(new)
    return carry.get()


def _scan_counts(op: Operation) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""
    if "num_consts" in op.params:  # JAX 0.10
        return op.params["num_consts"], op.params["num_carry"]
    constants, carried, _ = op.params["ft_in"].unpack()
    return len(constants), len(carried)


def _load(e: Emitter, pointer: str, row: Scalar, aval: Typed) -> Array:
    return load_row(e, pointer, machine_type(aval.dtype), aval.shape, row)


def scan(op: Operation, *operands: Array) -> list[Array]:
    e, body, length = op.e, op.params["jaxpr"], int(op.params["length"])
    fixed, carried = _scan_counts(op)
    carry = Variables(e, op.outputs[:carried])
    carry.set(operands[fixed : fixed + carried])
    sources = [e.address(table) if table.size else "null" for table in operands[fixed + carried :]]
    read, stacked = body.in_avals[fixed + carried :], op.outputs[carried:]
    sinks = [e.allocate(machine_type(aval.dtype), math.prod(aval.shape)) for aval in stacked]
    with e.repeat(length) as count:
        step = binary(e, "sub", length - 1, count) if op.params["reverse"] else count
        rows = [_load(e, source, step, aval) for source, aval in zip(sources, read, strict=True)]
        results = op.evaluate(body, [*operands[:fixed], *carry.get(), *rows])
        carry.set(results[:carried])
        for sink, result in zip(sinks, results[carried:], strict=True):
            store_row(e, result, sink, step)
    return carry.get() + [_load(e, sink, 0, a) for sink, a in zip(sinks, stacked, strict=True)]
