"""Arrays too long to unroll, such as the units of a layer. They lie in buffers that loops fill.

A loop takes a run of neighbours at a time as one vector. Where an array differs between lanes, each
element is a vector already, and the loop takes one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ubf_gym.runtime.native.arithmetic import minimum
from ubf_gym.runtime.native.emitter import MAX_ELEMENTS, Emitter
from ubf_gym.runtime.native.memory import Memory, address, allocate, offsets_of, repeat
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import Array, Scalar, Value, is_constant, machine_type, width_of
from ubf_gym.runtime.native.target import has_avx512

RUN = 8
WIDE = 16
"""The shortest axis that is worth a loop."""


class Matrix(NamedTuple):
    """Memory in which the element (i, j) lies at `start + i·steps[0] + j·steps[1]`."""

    memory: Memory
    start: int
    steps: tuple[int, int]

    @property
    def transposed(self) -> "Matrix":
        return self._replace(steps=(self.steps[1], self.steps[0]))

    def _index(self, *position: Scalar) -> Scalar:
        moves = (at * step for at, step in zip(position, self.steps, strict=True) if step)
        return sum(moves, self.start)

    def read(self, i: Scalar, j: Scalar, count: int = 1) -> Scalar:
        """The elements of row i from column j on, as a vector."""
        memory, first, step = self.memory, self._index(i, j), self.steps[1]
        if step in (0, 1):
            return memory.load(first, count if step else 1)
        return memory.e.join([memory.load(first + k * step) for k in range(count)])

    def write(self, i: Scalar, j: Scalar, count: int, scalar: Scalar) -> None:
        self.memory.store(scalar, self._index(i, j), count)


def buffer(e: Emitter, type: str, rows: int, columns: int, width: int) -> tuple[Matrix, Array]:
    """New memory, and the array that it holds once it has been filled."""
    memory = allocate(e, type, rows * columns, width)
    return Matrix(memory, 0, (columns, 1)), memory.contents((rows, columns))


def _unrepeated(array: Array) -> Array:
    """Without the copies that broadcasting made."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def located(e: Emitter, array: Array) -> Matrix:
    """Memory that holds a two-dimensional array: where it lies already, if it can be."""
    array = _unrepeated(array)
    rows, columns = array.shape
    if (offsets := offsets_of(array)) is not None:
        start = int(offsets[0, 0])
        down, along = int(offsets[1 % rows, 0]) - start, int(offsets[0, 1 % columns]) - start
        if (offsets == start + down * np.arange(rows)[:, None] + along * np.arange(columns)).all():
            return Matrix(array[0, 0].memory, start, (down, along))
    return Matrix(address(e, array), 0, (columns * (rows > 1), int(columns > 1)))


@contextmanager
def blocks(e: Emitter, total: int, size: int, stride: int = 1) -> Iterator[Sequence[Scalar]]:
    """A loop over blocks of indices. The last overlaps the one before, so as to end in time."""
    if total == size:
        yield range(0, size, stride)
        return
    with repeat(e, -(-total // size)) as number:
        start = minimum(number * size, total - size) if total % size else number * size
        yield [start + offset for offset in range(0, size, stride)]


def is_worth_a_loop(shape: Sequence[int], operands: Sequence[Array]) -> bool:
    """What comes out of a loop goes on in loops. Other arrays stay in registers while they can."""
    if max(shape, default=0) < WIDE or not min(shape):
        return False
    firsts = [a.flat[0] for a in operands]
    buffered = any(isinstance(s, Value) and s.memory and not s.is_input for s in firsts)
    return buffered or (math.prod(shape) > MAX_ELEMENTS and not all(map(is_constant, operands)))


def mapped(op: Operation, function: Callable[..., Scalar], operands: Sequence[Array]) -> Array:
    """An elementwise operation as a loop along its longest axis."""
    e, axis = op.e, len(op.shape) - 1 - int(np.argmax(op.shape[::-1]))
    moved = [np.moveaxis(np.broadcast_to(a, op.shape), axis, -1) for a in operands]
    flat = [a.reshape(-1, op.shape[axis]) for a in moved]
    sources = [located(e, a) if _unrepeated(a).size > 1 else _unrepeated(a).item() for a in flat]
    width = max(s.memory.width if isinstance(s, Matrix) else width_of(s) for s in sources)
    rows, columns = flat[0].shape
    # With registers to spare, four vectors at once overlap their long chains of instructions.
    count = 1 if width > 1 else 4 * RUN if has_avx512() and columns >= 8 * RUN else RUN
    target, result = buffer(e, machine_type(op.dtype), rows, columns, width)
    with blocks(e, rows, 1) as (i,), blocks(e, columns, count, count) as (j,):
        scalars = [s.read(i, j, count) if isinstance(s, Matrix) else s for s in sources]
        target.write(i, j, count, function(*scalars))
    return np.moveaxis(result.reshape(moved[0].shape), -1, axis)
