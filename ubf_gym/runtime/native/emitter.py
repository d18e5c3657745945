"""Write LLVM IR one scalar instruction at a time.

Instructions are always written for scalars, and become vector instructions if an operand is one.
"""

import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ubf_gym.runtime.native.scalars import (
    BOOL,
    FLOAT,
    INT,
    ROW,
    SINGLE,
    Array,
    Lanes,
    Scalar,
    Value,
    is_constant,
    start_in_row,
    type_in_buffer,
    type_of,
    view_of,
    widened,
    width_of,
)

MAX_ELEMENTS = 2048
"""The largest array that arithmetic is unrolled over."""
MAX_TABLE = 2048**2
"""The largest array of any kind: one that is only rearranged, looked up or scanned."""
MAX_INSTRUCTIONS = 250_000
"""Beyond this, LLVM takes longer than anyone wants to wait."""
MAX_STACK = 65_536
"""The scalars that a kernel may keep on the stack: half a mebibyte, which any thread can spare."""

Host = Callable[[np.ndarray, np.ndarray], None]
"""A Python function that the code calls: it reads one vector of doubles and fills another."""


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


@dataclass
class _Function:
    """One that is being written."""

    entry: list[str] = field(default_factory=list)
    body: list[str] = field(default_factory=list)
    names: int = 0
    stack: int = 0
    stack_of_callees: int = 0
    inputs: dict[int, str] = field(default_factory=dict)
    """What has been loaded from each place in the row."""
    computed: dict[str, Value] = field(default_factory=dict)
    """The pure instructions that every path to this point has run."""
    widths: dict[str, int] = field(default_factory=dict)
    """Of the elements in each allocation."""


