"""What the compiler computes with.

An array is a NumPy object array of scalars, so indexing and reshaping cost no instruction. A
scalar is a Python constant or a `Value`. There are three machine types; float32 and the smaller
integers are held in the wide type and narrowed after each operation.
"""

import re
from collections.abc import Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

FLOAT, INT, BOOL = "double", "i64", "i1"
SINGLE = "float"
"""A float32 on its way to or from a double."""
ROW = "%data"
"""The memory that holds the inputs, and at the very end the results."""


class Value:
    """A scalar that is known only at run time. With a `width` above 1, one for each lane.

    One with an `offset` has no name: it lies in `memory`, and is loaded where it is used.
    """

    __slots__ = ("memory", "name", "offset", "type", "width")

    def __init__(
        self, type: str, name: str = "", width: int = 1, offset: int | None = None, memory: str = ""
    ) -> None:
        self.type, self.name, self.width = type, name, width
        self.offset, self.memory = offset, memory


Scalar = Value | float | int | bool
Array = np.ndarray


class Lanes(NamedTuple):
    """The copies of a function that run side by side."""

    number: int
    live: Scalar = True
    """Which of them take the present branch. The others compute on, and their results are lost."""

    @property
    def width(self) -> int:
        """A power of two. Spare lanes repeat the last."""
        return 1 << (self.number - 1).bit_length()


def machine_type(dtype: np.dtype) -> str:
    """The machine type that holds a NumPy dtype."""
    return {"f": FLOAT, "i": INT, "u": INT, "b": BOOL}[dtype.kind]


def type_in_buffer(type: str) -> str:
    """A vector of Booleans would be packed into bits, so they are kept as integers."""
    return INT if type == BOOL else type


def type_of(scalar: Scalar) -> str:
    if isinstance(scalar, Value):
        return scalar.type
    return BOOL if isinstance(scalar, bool) else INT if isinstance(scalar, int) else FLOAT


def width_of(*scalars: Scalar) -> int:
    return max([scalar.width for scalar in scalars if isinstance(scalar, Value)], default=1)


@cache
def widened(template: str, width: int) -> str:
    """An instruction or a type for vectors, given that for scalars."""
    if width == 1:
        return template
    template = re.sub(r"\.([fi]64)\b", rf".v{width}\1", template)  # in the names of intrinsics
    return re.sub(r"\b(double|float|i\d+)\b", rf"<{width} x \1>", template)


def pack(scalars: Sequence[Scalar], shape: Sequence[int]) -> Array:
    """Scalars as an object array."""
    return np.array(scalars, dtype=object).reshape(shape)


def is_constant(array: Array) -> bool:
    return Value not in set(map(type, array.flat))


def memory_of(scalar: Scalar) -> str:
    return scalar.memory if isinstance(scalar, Value) else ""


def offsets_of(array: Array) -> np.ndarray | None:
    """Where the elements are, if they all lie in one piece of memory."""
    if not array.size or not (memory := memory_of(array.flat[0])):
        return None
    offsets = [s.offset if memory_of(s) == memory else -1 for s in array.flat]
    return None if -1 in offsets else np.reshape(offsets, array.shape)


def start_in_row(array: Array) -> int | None:
    """Where an array lies in the row, if it is an unbroken run of inputs."""
    if (offsets := offsets_of(array)) is None or memory_of(array.flat[0]) != ROW:
        return None
    return int(offsets.flat[0]) if (np.diff(offsets.ravel()) == 1).all() else None


def view_of(array: Array) -> Hashable:
    """The same for views of the same elements, as long as one of them is kept."""
    return array.ctypes.data, array.shape, array.strides
