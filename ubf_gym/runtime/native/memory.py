"""Arrays in memory, for loops and branches."""

import math
from collections.abc import Sequence

from ubf_gym.runtime.native.arithmetic import binary
from ubf_gym.runtime.native.emitter import Array, Emitter, Scalar, machine_type, pack
from ubf_gym.runtime.native.operation import Typed


class Variables:
    """Arrays that outlive a branch or an iteration. LLVM moves them back into registers."""

    def __init__(self, e: Emitter, avals: Sequence[Typed]) -> None:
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


def _places(e: Emitter, row: Scalar, shape: Sequence[int]) -> list[Scalar]:
    size = math.prod(shape)
    start = binary(e, "mul", row, size)
    return [binary(e, "add", start, i) for i in range(size)]


def load_row(e: Emitter, pointer: str, type: str, shape: Sequence[int], row: Scalar) -> Array:
    """One of the arrays of this shape that are stacked at `pointer`."""
    return pack([e.load(type, pointer, place) for place in _places(e, row, shape)], shape)


def store_row(e: Emitter, array: Array, pointer: str, row: Scalar) -> None:
    for place, scalar in zip(_places(e, row, array.shape), array.flat, strict=True):
        e.store(scalar, pointer, place)
