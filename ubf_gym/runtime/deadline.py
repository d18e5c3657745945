"""The wall clock's only parts in a search: to end it in time, and to tell the user how it goes."""

import math
import sys
from time import monotonic
from typing import Self

SILENT_SECONDS, LINE_SECONDS = 3.0, 15.0
"""Where there is no terminal, the first line comes after the one and the next after the other."""


class Overdue(Exception):
    """The deadline has passed."""


class Deadline:
    """Runs from its making. Within `with`, it shows the progress that is reported to it.

    Args:
        seconds: The time allowed, which may be infinite.
        progress: Whether to show progress. With None, only work that takes a while is shown.
    """

    def __init__(self, seconds: float, progress: bool | None = False) -> None:
        self.seconds = self._end = seconds
        self.progress, self._began = progress, monotonic()
        self._due = {True: 0.0, None: SILENT_SECONDS, False: float("inf")}[progress]
        self._task, self._since, self._first, self._is_open = "", 0.0, 0.0, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_open:
            sys.stderr.write("\r\x1b[K")
            self._is_open = False

    @property
    def elapsed(self) -> float:
        return monotonic() - self._began

    @property
    def left(self) -> float:
        return self._end - self.elapsed

    def leave_half(self) -> None:
        """However long it took to compile a model or to wait for another process, half is left."""
        self._end = max(self._end, self.elapsed + self.seconds / 2)

    def report(self, task: str, done: float) -> None:
        """Note which share of a task is done."""
        now = self.elapsed
        if task != self._task:
            self._task, self._since, self._first = task, now, done
        if now < self._due:
            return
        left = max(self._end - now, 0.0)
        estimate = f", at most {left:.0f} s in all" if left < math.inf else ""
        if (new := done - self._first) > 0.02:
            estimate = f", about {min((now - self._since) * (1 - done) / new, left):.0f} s left"
        line = f"{task}: {min(done, 1):.0%}{estimate}"
        self._is_open = sys.stderr.isatty()
        sys.stderr.write(f"\r\x1b[K{line}" if self._is_open else f"{line}\n")
        sys.stderr.flush()
        self._due = now + (0.2 if self._is_open else LINE_SECONDS)
