"""Matrix products: unrolled if they are small, and otherwise a loop over the summed axis.

Those with the shape of a dense layer are left to `dense`.
"""

import operator
from functools import partial, reduce

from ubf_gym.runtime.native import dense
from ubf_gym.runtime.native.arithmetic import cast
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Unsupported
from ubf_gym.runtime.native.memory import address, iterate
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import Array, Scalar, each, grouped

MAX_MULTIPLICATIONS = 32_768
"""Beyond this, XLA's blocked products are faster."""


def _terms(op: Operation, *layers: Array) -> Array:
    """One term of each sum. Operands are first cast to the dtype of the result."""
    times = operator.and_ if op.dtype.kind == "b" else operator.mul
    left, right = (
        layer if given.dtype == op.dtype else each(partial(cast, dtype=op.dtype), layer)
        for layer, given in zip(layers, op.inputs, strict=True)
    )
    return each(op.narrow, times(left[:, :, None], right[:, None, :]).ravel())


def _plus(op: Operation, sums: Array, terms: Array) -> Array:
    return each(op.narrow, sums | terms if op.dtype.kind == "b" else sums + terms)


def dot(op: Operation, *operands: Array) -> Array:
    a, b = map(grouped, operands, *op.params["dimension_numbers"])
    if (layers := dense.product(op, a, b)) is not None:
        return layers
    op.require_short(tables=2)
    if not a.size or not b.size:
        return op.zeros()[0]
    if max(a.size, b.size) <= MAX_ELEMENTS:
        return reduce(partial(_plus, op), map(partial(_terms, op), a, b))
    if (count := len(a) * op.outputs[0].size) > MAX_MULTIPLICATIONS:
        raise Unsupported(f"a matrix product of {count:,} multiplications")
    left, right = address(op.e, a), address(op.e, b)

    def add(step: Scalar, sums: Array) -> Array:
        terms = _terms(op, left.read(a.shape[1:], step), right.read(b.shape[1:], step))
        return _plus(op, sums, terms)

    return iterate(op.e, len(a), op.zeros()[0].ravel(), max(left.width, right.width), add)
