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
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Emitter
from ubf_gym.runtime.native.operation import Operation, Typed
from ubf_gym.runtime.native.products import in_layers
from ubf_gym.runtime.native.scalars import FLOAT, ROW, SINGLE, Array, Scalar, is_constant
from ubf_gym.runtime.native.target import has_avx512
from ubf_gym.runtime.native.wide import RUN, WIDE, Matrix, blocks, buffer, located

_FEWEST_WEIGHTS, _LARGEST_BATCH = 64, 16
_MOST_MULTIPLICATIONS = 2**22
"""Beyond this, XLA's blocked and threaded products are faster."""
_CACHED = 4096
"""So many doubles fill a first-level cache."""


def _sums_at_once(count: int) -> int:
    """Of vectors of `count` neighbours: enough to hide their latency, and still in registers."""
    return 8 if count == 1 or has_avx512() else 6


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
    op: Operation, inputs: Matrix, panels: Sequence[Matrix], target: Matrix, sizes: Sequence[int]
) -> None:
    """Each vector holds the sums of neighbouring units. Each panel has an equal share of them."""
    e, (depth, rows, units) = op.e, sizes
    count, share = RUN if target.width == 1 else 1, units // len(panels)
    most = _sums_at_once(count) // len(panels)
    height = _even(rows, most)
    length = count * min(_even(-(-share // count), most // height), share // count)

    def factors(k: Scalar, i: Scalar, j: Scalar, panel: int) -> tuple[Scalar, Scalar]:
        return inputs.read(e, k, i), panels[panel].read(e, k, j, count)

    with blocks(e, rows, height) as top, blocks(e, share, length) as left:
        columns = _shifted(e, left, range(0, length, count))
        keys = pairs(_shifted(e, top, range(height)), columns, range(len(panels)))
        sums = _sums(e, depth, max(count, target.width), factors, keys)
        for (i, j, panel), total in sums.items():
            unit = binary(e, "add", j, panel * share)
            target.write(e, i, unit, count, narrow(e, total, op.dtype))


def _halves(e: Emitter, weights: Array) -> list[Matrix] | None:
    """Many constant weights that float32 holds exactly: half as doubles, and half as float32.

    Doubles wait for the cache and float32 for their conversion. Half of each keeps both busy.
    """
    if weights.size < _CACHED or weights.shape[1] % (2 * RUN) or not is_constant(weights):
        return None
    first, second = np.hsplit(weights, 2)
    with np.errstate(all="ignore"):
        if not np.array_equal(second.astype(np.float64), second.astype(np.float32)):
            return None
    halves = (FLOAT, first), (SINGLE, second)
    return [Matrix(type, e.table(half, type), 0, (half.shape[1], 1), 1) for type, half in halves]


def _along_sums(
    op: Operation, inputs: Matrix, weights: Matrix, target: Matrix, sizes: Sequence[int]
) -> None:
    """Each sum is split into `RUN` parts: one vector, or between lanes as many vectors."""
    e, (depth, rows, units) = op.e, sizes
    count = RUN if target.width == 1 else 1
    parts = range(0, RUN, count)
    most = _sums_at_once(count) // len(parts)
    height = _even(rows, most)
    length = _even(units, most // height)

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
    panels = _halves(e, weights) if given.width == 1 else None
    panels = panels or [located(e, weights.T).transposed if units < WIDE else located(e, weights)]
    target, result = buffer(e, FLOAT, rows, units, max(given.width, panels[0].width))
    # Weights that come with the parameters have to be read the way they lie.
    lie_along = panels[0].pointer == ROW and panels[0].steps[0] == 1 and depth >= WIDE
    if units < WIDE or lie_along:
        _along_sums(op, given, panels[0], target, (depth, rows, units))
    else:
        _across_units(op, given, panels, target, (depth, rows, units))
    return result


def product(op: Operation, *operands: Array) -> Array | None:
    """The result of a `dot_general`, if it is dense."""
    exact = all(given.dtype.itemsize <= op.dtype.itemsize for given in op.inputs)
    if not (is_dense(op.params, *op.inputs) and op.dtype.kind == "f" and exact):
        return None
    if all(a.size <= MAX_ELEMENTS and is_constant(a) for a in operands):
        return None  # unrolled, it folds into constants
    a, b = (m.swapaxes(0, 1) for m in map(in_layers, operands, *op.params["dimension_numbers"]))
    layers = [
        _layer(op, x, y) if x.size <= y.size else _layer(op, y, x).T
        for x, y in zip(a, b, strict=True)
    ]
    return np.stack(layers).reshape(op.shape)
