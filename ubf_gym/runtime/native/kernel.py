"""Turn LLVM IR into a function that Python can call, on one row or on many."""

import ctypes
import hashlib
import itertools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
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
# A handler in version 0.1 of XLA's foreign function interface, which later ones keep. It runs on
# the rows of a matrix in place. Called with an extension of type 1, it only gives that version.
_HANDLER = """
%list = type {i64, ptr, i64, ptr, ptr}
%frame = type {i64, ptr, ptr, ptr, i32, %list, %list}
%extension = type {i64, i32, ptr, ptr}
%metadata = type {i64, {i64, ptr, i32, i32}, i32}
%buffer = type {i64, ptr, i32, ptr, i64, ptr}
define ptr @handler(ptr %call) nounwind {
  %cursor = alloca i64
  %frame = load %frame, ptr %call
  %extra = extractvalue %frame %frame, 1
  %is_plain = icmp eq ptr %extra, null
  br i1 %is_plain, label %run, label %extended
extended:
  %kind_at = getelementptr %extension, ptr %extra, i32 0, i32 1
  %kind = load i32, ptr %kind_at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %answer, label %run
answer:
  %metadata_at = getelementptr %extension, ptr %extra, i32 0, i32 3
  %metadata = load ptr, ptr %metadata_at
  %version = getelementptr %metadata, ptr %metadata, i32 0, i32 1
  store {i64, ptr, i32, i32} {i64 24, ptr null, i32 0, i32 1}, ptr %version
  %traits = getelementptr %metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits
  ret ptr null
run:
  %results = extractvalue %frame %frame, 6, 4
  %first = load ptr, ptr %results
  %result = load %buffer, ptr %first
  %data = extractvalue %buffer %result, 3
  %sizes = extractvalue %buffer %result, 5
  %shape = load {i64, i64}, ptr %sizes
  %count = extractvalue {i64, i64} %shape, 0
  %width = extractvalue {i64, i64} %shape, 1
  store i64 0, ptr %cursor
  call void @rows(ptr %data, i64 %count, i64 %width, ptr %cursor, i64 %count)
  ret ptr null
}
"""
_WORTH_A_THREAD = 2e-4
"""Seconds of work below which waking another thread costs more than it saves."""
_SLICE_SECONDS, _FIRST_SLICE, _LARGEST_SLICE = 0.1, 16, 16_384
"""Python hears Ctrl-C only between slices of a batch. Their rows may cost more than the last."""
_OWN_CODE = disk.fingerprint(__spec__, target.__spec__)
"""Part of the key, for what is no option: the choice of passes, and the guards round them."""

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

    `hosts` are the Python functions that it calls, by their symbols. `handler` is the address at
    which XLA can call it, under the `name`, which is the same for the same code in any process.
    """

    def __init__(self, code: bytes, hosts: Mapping[str, object]) -> None:
        library = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for symbol, host in hosts.items():
            library.import_symbol(symbol, id(host))
        library.export_symbol("row").export_symbol("rows").export_symbol("handler")
        self._linked = linked = library.link(target.linker(), f"kernel{next(_serial)}")
        self.hosts, self.handler = hosts, linked["handler"]
        self.name = f"ubf_gym_{hashlib.sha256(code).hexdigest()[:32]}"
        # The first kind keeps the interpreter's lock, and raises what is pending at its end.
        kind = ctypes.PYFUNCTYPE if hosts else ctypes.CFUNCTYPE
        self.row: Callable[[int], None] = kind(None, _POINTER)(linked["row"])
        self._rows = ctypes.CFUNCTYPE(None, _POINTER, _INT, _INT, _POINTER, _INT)(linked["rows"])
        self._seconds_per_row = 0.0

    def rows(self, address: int, count: int, width: int) -> None:
        """Run on `count` rows of `width` doubles, on several cores if that pays."""
        if self.hosts:  # threads would only fight over Python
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


def _machine_code(source: str, options: target.Options) -> bytes:
    return target.machine(options).emit_object(target.optimised(source, options))


def _key(source: str, options: target.Options) -> str:
    compiler = llvmlite.__version__, llvm.llvm_version_info, _OWN_CODE
    return hashlib.sha256(repr((compiler, options, source)).encode()).hexdigest()


def compile_kernel(source: str, hosts: Mapping[str, object]) -> Kernel:
    """The kernel for the IR from `lower`: compiled once per process, and once per machine."""
    source += _ROWS + _HANDLER
    with no_fork, declining_failures():
        options = target.options()
        if (key := _key(source, options)) not in _kernels:
            if (code := disk.load(key)) is None:
                disk.store(key, code := _machine_code(source, options))
            _kernels[key] = code
        return Kernel(_kernels[key], hosts) if hosts else _shared(_kernels[key])
