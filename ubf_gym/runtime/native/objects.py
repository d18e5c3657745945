"""Join lowered functions into one object file that needs only libm, and bound its stack."""

import pickle
import re
import sys
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import llvmlite.binding as llvm

from ubf_gym.runtime.native import target

_COPY = """
define ptr @copy(ptr %to, ptr %from, i64 %bytes) noinline nounwind {
entry:
  br label %check
check:
  %i = phi i64 [0, %entry], [%next, %move]
  %left = icmp ult i64 %i, %bytes
  br i1 %left, label %move, label %done
move:
  %source = getelementptr i8, ptr %from, i64 %i
  %target = getelementptr i8, ptr %to, i64 %i
  %word = load i64, ptr %source
  store i64 %word, ptr %target
  %next = add i64 %i, 8
  br label %check
done:
  ret ptr %to
}
"""
# LLVM is to make no loop into a call of the C library, and to report the size of each frame.
_TRAITS = ' nounwind "no-builtins" "warn-stack-size"="0" {\n'
_FRAME = re.compile(r"stack frame size \((\d+)\) exceeds limit \(0\) in function '(.+)'")
_CALL, _RED_ZONE = 16, 128
"""Bytes that no frame counts: a return address, and what x86-64 may use below the last."""


class Object(NamedTuple):
    """`calls` holds the callees of each function, and `stack` bounds them all, but for libm."""

    code: bytes
    calls: dict[str, set[str]]
    stack: int = 0

    def with_frames(self, messages: Iterable[str]) -> Self:
        """With the `stack` that follows from what LLVM said while it compiled."""
        frames = {found[2]: int(found[1]) for found in map(_FRAME.search, messages) if found}

        def depth(name: str) -> int:
            deepest = max(map(depth, self.calls.get(name, ())), default=_RED_ZONE)
            return frames.get(name, 0) + _CALL + deepest

        return self._replace(stack=max(map(depth, self.calls), default=0))


def _parsed(source: str) -> llvm.ModuleRef:
    source = source.replace("declare ptr @memmove(ptr, ptr, i64)", "").replace("@memmove", "@copy")
    source = source.replace(' "no_caller_saved_registers"', "")  # which suits AVX alone
    source = source.replace("@llvm.roundeven.", "@llvm.rint.")  # the same, and in every libm
    return llvm.parse_assembly(source.replace(" nounwind {\n", _TRAITS))


def compile_object(sources: Mapping[str, str], options: target.Options) -> Object:
    """Each source holds a `row`, and the function of its name that calls it."""
    machine, whole = target.machine(options), _parsed(_COPY)
    if not str(machine.target_data).startswith("e"):
        raise ValueError("it is big-endian, and tables of constants are not")
    for source in sources.values():
        part = _parsed(source)
        part.get_function("row").linkage = "internal"
        whole.link_in(part)
    whole.get_function("copy").linkage = "internal"
    module = target.optimised(str(whole), options)
    calls = {f.name: set(re.findall(r"call .*?@([\w.]+)\(", str(f))) for f in module.functions}
    return Object(machine.emit_object(module), calls)


def serve() -> None:
    """`compile_object`, from the standard input to the standard output."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    pickle.dump(compile_object(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
