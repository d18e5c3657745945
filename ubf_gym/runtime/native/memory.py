"""Arrays in memory, for loops and branches."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ubf_gym.runtime.native.arithmetic import binary, select
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.operation import Typed
from ubf_gym.runtime.native.scalars import Array, Scalar, machine_type, pack


def width_if(e: Emitter, varies: bool) -> int:
    return e.lanes.width if varies and e.lanes else 1


def zeros(aval: Typed) -> Array:
    return np.zeros(aval.shape, aval.dtype).astype(object)


class Variables:
    """Arrays that outlive a branch or an iteration. LLVM moves them back into registers."""

    def __init__(self, e: Emitter, avals: Sequence[Typed], varying: Sequence[bool] = ()) -> None:
        """`varying` says which of them differ between lanes; by default none does."""
        self._e, self._shapes = e, [aval.shape for aval in avals]
        self._types = [machine_type(aval.dtype) for aval in avals]
        widths = [width_if(e, varies) for varies in varying or [False] * len(avals)]
        self._slots = [
            [e.allocate(type, 1, width) for _ in range(math.prod(shape))]
            for type, shape, width in zip(self._types, self._shapes, widths, strict=True)
        ]

    def set(self, arrays: Sequence[Array]) -> None:
        for slots, array in zip(self._slots, arrays, strict=True):
            for slot, scalar in zip(slots, array.flat, strict=True):
                self._e.store(scalar, slot)

    def set_where(self, chosen: Scalar, arrays: Sequence[Array]) -> None:
        """Only in some lanes."""
        choose = partial(select, self._e, chosen)
        pairs = zip(arrays, self.get(), strict=True)
        self.set([pack(list(map(choose, new.flat, old.flat)), old.shape) for new, old in pairs])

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
