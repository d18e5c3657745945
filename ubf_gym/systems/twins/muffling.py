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
from collections.abc import Callable, Collection, Sized
from contextlib import suppress
from itertools import islice
from typing import cast

import numpy as np

from ubf_gym import validation
from ubf_gym.runtime.reachable import module_of

Call = Callable[..., object]
Name = str | bytes | os.PathLike[str]
File = Name | int

WRITING = os.O_WRONLY | os.O_RDWR
_CSV_WRITER = type(csv.writer(io.StringIO()))


class Sink(io.IOBase):
    """Stands in for an open file or a CSV writer, and takes anything."""

    def write(self, text: Sized) -> int:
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
    file = getattr(value, "file", value) if module_of(type(value)) == "tempfile" else value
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
        needed: The files that may be written all the same. None for all of them.

    Attributes:
        dropped: The files that would have been written, moved or removed.
        missed: Those of them that were then opened to be read.
        scratch: The files and folders that the twin has made for itself.
    """

    def __init__(self, needed: Collection[str] | None = ()) -> None:
        self.needed = needed
        self.dropped: set[str] = set()
        self.missed: set[str] = set()
        self.scratch: set[str] = set()

    def __enter__(self) -> None:
        # `catch_warnings` would make Python forget what it has shown, so that each warning of the
        # real environment would come again at every step.
        filters = cast(list[object], warnings.filters)
        with _patching:
            if not _running:
                for patch in _PATCHES:
                    patch.apply()
            _running.setdefault(threading.get_ident(), []).append((self, filters))
        filters.insert(0, _IGNORE)

    def __exit__(self, *error: object) -> None:
        with _patching:
            _, filters = (entered := _running[threading.get_ident()]).pop()
            if not entered:
                del _running[threading.get_ident()]
            if not _running:
                for patch in _PATCHES:
                    setattr(patch.owner, patch.name, patch.real)
        with suppress(ValueError):  # someone has reset the filters
            filters.remove(_IGNORE)

    def drops(self, path: File) -> bool:
        if isinstance(path, int) or self.needed is None:
            return False
        name = os.fsdecode(path)
        folders = tuple(own + os.sep for own in (os.devnull, *self.scratch))
        is_own = (os.path.abspath(name) + os.sep).startswith(folders)
        if is_own or "__pycache__" in name or name in self.needed:
            return False
        if len(self.dropped) < 100:
            self.dropped.add(name)
        return True


def is_held_back(path: File) -> bool:
    """Whether this thread must not write that file now."""
    entered = _running.get(threading.get_ident())
    return entered[-1][0].drops(path) if entered else False


def _open(
    muffler: Muffler, real: Call, file: File, mode: str = "r", *rest: object, **more: object
) -> object:
    if set(mode).isdisjoint("wax+"):
        if not isinstance(file, int) and os.fsdecode(file) in muffler.dropped:
            muffler.missed.add(os.fsdecode(file))
    elif not more.get("opener") and muffler.drops(file):
        file, mode = os.devnull, mode.replace("x", "w")
    return real(file, mode, *rest, **more)


def _os_open(
    muffler: Muffler, real: Call, path: Name, flags: int, *rest: object, **more: object
) -> object:
    if not _is_temporary(muffler, path) and flags & WRITING and muffler.drops(path):
        path, flags = os.devnull, flags & ~os.O_EXCL
    return real(path, flags, *rest, **more)


def _mkdir(muffler: Muffler, real: Call, path: Name, *rest: object, **more: object) -> None:
    if _is_temporary(muffler, path) or os.path.exists(path) or not muffler.drops(path):
        real(path, *rest, **more)


def _alter(muffler: Muffler, real: Call, path: str, *rest: Name, **more: object) -> None:
    """Remove or move a file. `rmtree` names those inside a folder relative to it."""
    if more.get("dir_fd") is not None:
        path = os.path.join(os.path.realpath(f"/proc/self/fd/{more.pop('dir_fd')}"), path)
    if not any(map(muffler.drops, (path, *rest))):
        real(path, *rest, **more)
        muffler.scratch.discard(os.path.abspath(os.fsdecode(path)))


def _is_temporary(muffler: Muffler, path: Name) -> bool:
    """Whether `tempfile` is making it, in which case it is the twin's from now on."""
    callers = islice(traceback.walk_stack(inspect.currentframe()), 4)
    is_temporary = any(frame.f_globals.get("__name__") == "tempfile" for frame, _ in callers)
    if is_temporary and not os.path.exists(path):
        muffler.scratch = set(filter(os.path.exists, muffler.scratch))
        muffler.scratch.add(os.path.abspath(os.fsdecode(path)))
    return is_temporary


def _save(muffler: Muffler, real: Call, path: Name, *rest: object, **more: object) -> None:
    if not (isinstance(path, str | os.PathLike) and muffler.drops(path)):
        real(path, *rest, **more)


def _print(
    muffler: Muffler, real: Call, *values: object, file: object = None, **more: object
) -> None:
    if file not in (None, sys.stdout, sys.stderr):
        real(*values, file=file, **more)


def _nothing(muffler: Muffler, real: Call, *arguments: object) -> None:
    pass


class _Patch:
    def __init__(self, owner: object, name: str, muffled: Call) -> None:
        self.owner, self.name, self.real = owner, name, getattr(owner, name)

        def stand_in(*arguments: object, **keywords: object) -> object:
            if entered := _running.get(threading.get_ident()):
                return muffled(entered[-1][0], self.real, *arguments, **keywords)
            return self.real(*arguments, **keywords)

        self.stand_in = stand_in

    def apply(self) -> None:
        if (present := getattr(self.owner, self.name)) is not self.stand_in:
            self.real = present
            setattr(self.owner, self.name, self.stand_in)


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
_running: dict[int, list[tuple[Muffler, list[object]]]] = {}
"""By thread, the mufflers that it has entered, and the warning filters as they were found."""
