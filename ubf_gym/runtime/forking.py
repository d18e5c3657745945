"""Make forks safe: a child inherits no held lock, and keeps out of XLA, whose threads it lacks."""

import os
import threading
from functools import cached_property
from typing import Any, TypeVar

import jax

T = TypeVar("T")

no_fork = threading.RLock()
"""Held while tracing or compiling. A fork waits for it, and so for the locks of JAX and LLVM."""

_xla_was_running = _xla_is_stranded = False


class built_once(cached_property[T]):
    """A cached property that holds `no_fork`, in place of the lock that Python 3.11 gives it."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        with no_fork:
            if self.attrname not in vars(instance):
                vars(instance)[self.attrname] = self.func(instance)
            return vars(instance)[self.attrname]


def _xla_may_be_running() -> bool:
    """JAX has no public way to ask. Without its private one, an error is better than a hang."""
    try:
        return jax._src.xla_bridge.backends_are_initialized()
    except (AttributeError, TypeError):
        return True


def _before_fork() -> None:
    global _xla_was_running
    no_fork.acquire()
    # Asked in the parent, since the question takes a lock that a child may inherit held.
    _xla_was_running = _xla_is_stranded or _xla_may_be_running()


def _in_child() -> None:
    global _xla_is_stranded
    _xla_is_stranded = _xla_was_running
    no_fork.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=no_fork.release, after_in_child=_in_child
    )


def xla_is_stranded() -> bool:
    return _xla_is_stranded


def require_xla(user: str) -> None:
    """Raise if XLA would wait forever in this process. `user` names what is about to run on it."""
    if _xla_is_stranded:
        raise RuntimeError(
            f"{user} needs XLA, which would hang here: this process was forked after JAX had "
            'started. Start the workers with context="spawn" or "forkserver" (start_method= in '
            "stable-baselines3), or keep to code that the native back end compiles."
        )
