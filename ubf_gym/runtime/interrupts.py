"""Let Ctrl-C through only where it leaves nothing half done."""

import _signal  # type: ignore[import-not-found]  # `signal` wraps it, at ten times the cost
import os
import threading
from types import FrameType

PATIENCE = 0.5
"""The seconds for which it waits. Work that takes longer, or hangs, is interrupted after all."""


class Deferred:
    """A SIGINT is handled when the block ends, where no finaliser or `except` can swallow it."""

    _timer: threading.Timer | None = None

    def __enter__(self) -> None:
        self._handler = _signal.getsignal(_signal.SIGINT)
        try:
            if callable(self._handler):
                _signal.signal(_signal.SIGINT, self._postpone)
        except ValueError:  # only the main thread gets signals
            self._handler = None

    def _postpone(self, number: int, frame: FrameType | None) -> None:
        if self._timer is not None:
            self._handler(number, frame)
        else:
            self._timer = threading.Timer(PATIENCE, os.kill, (os.getpid(), number))
            self._timer.start()

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        if callable(self._handler):
            _signal.signal(_signal.SIGINT, self._handler)
        if self._timer is not None:
            self._timer.cancel()
            if kind is not KeyboardInterrupt:
                self._handler(_signal.SIGINT, None)