class Emitter:
    """The body of `void row(ptr data)`, which updates one row of doubles in place."""

    def __init__(self) -> None:
        self._header: dict[str, None] = {}
        self._f, self._count = _Function(), 0
        self.hosts: list[Host] = []
        self.lanes: Lanes | None = None
        self._functions: dict[str, str] = {}
        self._tables: dict[tuple[str, bytes], str] = {}
        self._tabulated: dict[Hashable, tuple[str, Array]] = {}

    def fresh(self, prefix: str = "%v") -> str:
        self._count += 1
        if self._count > MAX_INSTRUCTIONS:
            raise TooLarge(f"more than {MAX_INSTRUCTIONS:,} scalar operations")
        self._f.names += 1
        return f"{prefix}{self._f.names}"

    def text(self, scalar: Scalar) -> str:
        """A scalar as an operand."""
        if isinstance(scalar, float):
            return "0x" + struct.pack(">d", scalar).hex().upper()
        if not isinstance(scalar, Value):
            return str(int(scalar))
        if scalar.offset is None:
            return scalar.name
        if scalar.memory == ROW:
            return self._input(scalar.offset)
        held = widened(type_in_buffer(scalar.type), scalar.width)
        place = self._element(held, scalar.memory, scalar.offset)
        found = self.pure(type_in_buffer(scalar.type), f"load {held}, ptr {place}", scalar.width)
        return (self.op(BOOL, "trunc i64 {} to i1", found) if scalar.type == BOOL else found).name

    def _input(self, offset: int) -> str:
        """Loaded at the entry, before any result is written."""
        if offset not in self._f.inputs:
            name = self._f.inputs[offset] = self.fresh()
            self._f.entry.append(f"{name}p = getelementptr double, ptr {ROW}, i64 {offset}")
            self._f.entry.append(f"{name} = load double, ptr {name}p")
        return self._f.inputs[offset]

    def typed(self, scalar: Scalar) -> str:
        return f"{widened(type_of(scalar), width_of(scalar))} {self.text(scalar)}"

    def effect(self, type: str, instruction: str, width: int = 1) -> Value:
        """Append an instruction that has a result."""
        name = self.fresh()
        self._f.body.append(f"{name} = {instruction}")
        return Value(type, name, width=width)

    def pure(self, type: str, instruction: str, width: int = 1) -> Value:
        """The same for one that depends on its operands alone, and so is not repeated."""
        if instruction not in self._f.computed:
            self._f.computed[instruction] = self.effect(type, instruction, width)
        return self._f.computed[instruction]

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

    def shuffle(self, vector: Scalar, lanes: Sequence[int]) -> Value:
        """The given lanes of a vector, repeated until they fill it."""
        width, given = width_of(vector), self.typed(vector)
        order = ", ".join(f"i32 {lane}" for lane in np.resize(lanes, width))
        instruction = f"shufflevector {given}, {given}, <{width} x i32> <{order}>"
        return self.pure(type_of(vector), instruction, width)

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

    def fold(self, scalar: Scalar, merge: Callable[[Scalar, Scalar], Scalar]) -> Scalar:
        """Merge the upper half of the lanes into the lower, until one is left."""
        half = width_of(scalar) // 2
        while half:
            scalar, half = merge(scalar, self.shuffle(scalar, range(half, 2 * half))), half // 2
        return self.extract(scalar, 0)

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

    def _reserve(self, own: int, of_callee: int) -> None:
        f = self._f
        f.stack, f.stack_of_callees = f.stack + own, max(f.stack_of_callees, of_callee)
        if f.stack + f.stack_of_callees > MAX_STACK:
            raise TooLarge(f"more than {MAX_STACK:,} numbers in working memory")

    def allocate(self, type: str, count: int = 1, width: int = 1) -> str:
        self._reserve(count * width, 0)
        name = self.fresh()
        held = f"[{max(count, 1)} x {widened(type, width)}]" + ", align 64" * (count >= 8)
        self._f.entry.append(f"{name} = alloca {held}")
        self._f.widths[name] = width
        return name

    def width_at(self, pointer: str) -> int:
        return self._f.widths.get(pointer, 1)

    def _element(self, type: str, pointer: str, index: Scalar) -> str:
        if isinstance(index, int) and index == 0:
            return pointer
        return self.op("ptr", f"getelementptr {type}, ptr {pointer}, i64 {{}}", index).name

    def load(self, type: str, pointer: str, index: Scalar = 0) -> Scalar:
        if (count := width_of(index)) > 1:
            found = (self.load(type, pointer, self.extract(index, lane)) for lane in range(count))
            return self.join(list(map(self.extract, found, range(count))))
        width = self.width_at(pointer)
        held = widened(type, width)
        return self.effect(type, f"load {held}, ptr {self._element(held, pointer, index)}", width)

    def store(self, scalar: Scalar, pointer: str, index: Scalar = 0) -> None:
        width = self.width_at(pointer)
        if width_of(scalar) > width or width_of(index) > 1:
            raise Unsupported("a store that differs between lanes")
        place = self._element(widened(type_of(scalar), width), pointer, index)
        self._f.body.append(f"store {self.typed(self.spread(scalar, width))}, ptr {place}")

    def load_run(self, type: str, pointer: str, index: Scalar, count: int) -> Scalar:
        """Neighbours in memory, as one vector."""
        if count == 1:
            return self.load(type, pointer, index)
        place = self._element(type, pointer, index)
        return self.effect(type, f"load {widened(type, count)}, ptr {place}, align 8", count)

    def store_run(self, scalar: Scalar, pointer: str, index: Scalar, count: int) -> None:
        if count == 1:
            self.store(scalar, pointer, index)
            return
        place = self._element(type_of(scalar), pointer, index)
        self._f.body.append(f"store {self.typed(self.spread(scalar, count))}, ptr {place}, align 8")

    def move(self, source: int, target: int, count: int) -> None:
        """Copy doubles within the row."""
        self.define("declare ptr @memmove(ptr, ptr, i64)")
        to, start = (self._element(FLOAT, ROW, offset) for offset in (target, source))
        self.effect("ptr", f"call ptr @memmove(ptr {to}, ptr {start}, i64 {8 * count})")

    def table(self, array: Array, type: str) -> str:
        """Read-only memory for constants, shared by all arrays of the same content."""
        dtypes = {FLOAT: np.float64, SINGLE: np.float32, INT: np.int64, BOOL: np.bool_}
        data = array.astype(dtypes[type]).tobytes()
        if (type, data) not in self._tables:
            name = self._tables[type, data] = f"@table{len(self._tables)}"
            if type == BOOL:  # LLVM does not say how it lays an i1 out in bytes
                content = f"[{array.size} x i1] [{', '.join(map(self.typed, array.flat))}]"
            else:
                content = f'[{len(data)} x i8] c"\\' + data.hex("\\") + '"'
            self.define(f"{name} = private constant {content}, align 64")
        return self._tables[type, data]

    def address(self, array: Array) -> str:
        """Memory that holds the flattened array, for indexing at run time."""
        view = view_of(array)  # a large table is read in many places
        if view not in self._tabulated and is_constant(array):
            self._tabulated[view] = self.table(array, type_of(array.flat[0])), array
        if view in self._tabulated:
            return self._tabulated[view][0]
        if (start := start_in_row(array)) is not None:
            return self._element(FLOAT, ROW, start)
        scalars = array.ravel().tolist()
        pointer = self.allocate(type_of(scalars[0]), len(scalars), width_of(*scalars))
        for index, scalar in enumerate(scalars):
            self.store(scalar, pointer, index)
        return pointer

    def _label(self, label: str, after_jump_to: str) -> None:
        self._f.body += [f"br label %{after_jump_to}", f"{label}:"]

    @contextmanager
    def _branch(self, condition: Scalar, outside: str, then: str) -> Iterator[None]:
        """A block that runs if any lane asks for it, and ends with a jump to `then`."""
        inside, taken = self.fresh("inside"), self.typed(self.any(condition))
        self._f.body += [f"br {taken}, label %{inside}, label %{outside}", f"{inside}:"]
        known = len(self._f.computed)
        yield
        while len(self._f.computed) > known:
            self._f.computed.popitem()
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

    def subroutine(
        self, body: Callable[[list[Value]], Sequence[Value]], arguments: Sequence[Value]
    ) -> list[Value]:
        """`body(arguments)` as a call. Functions that come out the same are compiled once."""
        caller, self._f, count = self._f, _Function(), self._count
        parameters = [Value(given.type, self.fresh(), given.width) for given in arguments]
        results = body(parameters)
        record = "{" + ", ".join(widened(r.type, r.width) for r in results) + "}"
        filled = "poison"
        for index, result in enumerate(results):
            instruction = f"insertvalue {record} {filled}, {self.typed(result)}, {index}"
            filled = self.effect(record, instruction).name
        heading = f"({self._passed(parameters)}) noinline nounwind {{"
        text = "\n".join([heading, *self.instructions(), f"ret {record} {filled}", "}"])
        callee, self._f = self._f, caller
        self._reserve(0, callee.stack + callee.stack_of_callees)
        if text in self._functions:
            self._count = count
        name = self._functions.setdefault(text, f"@part{len(self._functions)}")
        self.define(f"define internal {record} {name}{text}")
        returned = self.effect(record, f"call {record} {name}({self._passed(arguments)})").name
        return [
            self.effect(result.type, f"extractvalue {record} {returned}, {index}", result.width)
            for index, result in enumerate(results)
        ]

    def _passed(self, arguments: Sequence[Value]) -> str:
        return ", ".join([f"ptr {ROW}", *map(self.typed, arguments)])

    def instructions(self) -> list[str]:
        return [*self._f.entry, *self._f.body]

    def module(self) -> str:
        start = f"define void @row(ptr noalias {ROW}) noinline nounwind {{"
        return "\n".join([*self._header, start, *self.instructions(), "ret void", "}"])
