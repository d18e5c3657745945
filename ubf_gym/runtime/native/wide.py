"""Arrays too long to unroll, such as the units of a layer. They lie in buffers that loops fill.

A loop takes a run of neighbours at a time as one vector. Where an array differs between lanes, each
element is a vector already, and the loop takes one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ubf_gym.runtime.native.arithmetic import binary, convert, extreme
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Emitter
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import (
    FLOAT,
    ROW,
    SINGLE,
    Array,
    Scalar,
    Value,
    is_constant,
    machine_type,
    memory_of,
    offsets_of,
    pack,
    type_in_buffer,
    type_of,
    width_of,
)
from ubf_gym.runtime.native.target import has_avx512

RUN = 8
WIDE = 16
"""The shortest axis that is worth a loop."""


class Matrix(NamedTuple):
    """Memory in which the element (i, j) lies at `start + i·steps[0] + j·steps[1]`."""

    type: str
    pointer: str
    start: int
    steps: tuple[int, int]
    width: int
    """Of each element."""

    @property
    def transposed(self) -> "Matrix":
        return self._replace(steps=(self.steps[1], self.steps[0]))

    def _index(self, e: Emitter, *position: Scalar) -> Scalar:
        index: Scalar = self.start
        for at, step in zip(position, self.steps, strict=True):
            index = binary(e, "add", index, binary(e, "mul", at, step)) if step else index
        return index

    def read(self, e: Emitter, i: Scalar, j: Scalar, count: int = 1) -> Scalar:
        """The elements of row i from column j on, as a vector."""
        held, first, step = type_in_buffer(self.type), self._index(e, i, j), self.steps[1]
        if step in (0, 1):
            found = e.load_run(held, self.pointer, first, count if step else 1)
        else:
            places = [binary(e, "add", first, k * step) for k in range(count)]
            found = e.join([e.load(held, self.pointer, place) for place in places])
        if held == SINGLE:
            return e.op(FLOAT, "fpext float {} to double", found)
        return convert(e, found, self.type)

    def write(self, e: Emitter, i: Scalar, j: Scalar, count: int, scalar: Scalar) -> None:
        held = convert(e, scalar, type_in_buffer(self.type))
        e.store_run(held, self.pointer, self._index(e, i, j), count)


def buffer(e: Emitter, type: str, rows: int, columns: int, width: int) -> tuple[Matrix, Array]:
    """New memory, and the array that it holds once it has been filled."""
    pointer = e.allocate(type_in_buffer(type), rows * columns, width)
    scalars = [Value(type, "", width, offset, pointer) for offset in range(rows * columns)]
    return Matrix(type, pointer, 0, (columns, 1), width), pack(scalars, (rows, columns))


def _unrepeated(array: Array) -> Array:
    """Without the copies that broadcasting made."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def located(e: Emitter, array: Array) -> Matrix:
    """Memory that holds a two-dimensional array: where it lies already, if it can be."""
    array = _unrepeated(array)
    first, (rows, columns) = array.flat[0], array.shape
    type = type_of(first)
    if (offsets := offsets_of(array)) is not None:
        start = int(offsets[0, 0])
        down, along = int(offsets[1 % rows, 0]) - start, int(offsets[0, 1 % columns]) - start
        if (offsets == start + down * np.arange(rows)[:, None] + along * np.arange(columns)).all():
            return Matrix(type, memory_of(first), start, (down, along), width_of(first))
    if (held := type_in_buffer(type)) != type:
        array = pack([convert(e, scalar, held) for scalar in array.flat], array.shape)
    pointer = e.address(array)
    return Matrix(type, pointer, 0, (columns * (rows > 1), int(columns > 1)), e.width_at(pointer))


@contextmanager
def blocks(e: Emitter, total: int, size: int) -> Iterator[Scalar]:
    """A loop over the starts of blocks. The last overlaps the one before, so as to end in time."""
    if total == size:
        yield 0
        return
    with e.repeat(-(-total // size)) as number:
        start = binary(e, "mul", number, size)
        yield extreme(e, "lt", start, total - size) if total % size else start


def _is_worth_a_loop(shape: Sequence[int], operands: Sequence[Array]) -> bool:
    """What comes out of a loop goes on in loops. Other arrays stay in registers while they can."""
    if max(shape, default=0) < WIDE or not min(shape):
        return False
    buffered = any(memory_of(a.flat[0]) not in ("", ROW) for a in operands)
    return buffered or (math.prod(shape) > MAX_ELEMENTS and not all(map(is_constant, operands)))


def mapped(
    op: Operation, function: Callable[..., Scalar], operands: Sequence[Array]
) -> Array | None:
    """An elementwise operation as a loop along its longest axis, if that pays."""
    if not _is_worth_a_loop(op.shape, operands):
        return None
    e, axis = op.e, len(op.shape) - 1 - int(np.argmax(op.shape[::-1]))
    moved = [np.moveaxis(np.broadcast_to(a, op.shape), axis, -1) for a in operands]
    flat = [a.reshape(-1, op.shape[axis]) for a in moved]
    sources = [located(e, a) if _unrepeated(a).size > 1 else _unrepeated(a).item() for a in flat]
    width = max(s.width if isinstance(s, Matrix) else width_of(s) for s in sources)
    rows, columns = flat[0].shape
    # With registers to spare, four vectors at once overlap their long chains of instructions.
    count = 1 if width > 1 else 4 * RUN if has_avx512() and columns >= 8 * RUN else RUN
    target, result = buffer(e, machine_type(op.dtype), rows, columns, width)
    with blocks(e, rows, 1) as i, blocks(e, columns, count) as j:
        scalars = [s.read(e, i, j, count) if isinstance(s, Matrix) else s for s in sources]
        target.write(e, i, j, count, function(op, *scalars))
    return np.moveaxis(result.reshape(moved[0].shape), -1, axis)
