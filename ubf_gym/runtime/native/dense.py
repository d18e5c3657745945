"""Products with the shape of a dense layer, as loops over vectors.

`weights` is the operand with more results of its own, the units; `inputs` is the other. Which way a
sum is taken depends on shapes and on the weights' layout alone, so lanes round as scalar code does.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import product as pairs

import numpy as np
from jax.core import ShapedArray

from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, ROW, Emitter
from ubf_gym.runtime.native.memory import iterate, table
from ubf_gym.runtime.native.operation import Operation, Parameters
from ubf_gym.runtime.native.scalars import (
    FLOAT,
    SINGLE,
    Array,
    Scalar,
    each,
    is_constant,
    pack,
)
from ubf_gym.runtime.native.target import has_avx512
from ubf_gym.runtime.native.wide import RUN, WIDE, Matrix, blocks, buffer, located

_FEWEST_WEIGHTS, _LARGEST_BATCH = 64, 16
_MOST_MULTIPLICATIONS = 2**22
"""Beyond this, XLA's blocked and threaded products are faster."""
_CACHED = 4096
"""So many doubles fill a first-level cache."""
_MULTIPLY_ADD = "llvm.fmuladd.f64"


def _sums_at_once(count: int) -> int:
    """Of vectors of `count` neighbours: enough to hide their latency, and still in registers."""
    return 8 if count == 1 or has_avx512() else 6


def is_dense(params: Parameters, a: ShapedArray, b: ShapedArray) -> bool:
    """Whether this `dot_general` is one."""
    (summed, _), (batch, _) = params["dimension_numbers"]
    depth, count = (math.prod(a.shape[axis] for axis in axes) for axes in (summed, batch))
    sizes = a.size, b.size
    if a.dtype.kind != "f" or b.dtype.kind != "f" or not min(sizes) or count > _LARGEST_BATCH:
        return False
    units = max(sizes) // (depth * count)
    fits = depth * units >= _FEWEST_WEIGHTS and units * min(sizes) <= _MOST_MULTIPLICATIONS
    return fits and max(depth, units) >= WIDE


def _even(total: int, most: int) -> int:
    """The size of the fewest equal blocks that cover the total."""
    return -(-total // -(-total // max(most, 1)))


def _sums(
    e: Emitter, steps: int, width: int, factors: Callable[..., Iterable[Scalar]], keys: Array
) -> Array:
    """For each key, the sum of the products of `factors(step, *key)`, all in one loop."""

    def add(step: Scalar, sums: Array) -> Array:
        return each(lambda key, s: e.call(_MULTIPLY_ADD, *factors(step, *key), s), keys, sums)

    return iterate(e, steps, np.full(keys.shape, 0.0, object), width, add)


def _across_units(
    op: Operation, inputs: Matrix, panels: Sequence[Matrix], target: Matrix, sizes: Sequence[int]
) -> None:
    """Each vector holds the sums of neighbouring units. Each panel has an equal share of them."""
    e, (depth, rows, units), width = op.e, sizes, target.memory.width
    count, share = RUN if width == 1 else 1, units // len(panels)
    most = _sums_at_once(count) // len(panels)
    height = _even(rows, most)
    length = count * min(_even(-(-share // count), most // height), share // count)

    def factors(k: Scalar, i: Scalar, j: Scalar, panel: int) -> tuple[Scalar, Scalar]:
        return inputs.read(k, i), panels[panel].read(k, j, count)

    with blocks(e, rows, height) as down, blocks(e, share, length, count) as along:
        keys = pack(pairs(down, along, range(len(panels))))
        sums = _sums(e, depth, max(count, width), factors, keys)
        for (i, j, panel), total in zip(keys, sums, strict=True):
            target.write(i, j + panel * share, count, op.narrow(total))


def _halves(e: Emitter, weights: Array) -> list[Matrix] | None:
    """Many constant weights that float32 holds exactly: half as doubles, and half as float32.

    Doubles wait for the cache and float32 for their conversion. Half of each keeps both busy.
    """
    if weights.size < _CACHED or weights.shape[1] % (2 * RUN) or not is_constant(weights):
        return None
    first, second = np.hsplit(weights, 2)
    if not np.array_equal(second.astype(np.float64), second.astype(np.float32)):
        return None
    halves = table(e, first), table(e, second, SINGLE)
    return [Matrix(half, 0, (first.shape[1], 1)) for half in halves]


def _along_sums(
    op: Operation, inputs: Matrix, weights: Matrix, target: Matrix, sizes: Sequence[int]
) -> None:
    """Each sum is split into `RUN` parts: one vector, or between lanes as many vectors."""
    e, (depth, rows, units), width = op.e, sizes, target.memory.width
    count = RUN if width == 1 else 1
    parts = range(0, RUN, count)
    most = _sums_at_once(count) // len(parts)
    height = _even(rows, most)
    length = _even(units, most // height)

    def factors(step: Scalar, i: Scalar, j: Scalar, part: int) -> tuple[Scalar, Scalar]:
        k = step * RUN + part
        return inputs.transposed.read(i, k, count), weights.transposed.read(j, k, count)

    with blocks(e, rows, height) as down, blocks(e, units, length) as along:
        keys = pack(pairs(down, along, parts), (-1, len(parts)))
        sums = _sums(e, depth // RUN, max(count, width), factors, keys)
        for (i, j), split in zip(pairs(down, along), sums, strict=True):
            total = _folded(split) if len(split) > 1 else e.fold(split[0], operator.add)
            for k in range(depth - depth % RUN, depth):
                total = e.call(_MULTIPLY_ADD, inputs.read(k, i), weights.read(k, j), total)
            target.write(i, j, 1, op.narrow(total))


def _folded(parts: Array) -> Scalar:
    """The sum of the parts, by adding the upper half to the lower until one is left."""
    half = len(parts) // 2
    return _folded(parts[:half] + parts[half:]) if half else parts[0]


def _layer(op: Operation, inputs: Array, weights: Array) -> Array:
    """Both have the summed axis first."""
    e, (depth, rows), units = op.e, inputs.shape, weights.shape[1]
    given = located(e, inputs.T).transposed
    panels = _halves(e, weights) if given.memory.width == 1 else None
    panels = panels or [located(e, weights.T).transposed if units < WIDE else located(e, weights)]
    memory = panels[0].memory
    target, result = buffer(e, FLOAT, rows, units, max(given.memory.width, memory.width))
    # Weights that come with the parameters have to be read the way they lie.
    lie_along = memory.pointer == ROW and panels[0].steps[0] == 1 and depth >= WIDE
    if units < WIDE or lie_along:
        _along_sums(op, given, panels[0], target, (depth, rows, units))
    else:
        _across_units(op, given, panels, target, (depth, rows, units))
    return result


def product(op: Operation, a: Array, b: Array) -> Array | None:
    """The result of a `dot_general`, if it is dense. The axes are: summed, batch, and the rest."""
    exact = all(given.dtype.itemsize <= op.dtype.itemsize for given in op.inputs)
    if not (is_dense(op.params, *op.inputs) and op.dtype.kind == "f" and exact):
        return None
    if all(m.size <= MAX_ELEMENTS and is_constant(m) for m in (a, b)):
        return None  # unrolled, it folds into constants
    batch = zip(a.swapaxes(0, 1), b.swapaxes(0, 1), strict=True)
    return np.stack(
        [_layer(op, x, y) if x.size <= y.size else _layer(op, y, x).T for x, y in batch]
    )
