"""Let machine code call Python. The code names a function by its number, so it can be cached."""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ubf_gym.runtime.native.emitter import Host
from ubf_gym.runtime.native.memory import load_row, store_row
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import FLOAT, Array

SYMBOL = "ubf_gym_host"
_POINTER, _INT = ctypes.c_void_p, ctypes.c_int64


class _Running(threading.local):
    hosts: Sequence[Host] = ()
    error: BaseException | None = None


_running = _Running()


def host_call(op: Operation, given: Array) -> Array:
    e, size = op.e, op.params["size"]
    source, target = e.allocate(FLOAT, given.size), e.allocate(FLOAT, size)
    store_row(e, given, source, 0)
    store_row(e, np.full(size, math.nan, object), target, 0)  # what a call that fails leaves
    e.hosts.append(op.params["host"])
    e.define(f"declare i64 @{SYMBOL}(i64, ptr, i64, ptr, i64) nounwind")
    operands = f"i64 {len(e.hosts) - 1}, ptr {source}, i64 {given.size}, ptr {target}, i64 {size}"
    e.effect("i64", f"call i64 @{SYMBOL}({operands})")
    return load_row(e, target, FLOAT, op.shape, 0)


@lru_cache(maxsize=256)  # the stack's addresses repeat
def _vector(address: int, size: int) -> np.ndarray:
    return np.ctypeslib.as_array((ctypes.c_double * size).from_address(address))


@ctypes.CFUNCTYPE(_INT, _INT, _POINTER, _INT, _POINTER, _INT)
def _dispatch(number: int, source: int, given: int, target: int, size: int) -> int:
    if _running.error is None:
        try:
            _running.hosts[number](_vector(source, given), _vector(target, size))
        except BaseException as error:  # it cannot pass through machine code, so it waits
            _running.error = error
    return 0


ADDRESS = ctypes.cast(_dispatch, _POINTER).value


def serving(hosts: Sequence[Host], row: Callable[[int], None]) -> Callable[[int], None]:
    """The same function of a row, with these functions at its call."""

    def run(address: int) -> None:
        outer, _running.hosts = _running.hosts, hosts
        try:
            row(address)
        finally:
            _running.hosts, error, _running.error = outer, _running.error, None
        if error is not None:
            raise error

    return run
