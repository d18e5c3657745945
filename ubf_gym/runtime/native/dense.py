"""Products with the shape of a dense layer, as loops over vectors.

`weights` is the operand with more results of its own, the units; `inputs` is the other. Which way a
sum is taken depends on shapes and on the weights' layout alone, so lanes round as scalar code does.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product as pairs
from typing import Any

import numpy as np

from ubf_gym.runtime.native.arithmetic import binary, narrow
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.operation import Operation, Typed
from ubf_gym.runtime.native.products import in_layers
from ubf_gym.runtime.native.scalars import FLOAT, ROW, Array, Scalar, memory_of
from ubf_gym.runtime.native.wide import RUN, WIDE, Matrix, blocks, buffer, located

_FEWEST_WEIGHTS, _LARGEST_BATCH = 64, 16
_MOST_MULTIPLICATIONS = 2**22
"""Beyond this, XLA's blocked and threaded products are faster."""
_SUMS = 6
"""How many vectors are summed at once: enough to hide their latency, and still in registers."""


def is_dense(params: Any, a: Typed, b: Typed) -> bool:
    """Whether this `dot_general` is one."""
    (summed, _), (batch, _) = params["dimension_numbers"]
    depth, count = (math.prod(a.shape[axis] for axis in axes) for axes in (summed, batch))
    sizes = [math.prod(aval.shape) for aval in (a, b)]
    if a.dtype.kind != "f" or b.dtype.kind != "f" or not min(sizes) or count > _LARGEST_BATCH:
        return False
    units = max(sizes) // (depth * count)
    fits = depth * units >= _FEWEST_WEIGHTS and units * min(sizes) <= _MOST_MULTIPLICATIONS
    return fits and max(depth, units) >= WIDE


def _even(total: int, most: int) -> int:
    """The size of the fewest equal blocks that cover the total."""
    return -(-total // -(-total // max(most, 1)))


def _multiply_add(e: Emitter, a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    return e.call("llvm.fmuladd.f64", a, b, c)


def _sums(
    e: Emitter, steps: int, width: int, factors: Callable[..., tuple[Scalar, Scalar]], keys: Any
) -> dict[Any, Scalar]:
    """For each key, the sum of the products of `factors(step, *key)`, all in one loop."""
    slots = {key: e.allocate(FLOAT, 1, width) for key in keys}
    for slot in slots.values():
        e.store(0.0, slot)
    with e.repeat(steps) as step:
        for key, slot in slots.items():
            e.store(_multiply_add(e, *factors(step, *key), e.load(FLOAT, slot)), slot)
    return {key: e.load(FLOAT, slot) for key, slot in slots.items()}


def _shifted(e: Emitter, start: Scalar, offsets: Sequence[int]) -> list[Scalar]:
    return [binary(e, "add", start, offset) for offset in offsets]


def _across_units(
    op: Operation, inputs: Matrix, weights: Matrix, target: Matrix, sizes: Sequence[int]
) -> None:
    """Each vector holds the sums of neighbouring units."""
    e, (depth, rows, units) = op.e, sizes
    count = RUN if target.width == 1 else 1
    height = _even(rows, _SUMS)
    length = count * min(
        _even(-(-units // count), (_SUMS + 2 * (count == 1)) // height), units // count
    )

    def factors(k: Scalar, i: Scalar, j: Scalar) -> tuple[Scalar, Scalar]:
        return inputs.read(e, k, i), weights.read(e, k, j, count)

    with blocks(e, rows, height) as top, blocks(e, units, length) as left:
        keys = pairs(_shifted(e, top, range(height)), _shifted(e, left, range(0, length, count)))
        for (i, j), total in _sums(e, depth, max(count, target.width), factors, keys).items():
            target.write(e, i, j, count, narrow(e, total, op.dtype))


def _along_sums(
    op: Operation, inputs: Matrix, weights: Matrix, target: Matrix, sizes: Sequence[int]
) -> None:
    """Each sum is split into `RUN` parts: one vector, or between lanes as many vectors."""
    e, (depth, rows, units) = op.e, sizes
    count = RUN if target.width == 1 else 1
    height = _even(rows, _SUMS if count > 1 else 1)
    length = _even(units, _SUMS // height if count > 1 else 1)
    parts = range(0, RUN, count)

    def factors(step: Scalar, i: Scalar, j: Scalar, part: int) -> tuple[Scalar, Scalar]:
        k = binary(e, "add", binary(e, "mul", step, RUN), part)
        return inputs.transposed.read(e, i, k, count), weights.transposed.read(e, j, k, count)

    with blocks(e, rows, height) as top, blocks(e, units, length) as left:
        places = list(pairs(_shifted(e, top, range(height)), _shifted(e, left, range(length))))
        keys = [(*place, part) for place, part in pairs(places, parts)]
        sums = _sums(e, depth // RUN, max(count, target.width), factors, keys)
        for i, j in places:
            total = _folded(e, [sums[i, j, part] for part in parts])
            for k in range(depth - depth % RUN, depth):
                total = _multiply_add(e, inputs.read(e, k, i), weights.read(e, k, j), total)
            target.write(e, i, j, 1, narrow(e, total, op.dtype))


def _folded(e: Emitter, parts: Sequence[Scalar]) -> Scalar:
    """The sum of the parts, by adding the upper half to the lower until one is left."""
    if len(parts) == 1:
        return e.fold(parts[0], partial(binary, e, "add"))
    while half := len(parts) // 2:
        parts = list(map(partial(binary, e, "add"), parts[:half], parts[half:]))
    return parts[0]


def _layer(op: Operation, inputs: Array, weights: Array) -> Array:
    """Both have the summed axis first."""
    e, (depth, rows), units = op.e, inputs.shape, weights.shape[1]
    given = located(e, inputs.T).transposed
    is_along = units < WIDE
    matrix = located(e, weights.T).transposed if is_along else located(e, weights)
    # Weights that come with the parameters have to be read the way they lie.
    is_along |= memory_of(weights.flat[0]) == ROW and matrix.steps[0] == 1 and depth >= WIDE
    target, result = buffer(e, FLOAT, rows, units, max(given.width, matrix.width))
    (_along_sums if is_along else _across_units)(op, given, matrix, target, (depth, rows, units))
    return result


def product(op: Operation, *operands: Array) -> Array | None:
    """The result of a `dot_general`, if it is dense."""
    exact = all(given.dtype.itemsize <= op.dtype.itemsize for given in op.inputs)
    if not (is_dense(op.params, *op.inputs) and op.dtype.kind == "f" and exact):
        return None
    a, b = (m.swapaxes(0, 1) for m in map(in_layers, operands, *op.params["dimension_numbers"]))
    layers = [
        _layer(op, x, y) if x.size <= y.size else _layer(op, y, x).T
        for x, y in zip(a, b, strict=True)
    ]
    return np.stack(layers).reshape(op.shape)
