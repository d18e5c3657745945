"""Turn LLVM IR into a function that Python can call, on one row or on many."""

import ctypes
import hashlib
import itertools
import os
import re
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from time import perf_counter

import llvmlite
import llvmlite.binding as llvm

from ubf_gym.runtime.forking import no_fork
from ubf_gym.runtime.native import cache as disk
from ubf_gym.runtime.native import target
from ubf_gym.runtime.native.emitter import declining_failures

# Threads take rows in chunks from a shared cursor, since rows differ widely in cost.
_ROWS = """
define void @rows(ptr %data, i64 %count, i64 %width, ptr %cursor, i64 %chunk) nounwind {
  br label %take
take:
  %first = atomicrmw add ptr %cursor, i64 %chunk monotonic
  %end = add i64 %first, %chunk
  br label %check
check:
  %i = phi i64 [%first, %take], [%next, %work]
  %left = icmp slt i64 %i, %count
  br i1 %left, label %work, label %done
work:
  %offset = mul i64 %i, %width
  %row = getelementptr double, ptr %data, i64 %offset
  call void @row(ptr %row)
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %end
  br i1 %more, label %check, label %take
done:
  ret void
}
"""
_WORTH_A_THREAD = 2e-4
"""Seconds of work below which waking another thread costs more than it saves."""
_SLICE_SECONDS, _FIRST_SLICE, _LARGEST_SLICE = 0.1, 16, 16_384
"""Python hears Ctrl-C only between slices of a batch. Their rows may cost more than the last."""
_VECTOR_SHIFT = re.compile(r"= (?:shl|lshr|ashr) [a-z ]*<\d+ x i(\d+)> .*, <(i\d+ [^>]*)>$", re.M)
"""The width of the lanes, and the constant distance of each."""
_OWN_CODE = disk.fingerprint(__spec__, target.__spec__)
"""Part of the key, for what is no option: the choice of passes, and `_shifts_too_far`."""

_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64
_serial = itertools.count()
_kernels: dict[str, bytes] = {}


def thread_count() -> int:
    """How many threads a batch may use: `UBF_GYM_THREADS`, or one per available core."""
    setting = os.environ.get("UBF_GYM_THREADS")
    if not setting:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"UBF_GYM_THREADS must be a positive whole number, not {setting!r}.")
    return int(setting)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ubf-gym")


class Kernel:
    """Loaded machine code. `row(address)` runs it on one row.

    `hosts` are the Python functions that it calls, by their symbols.
    """

    def __init__(self, code: bytes, hosts: Mapping[str, object]) -> None:
        library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for symbol, host in hosts.items():
            library.import_symbol(symbol, id(host))
        library.export_symbol("row").export_symbol("rows")
        self._linked = linked = library.link(target.linker(), f"kernel{next(_serial)}")
        self._hosts = hosts
        # The first kind keeps the interpreter's lock, and raises what is pending at its end.
        kind = ctypes.PYFUNCTYPE if hosts else ctypes.CFUNCTYPE
        self.row: Callable[[int], None] = kind(None, _POINTER)(linked["row"])
        self._rows = ctypes.CFUNCTYPE(None, _POINTER, _INT, _INT, _POINTER, _INT)(linked["rows"])
        self._seconds_per_row = 0.0

    def rows(self, address: int, count: int, width: int) -> None:
        """Run on `count` rows of `width` doubles, on several cores if that pays."""
        if self._hosts:  # threads would only fight over Python
            for row in range(count):
                self.row(address + 8 * width * row)
            return
        while count:
            known = self._seconds_per_row
            fitting = int(_SLICE_SECONDS / known) if known else _FIRST_SLICE
            size = min(count, _LARGEST_SLICE)
            if fitting < size:
                size = min(size, max(fitting, 1) * thread_count())
            self._run(address, size, width)
            address, count = address + 8 * width * size, count - size

    def _run(self, address: int, count: int, width: int) -> None:
        worthwhile = int(self._seconds_per_row * count / _WORTH_A_THREAD)
        threads = min(thread_count(), count, worthwhile + 1) if worthwhile else 1
        cursor = _INT(0)
        job = (address, count, width, ctypes.byref(cursor), max(count // (16 * threads), 1))
        start = perf_counter()
        helpers = [_pool(os.getpid()).submit(self._rows, *job) for _ in range(threads - 1)]
        try:
            self._rows(*job)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        self._seconds_per_row = (perf_counter() - start) * threads / count


@cache
def _shared(code: bytes) -> Kernel:
    return Kernel(code, {})


def _shifts_too_far(optimised: str) -> bool:
    """Whether a vector is shifted by more than its lanes hold.

    The vectoriser does that in lanes which it then discards. LLVM 22 takes those lanes for zero and
    merges them into the result, but the processor fills them with the sign.
    """
    return any(
        not 0 <= int(distance) < int(width)
        for width, distances in _VECTOR_SHIFT.findall(optimised)
        for distance in re.findall(r" (-?\d+)", distances)
    )


def _machine_code(source: str, options: target.Options) -> bytes:
    machine, module = target.machine(options), llvm.parse_assembly(source)
    module.triple, module.data_layout = options.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=options.speed_level)
    tuning.loop_unrolling = tuning.loop_vectorization = False
    tuning.slp_vectorization = options.slp_vectorization
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    if options.slp_vectorization and _shifts_too_far(str(module.get_function("row"))):
        return _machine_code(source, replace(options, slp_vectorization=False))
    return machine.emit_object(module)


def _key(source: str, options: target.Options) -> str:
    compiler = llvmlite.__version__, llvm.llvm_version_info, _OWN_CODE
    return hashlib.sha256(repr((compiler, options, source)).encode()).hexdigest()


def compile_kernel(source: str, hosts: Mapping[str, object]) -> Kernel:
    """The kernel for the IR from `lower`: compiled once per process, and once per machine."""
    source += _ROWS
    with no_fork, declining_failures():
        options = target.options()
        if (key := _key(source, options)) not in _kernels:
            if (code := disk.load(key)) is None:
                disk.store(key, code := _machine_code(source, options))
            _kernels[key] = code
        return Kernel(_kernels[key], hosts) if hosts else _shared(_kernels[key])
