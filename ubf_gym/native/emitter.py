"""Write LLVM IR one scalar instruction at a time.

An array is a NumPy object array of scalars, so indexing and reshaping cost no instruction. A
scalar is a Python constant or a `Value`. There are three machine types; float32 and int32 are
held in the wide type and narrowed after each operation.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

FLOAT, INT, BOOL = "double", "i64", "i1"
_MACHINE_TYPES = {
    np.dtype(name): type
    for type, names in ((FLOAT, ["f8", "f4"]), (INT, ["i8", "i4"]), (BOOL, ["?"]))
    for name in names
}
MAX_INSTRUCTIONS = 250_000
"""Beyond this, LLVM takes longer than anyone wants to wait."""


class Unsupported(Exception):
    """The function uses something that cannot be written as scalar code."""


class Value:
    """A scalar that is known only at run time. One with an `offset` is an input in memory."""

    __slots__ = ("name", "offset", "type")

    def __init__(self, type: str, name: str = "", offset: int | None = None) -> None:
        self.type, self.name, self.offset = type, name, offset


Scalar = Value | float | int | bool


def machine_type(dtype: Any) -> str:
    """The machine type that holds a NumPy dtype."""
    if dtype not in _MACHINE_TYPES:
        raise Unsupported(f"the data type {dtype}")
    return _MACHINE_TYPES[dtype]


def type_of(scalar: Scalar) -> str:
    if isinstance(scalar, Value):
        return scalar.type
    return BOOL if isinstance(scalar, bool) else INT if isinstance(scalar, int) else FLOAT


def pack(scalars: Sequence[Scalar], shape: Sequence[int]) -> np.ndarray:
    """Scalars as an object array."""
    return np.array(scalars, dtype=object).reshape(shape)


class Emitter:
    """The body of `void row(ptr data)`, which updates one row of doubles in place."""

    def __init__(self) -> None:
        self._header: dict[str, None] = {}
        self._entry: list[str] = []
        self._body: list[str] = []
        self._count = 0

    def fresh(self, prefix: str = "%v") -> str:
        self._count += 1
        if self._count > MAX_INSTRUCTIONS:
            raise Unsupported(f"more than {MAX_INSTRUCTIONS:,} scalar operations")
        return f"{prefix}{self._count}"

    def text(self, scalar: Scalar) -> str:
        """A scalar as an operand. An input is loaded at the entry, and only if it is used."""
        if isinstance(scalar, Value):
            if not scalar.name:
                scalar.name = name = self.fresh()
                self._entry.append(
                    f"{name}p = getelementptr double, ptr %data, i64 {scalar.offset}"
                )
                self._entry.append(f"{name} = load double, ptr {name}p")
            return scalar.name
        if isinstance(scalar, float):
            return "0x" + struct.pack(">d", scalar).hex().upper()
        return str(int(scalar))

    def typed(self, scalar: Scalar) -> str:
        return f"{type_of(scalar)} {self.text(scalar)}"

    def op(self, type: str, template: str, *operands: Scalar) -> Value:
        """Append one instruction; each `{}` in the template takes an operand."""
        name = self.fresh()
        self._body.append(f"{name} = {template.format(*map(self.text, operands))}")
        return Value(type, name)

    def call(self, function: str, *operands: Scalar) -> Value:
        """Call a pure function of doubles: an LLVM intrinsic or one from the C math library."""
        types = ", ".join([FLOAT] * len(operands))
        self._header[f"declare double @{function}({types}) nounwind willreturn memory(none)"] = None
        return self.op(
            FLOAT, f"call double @{function}({types.replace(FLOAT, 'double {}')})", *operands
        )

    def define(self, definition: str) -> None:
        """Add a helper function to the module, once."""
        self._header[definition] = None

    def allocate(self, type: str, count: int = 1) -> str:
        name = self.fresh()
        self._entry.append(f"{name} = alloca [{max(count, 1)} x {type}]")
        return name

    def _element(self, type: str, pointer: str, index: Scalar) -> str:
        if isinstance(index, int) and index == 0:
            return pointer
        return self.op("ptr", f"getelementptr {type}, ptr {pointer}, i64 {{}}", index).name

    def load(self, type: str, pointer: str, index: Scalar = 0) -> Value:
        return self.op(type, f"load {type}, ptr {self._element(type, pointer, index)}")

    def store(self, scalar: Scalar, pointer: str, index: Scalar = 0) -> None:
        place = self._element(type_of(scalar), pointer, index)
        self._body.append(f"store {self.typed(scalar)}, ptr {place}")

    def address(self, array: np.ndarray) -> str:
        """Memory that holds the flattened array, for indexing at run time."""
        scalars = array.ravel().tolist()
        type = type_of(scalars[0])
        if not any(isinstance(scalar, Value) for scalar in scalars):
            name, items = self.fresh("@table"), ", ".join(map(self.typed, scalars))
            self._header[f"{name} = private constant [{len(scalars)} x {type}] [{items}]"] = None
            return name
        offsets = [getattr(scalar, "offset", None) for scalar in scalars]
        if offsets[0] is not None and offsets == list(range(offsets[0], offsets[0] + len(scalars))):
            return self._element(FLOAT, "%data", offsets[0])
        pointer = self.allocate(type, len(scalars))
        for index, scalar in enumerate(scalars):
            self.store(scalar, pointer, index)
        return pointer

    def _label(self, label: str, after_jump_to: str) -> None:
        self._body += [f"br label %{after_jump_to}", f"{label}:"]

    def _branch(self, condition: Scalar, inside: str, outside: str) -> None:
        self._body += [
            f"br {self.typed(condition)}, label %{inside}, label %{outside}",
            f"{inside}:",
        ]

    @contextmanager
    def only_if(self, condition: Scalar) -> Iterator[None]:
        inside, after = self.fresh("then"), self.fresh("after")
        self._branch(condition, inside, after)
        yield
        self._label(after, after)

    @contextmanager
    def loop(self, condition: Callable[[], Scalar]) -> Iterator[None]:
        head, inside, after = self.fresh("head"), self.fresh("body"), self.fresh("after")
        self._label(head, head)
        self._branch(condition(), inside, after)
        yield
        self._label(after, head)

    def instructions(self) -> list[str]:
        return [*self._entry, *self._body]

    def module(self) -> str:
        start = "define void @row(ptr noalias %data) noinline nounwind {"
        return "\n".join([*self._header, start, *self.instructions(), "ret void", "}"])
