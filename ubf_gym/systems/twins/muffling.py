"""Keep a twin's output from the world: its files, prints, log records and warnings.

Python's own functions are replaced for as long as a twin runs. They stay as they were for every
other thread, and for the temporary files that the twin makes for itself.
"""

import builtins
import csv
import inspect
import io
import logging
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, cast

import numpy as np

from ubf_gym import validation

WRITING = os.O_WRONLY | os.O_RDWR
_CSV_WRITER = type(csv.writer(io.StringIO()))


class Sink(io.IOBase):
    """Stands in for an open file or a CSV writer, and takes anything."""

    def write(self, text: Any) -> int:
        return len(text)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return 0

    def writerow(self, row: object) -> None:
        pass

    writerows = writerow

    def close(self) -> None:
        pass


SINK = Sink()


def is_outlet(value: object) -> bool:
    """Whether this only leads out: what is written to it cannot be read again."""
    if isinstance(value, _CSV_WRITER):
        return True
    file = getattr(value, "file", value) if type(value).__module__ == "tempfile" else value
    if not isinstance(file, io.IOBase) or isinstance(file, io.StringIO | io.BytesIO):
        return False
    return file.closed or file.writable()


class _AllButOurs(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return not issubclass(category, validation.SafetyWarning)


_IGNORE = ("ignore", None, _AllButOurs("ForeignWarning", (Warning,), {}), None, 0)


class Muffler:
    """A context, which may be entered again from within.

    Args:
        needed: The files that may be written all the same.

    Attributes:
        guards_files: If not, only prints, log records and warnings are held back.
        dropped: The files that would have been written, moved or removed.
        missed: Those of them that were then opened to be read.
    """

    def __init__(self, needed: Collection[str] = ()) -> None:
        self.needed, self.guards_files = needed, True
        self.dropped: set[str] = set()
        self.missed: set[str] = set()
        self.scratch: set[str] = set()
        self._outer: list[tuple[Muffler | None, list[Any]]] = []

    def __enter__(self) -> None:
        # `catch_warnings` would make Python forget what it has shown, so that each warning of the
        # real environment would come again at every step.
        filters, thread = cast(list[Any], warnings.filters), threading.get_ident()
        with _patching:
            self._outer.append((_running.get(thread), filters))
            if not _running:
                _patch()
            _running[thread] = self
        filters.insert(0, _IGNORE)

    def __exit__(self, *error: object) -> None:
        with _patching:
            outer, filters = self._outer.pop()
            if outer is not None:
                _running[threading.get_ident()] = outer
            elif _running.pop(threading.get_ident()) and not _running:
                _unpatch()
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(_IGNORE)

    def owns(self, path: Any) -> bool:
        """Whether the twin made this file, or a folder that holds it."""
        name = os.path.abspath(os.fsdecode(path))
        return name == os.devnull or any(
            name == own or name.startswith(own + os.sep) for own in self.scratch
        )

    def drops(self, path: Any) -> bool:
        if isinstance(path, int) or not self.guards_files or self.owns(path):
            return False
        if "__pycache__" in (name := os.fsdecode(path)) or name in self.needed:
            return False
        if len(self.dropped) < 100:
            self.dropped.add(name)
        return True


def is_held_back(path: Any) -> bool:
    """Whether this thread must not write that file now."""
    muffler = _running.get(threading.get_ident())
    return muffler is not None and muffler.drops(path)


@contextmanager
def files_allowed() -> Iterator[None]:
    """For a user's `save` and `restore`, which may well go through a file."""
    muffler = _running.get(threading.get_ident(), Muffler())
    guarded, muffler.guards_files = muffler.guards_files, False
    try:
        yield
    finally:
        muffler.guards_files = guarded


Call = Callable[..., Any]


def _open(muffler: Muffler, real: Call, file: Any, mode: str = "r", *rest: Any, **more: Any) -> Any:
    if set(mode).isdisjoint("wax+"):
        if not isinstance(file, int) and os.fsdecode(file) in muffler.dropped:
            muffler.missed.add(os.fsdecode(file))
    elif not more.get("opener") and muffler.drops(file):
        file, mode = os.devnull, mode.replace("x", "w")
    return real(file, mode, *rest, **more)


def _os_open(muffler: Muffler, real: Call, path: Any, flags: int, *rest: Any, **more: Any) -> Any:
    if not _is_temporary(muffler, path) and flags & WRITING and muffler.drops(path):
        path, flags = os.devnull, flags & ~os.O_EXCL
    return real(path, flags, *rest, **more)


def _mkdir(muffler: Muffler, real: Call, path: Any, *rest: Any, **more: Any) -> None:
    if _is_temporary(muffler, path) or os.path.exists(path) or not muffler.drops(path):
        real(path, *rest, **more)


def _alter(muffler: Muffler, real: Call, path: Any, *rest: Any, **more: Any) -> None:
    """Remove or move a file. `rmtree` names those inside a folder relative to it."""
    if more.get("dir_fd") is not None:
        path = os.path.join(os.path.realpath(f"/proc/self/fd/{more.pop('dir_fd')}"), path)
    if not any(map(muffler.drops, (path, *rest))):
        real(path, *rest, **more)
        muffler.scratch.discard(os.path.abspath(os.fsdecode(path)))


def _is_temporary(muffler: Muffler, path: Any) -> bool:
    """Whether `tempfile` is making it, in which case it is the twin's from now on."""
    callers = islice(traceback.walk_stack(inspect.currentframe()), 4)
    is_temporary = any(frame.f_globals.get("__name__") == "tempfile" for frame, _ in callers)
    if is_temporary and not os.path.exists(path):
        muffler.scratch = set(filter(os.path.exists, muffler.scratch))
        muffler.scratch.add(os.path.abspath(os.fsdecode(path)))
    return is_temporary


def _save(muffler: Muffler, real: Call, path: Any, *rest: Any, **more: Any) -> None:
    if not (isinstance(path, str | os.PathLike) and muffler.drops(path)):
        real(path, *rest, **more)


def _print(muffler: Muffler, real: Call, *values: Any, file: Any = None, **more: Any) -> None:
    if file not in (None, sys.stdout, sys.stderr):
        real(*values, file=file, **more)


def _nothing(muffler: Muffler, real: Call, *arguments: Any) -> None:
    pass


class _Patch:
    def __init__(self, owner: Any, name: str, muffled: Call) -> None:
        self.owner, self.name, self.real = owner, name, getattr(owner, name)

        def stand_in(*arguments: Any, **keywords: Any) -> Any:
            if (muffler := _running.get(threading.get_ident())) is None:
                return self.real(*arguments, **keywords)
            return muffled(muffler, self.real, *arguments, **keywords)

        self.stand_in = stand_in


_PATCHES = [
    _Patch(builtins, "open", _open),
    _Patch(io, "open", _open),
    _Patch(os, "open", _os_open),
    _Patch(os, "mkdir", _mkdir),
    *(_Patch(os, name, _alter) for name in ("remove", "unlink", "rmdir", "rename", "replace")),
    _Patch(np, "savetxt", _save),  # it keeps an `open` of its own
    _Patch(builtins, "print", _print),
    _Patch(logging.Logger, "handle", _nothing),
]
_patching = threading.RLock()
_running: dict[int, Muffler] = {}
"""By thread."""


def _patch() -> None:
    for patch in _PATCHES:
        if (present := getattr(patch.owner, patch.name)) is not patch.stand_in:
            patch.real = present
            setattr(patch.owner, patch.name, patch.stand_in)


def _unpatch() -> None:
    for patch in _PATCHES:
        setattr(patch.owner, patch.name, patch.real)
