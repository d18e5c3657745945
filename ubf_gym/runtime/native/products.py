"""Matrix products: unrolled if they are small, and otherwise a loop over the summed axis.

Those with the shape of a dense layer are left to `dense`.
"""

import math
from collections.abc import Sequence
from functools import reduce

from ubf_gym.runtime.native.arithmetic import cast
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Unsupported
from ubf_gym.runtime.native.memory import Variables, load_row, zeros
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import Array, Scalar, pack, type_of
from ubf_gym.runtime.native.varying import varies

MAX_MULTIPLICATIONS = 32_768
"""Beyond this, XLA's blocked products are faster."""


def in_layers(a: Array, summed: Sequence[int], batch: Sequence[int]) -> Array:
    """With three axes: the summed one, the batch, and the rest."""
    free = [axis for axis in range(a.ndim) if axis not in (*summed, *batch)]
    shape = [math.prod(a.shape[axis] for axis in axes) for axes in (summed, batch, free)]
    return a.transpose([*summed, *batch, *free]).reshape(shape)


def _terms(op: Operation, *layers: Array) -> list[Scalar]:
    """One term of each sum. Operands are first cast to the dtype of the result."""
    apply, times = op.numbers.apply, "and" if op.dtype.kind == "b" else "mul"
    left, right = (
        layer if given.dtype == op.dtype else [[cast(op.e, s, op.dtype) for s in r] for r in layer]
        for layer, given in zip(layers, op.inputs, strict=True)
    )
    return [apply(times, x, y) for xs, ys in zip(left, right, strict=True) for x in xs for y in ys]


def _plus(op: Operation, sums: Sequence[Scalar], terms: Sequence[Scalar]) -> list[Scalar]:
    apply, plus = op.numbers.apply, "or" if op.dtype.kind == "b" else "add"
    return [apply(plus, total, term) for total, term in zip(sums, terms, strict=True)]


def _looped(op: Operation, a: Array, b: Array) -> Array:
    if (count := len(a) * math.prod(op.shape)) > MAX_MULTIPLICATIONS:
        raise Unsupported(f"a matrix product of {count:,} multiplications")
    e, sums = op.e, Variables(op.e, op.outputs, [varies(a) or varies(b)])
    sums.set([zeros(op.outputs[0])])
    tables = [(e.address(table), type_of(table.flat[0]), table.shape[1:]) for table in (a, b)]
    with e.repeat(len(a)) as step:
        terms = _terms(op, *(load_row(e, *table, step) for table in tables))
        sums.set([pack(_plus(op, sums.get()[0].ravel().tolist(), terms), op.shape)])
    return sums.get()[0]


def dot(op: Operation, *operands: Array) -> Array:
    a, b = map(in_layers, operands, *op.params["dimension_numbers"])
    if not a.size or not b.size:
        return zeros(op.outputs[0])
    if max(a.size, b.size) > MAX_ELEMENTS:
        return _looped(op, a, b)
    terms = (_terms(op, *layers) for layers in zip(a, b, strict=True))
    return pack(reduce(lambda sums, more: _plus(op, sums, more), terms), op.shape)
