"""A quick look at every value that a Python function can read besides its arguments.

Tracing a function again shows whether it has changed, but takes a thousand times as long. This
only decides whether that is worth doing, so it errs towards "it may have changed".
"""

import builtins
import dataclasses
import functools
import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

MOST_VALUES = 20_000
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "math", "operator", "functools", "ubf_gym")
"""What these packages compute depends on their arguments alone."""
_LOOKUPS = {"getattr", "vars", "globals", "eval", "exec", "open", "__import__", "attrgetter"}
_OPERATOR = re.compile(
    r"__(call|getattr|getitem|iter|next|len|contains|bool|int|float|index|array|jax_array|neg"
    r"|r?(add|sub|mul|matmul|truediv|pow))__"
)
_PLAIN = (bool, int, float, complex, str, bytes, range, np.generic, np.dtype, type(None))
_COLLECTIONS = (list, tuple, set, frozenset, deque, dict)


class _Unknowable(Exception):
    """The function can reach values in a way that cannot be followed."""


@dataclasses.dataclass(frozen=True)
class Snapshot:
    contents: list[object]
    objects: list[object] = dataclasses.field(compare=False)
    """Held, so that no other object takes their `id`."""


def snapshot(functions: Iterable[Callable[..., object]]) -> Snapshot | None:
    """While snapshots are equal, the functions compute the same. None if there is no telling."""
    try:
        return _Walk(functions).run()
    except _Unknowable:
        return None


class _Walk:
    """Follows closures, globals and defaults, and each attribute that some reached code names."""

    def __init__(self, functions: Iterable[Callable[..., object]]) -> None:
        self._waiting: list[object] = list(functions)
        self._seen: dict[int, object] = {}
        self._contents: list[object] = []
        self._names: set[str] = set()
        self._owners: list[tuple[object, set[str]]] = []

    def run(self) -> Snapshot:
        while self._waiting:
            while self._waiting:
                self._visit(self._waiting.pop())
            for owner, asked in self._owners:
                for name in sorted(self._names - asked):
                    with suppress(Exception):  # most names belong to some other object
                        self._waiting.append(getattr(owner, name))
                asked |= self._names
        return Snapshot(self._contents, list(self._seen.values()))

    def _visit(self, value: Any) -> None:
        if len(self._contents) > MOST_VALUES:
            raise _Unknowable
        if isinstance(value, _PLAIN):
            self._contents.append(repr(value))
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self._contents.append((value.shape, value.dtype, value.tobytes()))
        elif isinstance(value, MethodType):
            self._waiting += [value.__func__, value.__self__]
        elif isinstance(value, BuiltinFunctionType) and isinstance(value.__self__, _COLLECTIONS):
            self._waiting.append(value.__self__)
        else:
            self._contents.append(len(value) if type(value) in _COLLECTIONS else id(value))
            if id(value) not in self._seen:
                self._seen[id(value)] = value
                self._waiting += self._inside(value)

    def _inside(self, value: object) -> Iterator[object]:
        if isinstance(value, FunctionType):
            yield from self._read_by(value)
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, BuiltinFunctionType):
            if not (value.__self__ in (builtins, math) or _in_library(value.__module__)):
                raise _Unknowable
        elif isinstance(value, ModuleType):
            if not _in_library(value.__name__):
                self._owners.append((value, set()))
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, _COLLECTIONS):
            yield from value.items() if isinstance(value, dict) else value
            if type(value) not in _COLLECTIONS:
                self._owners.append((value, set()))
        elif not isinstance(value, jax.Array):
            yield from self._held_by(value)

    def _read_by(self, function: FunctionType) -> Iterator[object]:
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                yield cell.cell_contents
        if not _in_library(function.__globals__.get("__name__")):
            names = names_in(function.__code__)
            if _LOOKUPS.intersection(names):
                raise _Unknowable
            self._names.update(names)
            self._owners += [(function, set())] if vars(function) else []
            yield from (function.__defaults__, function.__kwdefaults__)
            yield from (function.__globals__.get(name) for name in names)

    def _held_by(self, owner: object) -> Iterator[object]:
        kind = owner if isinstance(owner, type) else type(owner)
        if _in_library(module_of(kind)) or module_of(kind) == "builtins":
            if hasattr(owner, "__wrapped__"):  # jitted, or with a derivative of its own
                yield owner.__wrapped__
            elif not callable(owner) and not module_of(kind).startswith("ubf_gym"):
                raise _Unknowable
            return
        self._owners.append((owner, set()))
        if dataclasses.is_dataclass(owner):
            self._names.update(field.name for field in dataclasses.fields(owner))
        for name in (*_operators(kind), *["__init__"] * (owner is kind)):
            if not isinstance(method := getattr(kind, name), FunctionType):
                if method is not object.__init__:
                    raise _Unknowable
            else:
                yield method


def _in_library(module: str | None) -> bool:
    return (module or "").lstrip("_").partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _operators(kind: type) -> list[str]:
    return list(filter(_OPERATOR.fullmatch, dir(kind)))


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> list[str]:
    nested = (name for c in code.co_consts if isinstance(c, CodeType) for name in names_in(c))
    return sorted({*code.co_names, *nested})


def captured(function: FunctionType) -> list[object]:
    """What a function closes over, names among its globals, or has as defaults."""
    values = [function.__globals__.get(name) for name in names_in(function.__code__)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            values.append(cell.cell_contents)
    return [*values, *(function.__defaults__ or ())]


def module_of(kind: type) -> str:
    """Empty for a type that names none, as some of SWIG's do."""
    return getattr(kind, "__module__", None) or ""
