"""Keep a forked process out of XLA, whose threads stay behind in the parent."""

import os

from jax._src.xla_bridge import backends_are_initialized  # JAX has no public way to ask

_xla_was_running = _xla_is_stranded = False


def _before_fork() -> None:
    # Asked in the parent, since the question takes a lock that a child may inherit held.
    global _xla_was_running
    _xla_was_running = _xla_is_stranded or backends_are_initialized()


def _in_child() -> None:
    global _xla_is_stranded
    _xla_is_stranded = _xla_was_running


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def require_xla(user: str) -> None:
    """Raise if XLA would wait forever in this process. `user` names what is about to run on it."""
    if _xla_is_stranded:
        raise RuntimeError(
            f"{user} needs XLA, which would hang here: this process was forked after JAX had "
            'started. Start the workers with context="spawn" or "forkserver" (start_method= in '
            "stable-baselines3), or keep to code that the native back end compiles."
        )
