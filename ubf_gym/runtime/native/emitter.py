"""Write LLVM IR one scalar instruction at a time.

Instructions are always written for scalars, and become vector instructions if an operand is one.
"""

import re
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ubf_gym.runtime.native.scalars import FLOAT, Scalar, Value, type_of, width_of

MAX_ELEMENTS = 2048
"""The largest array that arithmetic is unrolled over."""
MAX_TABLE = 2048**2
"""The largest array of any kind: one that is only rearranged, looked up or scanned."""
MAX_INSTRUCTIONS = 250_000
"""Beyond this, LLVM takes longer than anyone wants to wait."""
MAX_STACK = 65_536
"""The scalars that a kernel may keep on the stack: half a mebibyte, which any thread can spare."""
ROW = "%data"
"""The memory that holds the inputs, and at the very end the results."""

T = TypeVar("T")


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


@cache
def widened(template: str, width: int) -> str:
    """An instruction or a type for vectors, given that for scalars."""
    if width == 1:
        return template
    template = re.sub(r"\.([fi]64)\b", rf".v{width}\1", template)  # in the names of intrinsics
    return re.sub(r"\b(double|float|i\d+)\b", rf"<{width} x \1>", template)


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

    def text(self, heading: str, ending: str) -> str:
        return "\n".join([f"define {heading} nounwind {{", *self.entry, *self.body, ending, "}"])


