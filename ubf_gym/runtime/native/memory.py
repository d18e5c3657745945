"""Scalars in memory: the row, tables of constants, and the stack, which loops and branches use."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from ubf_gym.runtime.native.arithmetic import convert
from ubf_gym.runtime.native.emitter import ROW, Emitter, Unsupported, widened
from ubf_gym.runtime.native.scalars import (
    BOOL,
    FLOAT,
    INT,
    SINGLE,
    Array,
    Scalar,
    Value,
    each,
    is_constant,
    pack,
    select,
    type_of,
    width_of,
)


@dataclass(frozen=True, eq=False)
class Memory:
    """Scalars of one `type`, each `width` lanes wide, which lie at `pointer` as the type `held`."""

    e: Emitter
    pointer: str
    type: str = FLOAT
    held: str = FLOAT
    width: int = 1

    def place(self, index: Scalar) -> str:
        if isinstance(index, int) and index == 0:
            return self.pointer
        template = f"getelementptr {widened(self.held, self.width)}, ptr {self.pointer}, i64 {{}}"
        return self.e.op("ptr", template, index).name

    def load(self, index: Scalar = 0, count: int = 1, is_settled: bool = False) -> Scalar:
        """One scalar, or `count` neighbours as one vector. Each lane may have its own index."""
        e, width = self.e, max(count, self.width)
        if (lanes := width_of(index)) > 1:
            return e.join([e.extract(self.load(e.extract(index, i)), i) for i in range(lanes)])
        instruction = f"load {widened(self.held, width)}, ptr {self.place(index)}"
        emit = e.pure if is_settled else e.effect
        found = emit(self.held, instruction + self._alignment(count), width)
        return convert(found, self.type)

    def store(self, scalar: Scalar, index: Scalar = 0, count: int = 1) -> None:
        e, width = self.e, max(count, self.width)
        if width_of(scalar) > width or width_of(index) > 1:
            raise Unsupported("a store that differs between lanes")
        place, held = self.place(index), e.spread(convert(scalar, self.held), width)
        e.run(f"store {e.typed(held)}, ptr {place}" + self._alignment(count))

    def _alignment(self, count: int) -> str:
        """Neighbours are aligned only as each of them is."""
        return f", align {1 if self.held == 'i8' else 4}" * (count > 1)

    def read(self, shape: Sequence[int], row: Scalar = 0) -> Array:
        """One of the arrays of this shape that are stacked here."""
        size = math.prod(shape)
        return pack([self.load(row * size + i) for i in range(size)], shape)

    def write(self, array: Array, row: Scalar = 0) -> None:
        for i, scalar in enumerate(array.flat):
            self.store(scalar, row * array.size + i)

    def contents(self, shape: Sequence[int], start: int = 0) -> Array:
        """Like `read`, but with no load until a scalar is used. It must not change from here on."""
        value = partial(
            Value, self.e, self.type, "", self.width, self, is_input=self.pointer == ROW
        )
        return pack(map(value, range(start, start + math.prod(shape))), shape)


def allocate(e: Emitter, type: str, count: int = 1, width: int = 1) -> Memory:
    """A vector of neighbouring Booleans would be packed into bits, so they are held as integers."""
    held = INT if type == BOOL and count > 1 else type
    return Memory(e, e.allocate(held, count, width), type, held, width)


def table(e: Emitter, array: Array, held: str = "") -> Memory:
    """Read-only memory for constants, shared by all arrays of the same content."""
    type = type_of(array.flat[0])
    held = held or ("i8" if type == BOOL else type)
    data = array.astype({FLOAT: "f8", SINGLE: "f4", INT: "i8", "i8": "i1"}[held]).tobytes()
    content = f'[{len(data)} x i8] c"\\' + data.hex("\\") + '"'
    return Memory(e, e.define(f"@NAME = private constant {content}, align 64"), type, held)


def constant(e: Emitter, array: np.ndarray) -> Array:
    """A NumPy array as scalars. Equal ones share an array, which `address` then knows again."""
    return e.once((array.dtype, array.shape, array.tobytes()), lambda: array.astype(object))


def address(e: Emitter, array: Array) -> Memory:
    """Memory that holds the flattened array, for indexing at run time."""
    # A large table is read in many places. As long as the array is kept, its view names it.
    view = array.ctypes.data, array.shape, array.strides
    found, _ = e.once(view, lambda: (table(e, array) if is_constant(array) else None, array))
    if found:
        return found
    if (start := start_in_row(array)) is not None:
        return Memory(e, Memory(e, ROW).place(start))
    memory = allocate(e, type_of(array.flat[0]), array.size, width_of(*array.flat))
    memory.write(array)
    return memory


def offsets_of(array: Array) -> np.ndarray | None:
    """Where the elements are, if they all lie in one piece of memory."""
    if not (memory := getattr(array.flat[0], "memory", None)):
        return None
    offsets = [s.offset if isinstance(s, Value) and s.memory is memory else -1 for s in array.flat]
    return None if -1 in offsets else np.reshape(offsets, array.shape)


def start_in_row(array: Array) -> int | None:
    """Where an array lies in the row, if it is an unbroken run of inputs."""
    if (offsets := offsets_of(array)) is None or not array.flat[0].is_input:
        return None
    return int(offsets.flat[0]) if (np.diff(offsets.ravel()) == 1).all() else None


class Variables:
    """Arrays that outlive a branch or an iteration. LLVM moves them back into registers."""

    def __init__(self, e: Emitter, arrays: Sequence[Array], widths: Sequence[int]) -> None:
        self._slots = [
            pack([allocate(e, type_of(scalar), 1, width) for scalar in array.flat], array.shape)
            for array, width in zip(arrays, widths, strict=True)
        ]
        self.set(arrays)

    def set(self, arrays: Sequence[Array], lanes: Scalar = True) -> None:
        for slots, array in zip(self._slots, arrays, strict=True):
            for slot, scalar in zip(slots.flat, array.flat, strict=True):
                slot.store(scalar if lanes is True else select(lanes, scalar, slot.load()))

    def get(self) -> list[Array]:
        return [each(Memory.load, slots) for slots in self._slots]


@contextmanager
def repeat(e: Emitter, times: int) -> Iterator[Scalar]:
    """A loop that counts from 0."""
    counter = allocate(e, INT)
    counter.store(0)
    with e.loop(lambda: counter.load() < times):
        count = counter.load()
        yield count
        counter.store(count + 1)


def iterate(
    e: Emitter, times: int, first: Array, width: int, step: Callable[[Scalar, Array], Array]
) -> Array:
    """A loop that replaces an array with `step(count, array)`."""
    carry = Variables(e, [first], [width])
    with repeat(e, times) as count:
        carry.set([step(count, *carry.get())])
    return carry.get()[0]
