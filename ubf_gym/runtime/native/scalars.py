"""What the compiler computes with.

A scalar is a Python constant or a `Value`, whose operators emit instructions. So one formula folds
constants and writes code, and most indices and the entries of tables are known at compile time. An
array is a NumPy object array of scalars, so indexing and reshaping cost no instruction.

There are three machine types; float32 and the smaller integers are held in the wide type and
narrowed after each operation.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ubf_gym.runtime.native.emitter import Emitter
    from ubf_gym.runtime.native.memory import Memory

FLOAT, INT, BOOL = "double", "i64", "i1"
SINGLE = "float"
"""A float32 on its way to or from a double."""

Operator = Callable[["Value", "Scalar"], "Value"]


def binary(on_floats: str, on_integers: str, a: "Scalar", b: "Scalar") -> "Value":
    """One instruction, in the type of the operand that is a `Value`."""
    value = a if isinstance(a, Value) else b
    assert isinstance(value, Value)
    type, instruction = value.type, on_floats if value.type == FLOAT else on_integers
    if type == BOOL:  # as a signed bit, True would be the smaller
        instruction = instruction.replace("icmp s", "icmp u")
    constant = float if type == FLOAT else bool if type == BOOL else int
    a, b = a if isinstance(a, Value) else constant(a), b if isinstance(b, Value) else constant(b)
    template = f"{instruction} {type} {{}}, {{}}"
    return value.e.op(BOOL if "cmp" in instruction else type, template, a, b)


def _operators(on_floats: str, on_integers: str) -> tuple[Operator, Operator]:
    """The methods for a value on the left, and on the right."""
    apply = partial(binary, on_floats, on_integers)
    return lambda a, b: apply(a, b), lambda b, a: apply(a, b)


@dataclass(eq=False, slots=True)
class Value:
    """A scalar that is known only at run time. With a `width` above 1, one for each lane.

    One with `memory` has no name: it lies there at `offset`, and is loaded where it is used.
    """

    e: "Emitter"
    type: str
    name: str = ""
    width: int = 1
    memory: "Memory | None" = None
    offset: int = 0
    is_input: bool = False
    """Whether that memory is the row."""

    __add__, __radd__ = _operators("fadd", "add")
    __sub__, __rsub__ = _operators("fsub", "sub")
    __mul__, __rmul__ = _operators("fmul", "mul")
    __and__, __rand__ = _operators("", "and")
    __or__, __ror__ = _operators("", "or")
    __xor__, __rxor__ = _operators("", "xor")
    __lshift__, __rlshift__ = _operators("", "shl")
    __lt__, __gt__ = _operators("fcmp olt", "icmp slt")
    __le__, __ge__ = _operators("fcmp ole", "icmp sle")
    __hash__ = object.__hash__

    def __eq__(self, other: "Scalar") -> "Value":  # type: ignore[override]
        return binary("fcmp oeq", "icmp eq", self, other)

    def __ne__(self, other: "Scalar") -> "Value":  # type: ignore[override]
        return binary("fcmp une", "icmp ne", self, other)

    def __neg__(self) -> "Value":
        return self.e.op(FLOAT, "fneg double {}", self) if self.type == FLOAT else 0 - self

    def __abs__(self) -> "Scalar":
        if self.type == FLOAT:
            return self.e.call("llvm.fabs.f64", self)
        return select(self > -self, self, -self)

    def __bool__(self) -> bool:
        raise TypeError("Python cannot branch on a value that is known only at run time.")


Scalar = Value | float
Index = Value | int
"""An integer or a Boolean."""
Array = np.ndarray


def select(condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    if not isinstance(condition, Value):
        return yes if condition else no
    type = type_of(yes)
    return condition.e.op(type, f"select i1 {{}}, {type} {{}}, {type} {{}}", condition, yes, no)


def machine_type(dtype: np.dtype) -> str:
    """The machine type that holds a NumPy dtype."""
    return {"f": FLOAT, "i": INT, "u": INT, "b": BOOL}[dtype.kind]


def type_of(scalar: Scalar) -> str:
    if isinstance(scalar, Value):
        return scalar.type
    return BOOL if isinstance(scalar, bool) else INT if isinstance(scalar, int) else FLOAT


def width_of(*scalars: Scalar) -> int:
    for scalar in scalars:  # those that are vectors are equally wide
        if isinstance(scalar, Value) and scalar.width > 1:
            return scalar.width
    return 1


def is_constant(array: Array) -> bool:
    return Value not in set(map(type, array.flat))


def pack(scalars: Iterable[object], shape: Sequence[int] = (-1,)) -> Array:
    """Scalars as an object array."""
    return np.fromiter(scalars, object).reshape(shape)


def each(function: Callable[..., object], *arrays: Array) -> Array:
    """Apply a function of scalars to arrays that broadcast."""
    if len(arrays) > 1 and len({array.shape for array in arrays}) > 1:
        arrays = np.broadcast_arrays(*arrays)
    return pack(map(function, *[array.flat for array in arrays]), arrays[0].shape)


def grouped(array: Array, *groups: Sequence[int]) -> Array:
    """With one axis for each group of axes, and a last one for all the others."""
    groups += ([axis for axis in range(array.ndim) if not any(axis in g for g in groups)],)
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(shape)
