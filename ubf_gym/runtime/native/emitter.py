"""Write LLVM IR one scalar instruction at a time.

An array is a NumPy object array of scalars, so indexing and reshaping cost no instruction. A
scalar is a Python constant or a `Value`. There are three machine types; float32 and the smaller
integers are held in the wide type and narrowed after each operation.
"""

import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

FLOAT, INT, BOOL = "double", "i64", "i1"
MAX_ELEMENTS = 2048
"""The largest array that arithmetic is unrolled over."""
MAX_TABLE = 2048**2
"""The largest array of any kind: one that is only rearranged, looked up or scanned."""
MAX_INSTRUCTIONS = 250_000
"""Beyond this, LLVM takes longer than anyone wants to wait."""
MAX_STACK = 65_536
"""The scalars that a kernel may keep on the stack: half a mebibyte, which any thread can spare."""


class Unsupported(Exception):
    """The function uses something that cannot be written as scalar code.

    `places` are the source lines that led to it, outermost first, if one operation is to blame.
    """

    places: tuple[str, ...] = ()


class TooLarge(Unsupported):
    """The function as a whole is too large."""


@contextmanager
def declining_failures() -> Iterator[None]:
    """Turn a fault of the compiler into a refusal, since XLA can still run the function."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        raise Unsupported(f"this function ({type(error).__name__}: {error!s:.200})") from error


class Value:
    """A scalar that is known only at run time. One with an `offset` is an input in memory."""

    __slots__ = ("name", "offset", "type")

    def __init__(self, type: str, name: str = "", offset: int | None = None) -> None:
        self.type, self.name, self.offset = type, name, offset


Scalar = Value | float | int | bool
Array = np.ndarray
Host = Callable[[np.ndarray, np.ndarray], None]
"""A Python function that the code calls: it reads one vector of doubles and fills another."""


def machine_type(dtype: np.dtype) -> str:
    """The machine type that holds a NumPy dtype."""
    return {"f": FLOAT, "i": INT, "u": INT, "b": BOOL}[dtype.kind]


def type_of(scalar: Scalar) -> str:
    if isinstance(scalar, Value):
        return scalar.type
    return BOOL if isinstance(scalar, bool) else INT if isinstance(scalar, int) else FLOAT


def pack(scalars: Sequence[Scalar], shape: Sequence[int]) -> Array:
    """Scalars as an object array."""
    return np.array(scalars, dtype=object).reshape(shape)


def is_constant(array: Array) -> bool:
    return Value not in set(map(type, array.flat))


def start_in_row(array: Array) -> int | None:
    """Where an array lies in the row, if it is an unbroken run of inputs."""
    offsets = [getattr(scalar, "offset", None) for scalar in array.flat]
    if not offsets or (start := offsets[0]) is None:
        return None
    return start if offsets == list(range(start, start + len(offsets))) else None


class Emitter:
    """The body of `void row(ptr data)`, which updates one row of doubles in place."""

    def __init__(self) -> None:
        self._header: dict[str, None] = {}
        self._entry: list[str] = []
        self._body: list[str] = []
        self._count = self._stack = 0
        self.hosts: list[Host] = []
        self._tables: dict[tuple[str, bytes], str] = {}
        self._tabulated: dict[Hashable, tuple[str, Array]] = {}

    def fresh(self, prefix: str = "%v") -> str:
        self._count += 1
        if self._count > MAX_INSTRUCTIONS:
            raise TooLarge(f"more than {MAX_INSTRUCTIONS:,} scalar operations")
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
        # LLVM would turn pow(2ⁿ, y) into exp2(n·y), which loses digits.
        traits = "nounwind willreturn memory(none)" + " nobuiltin" * (function == "pow")
        self._header[f"declare double @{function}({types}) {traits}"] = None
        return self.op(
            FLOAT, f"call double @{function}({types.replace(FLOAT, 'double {}')})", *operands
        )

    def define(self, definition: str) -> None:
        """Add a helper function to the module, once."""
        self._header[definition] = None

    def allocate(self, type: str, count: int = 1) -> str:
        self._stack += count
        if self._stack > MAX_STACK:
            raise TooLarge(f"more than {MAX_STACK:,} numbers in working memory")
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

    def move(self, source: int, target: int, count: int) -> None:
        """Copy doubles within the row."""
        self.define("declare ptr @memmove(ptr, ptr, i64)")
        to, start = (self._element(FLOAT, "%data", offset) for offset in (target, source))
        self.op("ptr", f"call ptr @memmove(ptr {to}, ptr {start}, i64 {8 * count})")

    def _table(self, array: Array) -> str:
        """Read-only memory for constants, shared by all arrays of the same content."""
        type = type_of(array.flat[0])
        data = array.astype({FLOAT: np.float64, INT: np.int64, BOOL: np.bool_}[type]).tobytes()
        if (type, data) not in self._tables:
            name = self._tables[type, data] = self.fresh("@table")
            if type == BOOL:  # LLVM does not say how it lays an i1 out in bytes
                content = f"[{array.size} x i1] [{', '.join(map(self.typed, array.flat))}]"
            else:
                content = f'[{len(data)} x i8] c"\\' + data.hex("\\") + '"'
            self.define(f"{name} = private constant {content}, align 8")
        return self._tables[type, data]

    def address(self, array: Array) -> str:
        """Memory that holds the flattened array, for indexing at run time."""
        # A large table is read in many places. Keeping the array keeps its address from reuse.
        view = array.ctypes.data, array.shape, array.strides
        if view not in self._tabulated and is_constant(array):
            self._tabulated[view] = self._table(array), array
        if view in self._tabulated:
            return self._tabulated[view][0]
        scalars = array.ravel().tolist()
        if (start := start_in_row(array)) is not None:
            return self._element(FLOAT, "%data", start)
        pointer = self.allocate(type_of(scalars[0]), len(scalars))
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

    @contextmanager
    def repeat(self, times: int) -> Iterator[Value]:
        """A loop that counts from 0."""
        counter = self.allocate(INT)
        self.store(0, counter)
        with self.loop(
            lambda: self.op(BOOL, "icmp slt i64 {}, {}", self.load(INT, counter), times)
        ):
            count = self.load(INT, counter)
            yield count
            self.store(self.op(INT, "add i64 {}, 1", count), counter)

    def instructions(self) -> list[str]:
        return [*self._entry, *self._body]

    def module(self) -> str:
        start = "define void @row(ptr noalias %data) noinline nounwind {"
        return "\n".join([*self._header, start, *self.instructions(), "ret void", "}"])
