"""Walk a jaxpr, with its calls, loops and branches, and write it as LLVM IR."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from ubf_gym.native.arithmetic import binary, narrow
from ubf_gym.native.arrays import MOVES, Array, compute
from ubf_gym.native.emitter import (
    FLOAT,
    INT,
    Emitter,
    Scalar,
    Unsupported,
    Value,
    machine_type,
    pack,
)

MAX_ELEMENTS = 2048
"""The largest array that arithmetic is unrolled over. Loops may read larger tables."""

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}


def lower(jaxpr: ClosedJaxpr, inputs: Sequence[int], outputs: Sequence[int]) -> str:
    """LLVM IR that applies a function of float64 arrays to one row of memory, in place.

    Args:
        jaxpr: The traced function.
        inputs: Where each argument starts in the row.
        outputs: Where each result goes. Results are written last, so they may replace arguments.

    Raises:
        Unsupported: If it uses an unknown primitive or is too large to unroll.
    """
    e = Emitter()
    arguments = [
        pack([Value(FLOAT, offset=start + i) for i in range(math.prod(aval.shape))], aval.shape)
        for start, aval in zip(inputs, jaxpr.in_avals, strict=True)
    ]
    for start, result in zip(outputs, _evaluate(e, jaxpr, arguments), strict=True):
        for index, scalar in enumerate(result.flat):
            e.store(scalar, "%data", start + index)
    return e.module()


def _constant(value: Any, aval: Any) -> Array:
    machine_type(aval.dtype)
    return np.asarray(value, aval.dtype).astype(object)


def _evaluate(e: Emitter, closed: Any, arguments: Sequence[Array]) -> list[Array]:
    jaxpr, consts = (
        (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())
    )
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    known |= {v: _constant(c, v.aval) for v, c in zip(jaxpr.constvars, consts, strict=True)}

    def read(atom: Any) -> Array:
        return _constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        results = _apply(e, eqn, [read(atom) for atom in eqn.invars])
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(e: Emitter, eqn: Any, operands: list[Array]) -> list[Array]:
    name, params = eqn.primitive.name, eqn.params
    if name in MOVES:
        moved = MOVES[name](*operands, **params)
        return moved if eqn.primitive.multiple_results else [np.asarray(moved, dtype=object)]
    if name in _CALLS:
        return _evaluate(e, params["jaxpr" if "jaxpr" in params else "call_jaxpr"], operands)
    if name in _CONTROL_FLOW:
        return _CONTROL_FLOW[name](e, operands, **params)
    if eqn.primitive.multiple_results:
        raise Unsupported(f"the primitive '{name}'")
    out = eqn.outvars[0].aval
    if (size := max(math.prod(v.aval.shape) for v in (*eqn.invars, *eqn.outvars))) > MAX_ELEMENTS:
        raise Unsupported(f"arithmetic on an array of {size:,} elements")
    result = compute(e, eqn, operands)
    if out.dtype.itemsize == 4:
        result = pack([narrow(e, scalar, out.dtype) for scalar in result.flat], out.shape)
    return [result]


class _Variables:
    """Arrays that outlive a branch or an iteration. LLVM moves them back into registers."""

    def __init__(self, e: Emitter, avals: Sequence[Any]) -> None:
        self._e, self._shapes = e, [aval.shape for aval in avals]
        self._types = [machine_type(aval.dtype) for aval in avals]
        self._slots = [
            [e.allocate(type) for _ in range(math.prod(shape))]
            for type, shape in zip(self._types, self._shapes, strict=True)
        ]

    def set(self, arrays: Sequence[Array]) -> None:
        for slots, array in zip(self._slots, arrays, strict=True):
            for slot, scalar in zip(slots, array.flat, strict=True):
                self._e.store(scalar, slot)

    def get(self) -> list[Array]:
        return [
            pack([self._e.load(type, slot) for slot in slots], shape)
            for type, slots, shape in zip(self._types, self._slots, self._shapes, strict=True)
        ]


def _cond(e: Emitter, operands: list[Array], branches: Any, **params: Any) -> list[Array]:
    index, *arguments = operands
    if not isinstance(index.item(), Value):
        return _evaluate(e, branches[index.item()], arguments)
    results = _Variables(e, branches[0].out_avals)
    for number, branch in enumerate(branches):
        with e.only_if(binary(e, "eq", index.item(), number)):
            results.set(_evaluate(e, branch, arguments))
    return results.get()


def _while(e: Emitter, operands: list[Array], **params: Any) -> list[Array]:
    condition, body = params["cond_jaxpr"], params["body_jaxpr"]
    if condition.out_avals[0].shape:
        raise Unsupported("a while loop under vmap")
    split = params["cond_nconsts"]
    start = split + params["body_nconsts"]
    carry = _Variables(e, body.out_avals)
    carry.set(operands[start:])
    with e.loop(lambda: _evaluate(e, condition, operands[:split] + carry.get())[0].item()):
        carry.set(_evaluate(e, body, operands[split:start] + carry.get()))
    return carry.get()


def _scan(e: Emitter, operands: list[Array], jaxpr: Any, length: int, **params: Any) -> list[Array]:
    fixed, carried = params["num_consts"], params["num_carry"]
    carry = _Variables(e, jaxpr.out_avals[:carried])
    carry.set(operands[fixed : fixed + carried])
    sources = [e.address(table) if table.size else "" for table in operands[fixed + carried :]]
    read, written = jaxpr.in_avals[fixed + carried :], jaxpr.out_avals[carried:]
    sinks = [e.allocate(machine_type(a.dtype), length * math.prod(a.shape)) for a in written]

    def places(step: Scalar, shape: Sequence[int]) -> list[Scalar]:
        size = math.prod(shape)
        return [binary(e, "add", binary(e, "mul", step, size), i) for i in range(size)]

    def load(pointer: str, step: Scalar, dtype: Any, shape: Sequence[int]) -> Array:
        return pack([e.load(machine_type(dtype), pointer, i) for i in places(step, shape)], shape)

    counter = e.allocate(INT)
    e.store(0, counter)
    with e.loop(lambda: binary(e, "lt", e.load(INT, counter), length)):
        count = e.load(INT, counter)
        step = binary(e, "sub", length - 1, count) if params["reverse"] else count
        rows = [load(p, step, a.dtype, a.shape) for p, a in zip(sources, read, strict=True)]
        results = _evaluate(e, jaxpr, operands[:fixed] + carry.get() + rows)
        carry.set(results[:carried])
        for sink, result in zip(sinks, results[carried:], strict=True):
            for place, scalar in zip(places(step, result.shape), result.flat, strict=True):
                e.store(scalar, sink, place)
        e.store(binary(e, "add", count, 1), counter)
    stacked = [load(p, 0, a.dtype, (length, *a.shape)) for p, a in zip(sinks, written, strict=True)]
    return carry.get() + stacked


_CONTROL_FLOW: dict[str, Any] = {"cond": _cond, "while": _while, "scan": _scan}
