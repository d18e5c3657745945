"""Write LLVM IR one scalar instruction at a time.

An array is a NumPy object array of scalars, so indexing and reshaping cost no instruction. A
scalar is a Python constant or a `Value`. There are three machine types; float32 and the smaller
integers are held in the wide type and narrowed after each operation.

A `Value` may differ between the lanes of a vector. Instructions are always written for scalars, and
become vector instructions if an operand does.
"""

import re
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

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
    """A scalar that is known only at run time. One with an `offset` is an input in memory.

    With a `width` above 1 it is a vector, which holds the scalar of each lane.
    """

    __slots__ = ("name", "offset", "type", "width")

    def __init__(
        self, type: str, name: str = "", offset: int | None = None, width: int = 1
    ) -> None:
        self.type, self.name, self.offset, self.width = type, name, offset, width


Scalar = Value | float | int | bool
Array = np.ndarray
Host = Callable[[np.ndarray, np.ndarray], None]
"""A Python function that the code calls: it reads one vector of doubles and fills another."""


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
        self.lanes: Lanes | None = None
        self._computed: dict[str, Value] = {}
        """The pure instructions that every path to this point has run."""
        self._widths: dict[str, int] = {}
        """Of the elements in each allocation."""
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
        return f"{widened(type_of(scalar), width_of(scalar))} {self.text(scalar)}"

    def effect(self, type: str, instruction: str, width: int = 1) -> Value:
        """Append an instruction that has a result."""
        name = self.fresh()
        self._body.append(f"{name} = {instruction}")
        return Value(type, name, width=width)

    def pure(self, type: str, instruction: str, width: int = 1) -> Value:
        """The same for one that depends on its operands alone, and so is not repeated."""
        if instruction not in self._computed:
            self._computed[instruction] = self.effect(type, instruction, width)
        return self._computed[instruction]

    def op(self, type: str, template: str, *operands: Scalar) -> Value:
        """A pure instruction in each lane; each `{}` in the template takes an operand."""
        if (width := width_of(*operands)) > 1:
            operands = tuple(self.spread(operand, width) for operand in operands)
        return self.pure(type, widened(template, width).format(*map(self.text, operands)), width)

    def spread(self, scalar: Scalar, width: int) -> Scalar:
        """A vector, with a scalar that is not one yet in all its lanes."""
        if width_of(scalar) == width:
            return scalar
        if not isinstance(scalar, Value):
            return Value(type_of(scalar), f"splat ({self.typed(scalar)})", width=width)
        return self.shuffle(self.insert(Value(scalar.type, "poison", width=width), scalar, 0), [0])

    def shuffle(self, vector: Value, lanes: Sequence[int]) -> Value:
        """The given lanes of a vector, repeated until they fill it."""
        width, given = vector.width, self.typed(vector)
        order = ", ".join(f"i32 {lane}" for lane in np.resize(lanes, width))
        instruction = f"shufflevector {given}, {given}, <{width} x i32> <{order}>"
        return self.pure(vector.type, instruction, width)

    def insert(self, vector: Scalar, scalar: Scalar, lane: Scalar) -> Value:
        instruction = f"insertelement {', '.join(map(self.typed, (vector, scalar, lane)))}"
        return self.pure(type_of(scalar), instruction, width_of(vector))

    def extract(self, scalar: Scalar, lane: Scalar) -> Scalar:
        if width_of(scalar) == 1:
            return scalar
        instruction = f"extractelement {self.typed(scalar)}, {self.typed(lane)}"
        return self.pure(type_of(scalar), instruction)

    def join(self, scalars: Sequence[Scalar]) -> Scalar:
        """The vector with these lanes, or the scalar if they are all the same."""
        if len(set(map(self.text, scalars))) == 1:
            return scalars[0]
        type = type_of(scalars[0])
        known = [f"{type} poison" if isinstance(s, Value) else self.typed(s) for s in scalars]
        vector = Value(type, f"<{', '.join(known)}>", width=len(scalars))
        for lane, scalar in enumerate(scalars):
            if isinstance(scalar, Value):
                vector = self.insert(vector, scalar, lane)
        return vector

    def any(self, flag: Scalar) -> Scalar:
        """Whether it is set in some lane."""
        if (width := width_of(flag)) == 1:
            return flag
        bits = self.pure(f"i{width}", f"bitcast {self.typed(flag)} to i{width}")
        return self.op(BOOL, f"icmp ne i{width} {{}}, 0", bits)

    def call(self, function: str, *operands: Scalar) -> Scalar:
        """Call a pure function of doubles: an LLVM intrinsic or one from the C math library."""
        types = ", ".join([FLOAT] * len(operands))
        template = f"call double @{function}({types.replace(FLOAT, 'double {}')})"
        if function.startswith("llvm."):
            return self.op(FLOAT, template, *operands)
        # LLVM would turn pow(2ⁿ, y) into exp2(n·y), which loses digits.
        traits = "nounwind willreturn memory(none)" + " nobuiltin" * (function == "pow")
        self._header[f"declare double @{function}({types}) {traits}"] = None
        lanes = ([self.extract(s, lane) for s in operands] for lane in range(width_of(*operands)))
        return self.join([self.op(FLOAT, template, *scalars) for scalars in lanes])

    def define(self, definition: str) -> None:
        """Add a helper function to the module, once."""
        self._header[definition] = None

    def allocate(self, type: str, count: int = 1, width: int = 1) -> str:
        self._stack += count * width
        if self._stack > MAX_STACK:
            raise TooLarge(f"more than {MAX_STACK:,} numbers in working memory")
        name = self.fresh()
        self._entry.append(f"{name} = alloca [{max(count, 1)} x {widened(type, width)}]")
        self._widths[name] = width
        return name

    def _element(self, type: str, pointer: str, index: Scalar) -> str:
        if isinstance(index, int) and index == 0:
            return pointer
        return self.op("ptr", f"getelementptr {type}, ptr {pointer}, i64 {{}}", index).name

    def load(self, type: str, pointer: str, index: Scalar = 0) -> Scalar:
        if (count := width_of(index)) > 1:
            found = (self.load(type, pointer, self.extract(index, lane)) for lane in range(count))
            return self.join(list(map(self.extract, found, range(count))))
        width = self._widths.get(pointer, 1)
        held = widened(type, width)
        return self.effect(type, f"load {held}, ptr {self._element(held, pointer, index)}", width)

    def store(self, scalar: Scalar, pointer: str, index: Scalar = 0) -> None:
        width = self._widths.get(pointer, 1)
        if width_of(scalar) > width or width_of(index) > 1:
            raise Unsupported("a store that differs between lanes")
        place = self._element(widened(type_of(scalar), width), pointer, index)
        self._body.append(f"store {self.typed(self.spread(scalar, width))}, ptr {place}")

    def move(self, source: int, target: int, count: int) -> None:
        """Copy doubles within the row."""
        self.define("declare ptr @memmove(ptr, ptr, i64)")
        to, start = (self._element(FLOAT, "%data", offset) for offset in (target, source))
        self.effect("ptr", f"call ptr @memmove(ptr {to}, ptr {start}, i64 {8 * count})")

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
        pointer = self.allocate(type_of(scalars[0]), len(scalars), width_of(*scalars))
        for index, scalar in enumerate(scalars):
            self.store(scalar, pointer, index)
        return pointer

    def _label(self, label: str, after_jump_to: str) -> None:
        self._body += [f"br label %{after_jump_to}", f"{label}:"]

    @contextmanager
    def _branch(self, condition: Scalar, outside: str, then: str) -> Iterator[None]:
        """A block that runs if any lane asks for it, and ends with a jump to `then`."""
        inside, taken = self.fresh("inside"), self.typed(self.any(condition))
        self._body += [f"br {taken}, label %{inside}, label %{outside}", f"{inside}:"]
        known = len(self._computed)
        yield
        while len(self._computed) > known:
            self._computed.popitem()
        self._label(outside, then)

    @contextmanager
    def only_if(self, condition: Scalar) -> Iterator[None]:
        after = self.fresh("after")
        with self._branch(condition, after, after):
            yield

    @contextmanager
    def loop(self, condition: Callable[[], Scalar]) -> Iterator[None]:
        head = self.fresh("head")
        self._label(head, head)
        with self._branch(condition(), self.fresh("after"), head):
            yield

    @contextmanager
    def among(self, lanes: Lanes | None) -> Iterator[None]:
        outer, self.lanes = self.lanes, lanes
        yield
        self.lanes = outer

    @contextmanager
    def repeat(self, times: int) -> Iterator[Scalar]:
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
