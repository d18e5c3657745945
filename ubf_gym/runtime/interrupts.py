"""Let Ctrl-C through only where it leaves nothing half done."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

PATIENCE = 0.5
"""The seconds for which it waits. Work that takes longer, or hangs, is interrupted after all."""


@contextmanager
def deferred() -> Iterator[None]:
    """A SIGINT is handled when the block ends, where no finaliser or `except` can swallow it."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    waiting: list[threading.Timer] = []

    def postpone(number: int, frame: FrameType | None) -> None:
        if waiting:
            handler(number, frame)
        else:
            waiting.append(threading.Timer(PATIENCE, os.kill, (os.getpid(), number)))
            waiting[0].start()

    signal.signal(signal.SIGINT, postpone)
    try:
        yield
    except KeyboardInterrupt:
        while waiting:  # it has come through
            waiting.pop().cancel()
        raise
    finally:
        with suppress(IndexError):
            waiting[0].cancel()
        signal.signal(signal.SIGINT, handler)
        if waiting:
            handler(signal.SIGINT, None)