class Emitter:
    """The body of `void row(ptr data)`, which updates one row of doubles in place."""

    def __init__(self) -> None:
        self._f, self._count = _Function(), 0
        self._globals: dict[str, str] = {}
        self._made: dict[Hashable, Any] = {}
        self.hosts: dict[str, object] = {}
        """The Python functions that the code calls, by the names of their symbols."""
        self.lanes = 0
        """How many copies of the present function run side by side, if any do."""
        self.live: Scalar = True
        """The lanes that take the present branch. The others compute on, to no effect."""

    @property
    def width(self) -> int:
        """Of the lanes' vectors: a power of two. Spare lanes repeat the last."""
        return 1 << max(self.lanes - 1, 0).bit_length()

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` returned when this module first asked for the key."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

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
        if scalar.memory is None:
            return scalar.name
        if scalar.is_input:
            return self._input(scalar.offset)
        return self.text(scalar.memory.load(scalar.offset, is_settled=True))

    def _input(self, offset: int) -> str:
        """Loaded at the entry, before any result is written."""
        if offset not in self._f.inputs:
            name = self._f.inputs[offset] = self.fresh()
            self._f.entry.append(f"{name}p = getelementptr double, ptr {ROW}, i64 {offset}")
            self._f.entry.append(f"{name} = load double, ptr {name}p")
        return self._f.inputs[offset]

    def typed(self, scalar: Scalar) -> str:
        return f"{widened(type_of(scalar), width_of(scalar))} {self.text(scalar)}"

    def run(self, instruction: str) -> None:
        self._f.body.append(instruction)

    def effect(self, type: str, instruction: str, width: int = 1) -> Value:
        """Append an instruction that has a result."""
        name = self.fresh()
        self._f.body.append(f"{name} = {instruction}")
        return Value(self, type, name, width)

    def pure(self, type: str, instruction: str, width: int = 1) -> Value:
        """The same for one that depends on its operands alone, and so is not repeated."""
        if instruction not in self._f.computed:
            self._f.computed[instruction] = self.effect(type, instruction, width)
        return self._f.computed[instruction]

    def op(self, type: str, template: str, *operands: Scalar) -> Value:
        """A pure instruction in each lane; each `{}` in the template takes an operand."""
        if (width := width_of(*operands)) > 1:
            template = widened(template, width)
            operands = tuple([self.spread(operand, width) for operand in operands])
        return self.pure(type, template.format(*map(self.text, operands)), width)

    def spread(self, scalar: Scalar, width: int) -> Scalar:
        """A vector, with a scalar that is not one yet in all its lanes."""
        if width_of(scalar) == width:
            return scalar
        if not isinstance(scalar, Value):
            return Value(self, type_of(scalar), f"splat ({self.typed(scalar)})", width)
        return self.shuffle(self.insert(Value(self, scalar.type, "poison", width), scalar, 0), [0])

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
        vector = Value(self, type, f"<{', '.join(known)}>", len(scalars))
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
        return self.pure(f"i{width}", f"bitcast {self.typed(flag)} to i{width}") != 0

    def call(self, function: str, *operands: Scalar) -> Scalar:
        """Call a pure function of doubles: an LLVM intrinsic or one from the C math library."""
        types = ", ".join([FLOAT] * len(operands))
        template = f"call double @{function}({types.replace(FLOAT, 'double {}')})"
        if function.startswith("llvm."):
            return self.op(FLOAT, template, *operands)
        # LLVM would turn pow(2ⁿ, y) into exp2(n·y), which loses digits.
        traits = "nounwind willreturn memory(none)" + " nobuiltin" * (function == "pow")
        self.define(f"declare double @{function}({types}) {traits}")
        lanes = ([self.extract(s, lane) for s in operands] for lane in range(width_of(*operands)))
        return self.join([self.op(FLOAT, template, *scalars) for scalars in lanes])

    def define(self, definition: str) -> str:
        """Add to the module, once. Returns the name that takes the place of any `@NAME` in it."""
        return self._globals.setdefault(definition, f"@part{len(self._globals)}")

    def _reserve(self, own: int, of_callee: int) -> None:
        f = self._f
        f.stack, f.stack_of_callees = f.stack + own, max(f.stack_of_callees, of_callee)
        if f.stack + f.stack_of_callees > MAX_STACK:
            raise TooLarge(f"more than {MAX_STACK:,} numbers in working memory")

    def allocate(self, type: str, count: int, width: int) -> str:
        self._reserve(count * width, 0)
        name = self.fresh()
        held = f"[{max(count, 1)} x {widened(type, width)}]" + ", align 64" * (count >= 8)
        self._f.entry.append(f"{name} = alloca {held}")
        return name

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
    def among(self, live: Scalar, lanes: int = 0) -> Iterator[None]:
        """With only some of the lanes live, or with so many new ones."""
        outer, self.live, self.lanes = (self.live, self.lanes), live, lanes or self.lanes
        yield
        self.live, self.lanes = outer

    def function(
        self, body: Callable[..., Sequence[Scalar]], examples: Sequence[Scalar], traits: str
    ) -> Callable[..., list[Value]]:
        """Define a pure function, which sees the row too, and return what emits a call of it.

        Functions that come out the same are compiled once.
        """
        caller, self._f, count = self._f, _Function(), self._count
        parameters = [Value(self, type_of(s), self.fresh(), width_of(s)) for s in examples]
        results = body(*parameters)
        record = "{" + ", ".join(widened(type_of(r), width_of(r)) for r in results) + "}"
        filled = "poison"
        for index, result in enumerate(results):
            instruction = f"insertvalue {record} {filled}, {self.typed(result)}, {index}"
            filled = self.effect(record, instruction).name
        heading = f"internal {record} @NAME({self._passed(parameters)}) {traits}"
        callee, self._f = self._f, caller
        if (text := callee.text(heading, f"ret {record} {filled}")) in self._globals:
            self._count = count
        name = self.define(text)

        def call(*arguments: Scalar) -> list[Value]:
            self._reserve(0, callee.stack + callee.stack_of_callees)
            returned = self.pure(record, f"call {record} {name}({self._passed(arguments)})").name
            return [
                self.pure(type_of(r), f"extractvalue {record} {returned}, {index}", width_of(r))
                for index, r in enumerate(results)
            ]

        return call

    def _passed(self, arguments: Sequence[Scalar]) -> str:
        return ", ".join([f"ptr {ROW}", *map(self.typed, arguments)])

    def module(self) -> str:
        parts = [text.replace("@NAME", name, 1) for text, name in self._globals.items()]
        row = self._f.text(f"void @row(ptr noalias {ROW}) noinline", "ret void")
        return "\n".join([*parts, row])
