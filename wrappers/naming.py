"""Find what a user names: a task, a filter or the like as typed, or an object of their own."""

import pkgutil
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from ubf_gym import validation
from ubf_gym.envs.tasks import TASKS


def _letters(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def respelled(name: str, valid: Iterable[str]) -> str:
    """The valid name that differs from `name` only in case, spaces, - and _, or else `name`."""
    if not isinstance(name, str):
        return name
    return next((known for known in valid if _letters(known) == _letters(name)), name)


def canonical(kind: str, name: str, valid: Iterable[str]) -> str:
    """As `respelled`, but an unknown name is refused with the valid ones."""
    valid = list(valid)
    return validation.one_of(kind, respelled(name, valid), valid)


def task_name(task: str) -> str:
    """A task's name, from that name or from an id such as "UBF/Quadrotor-v0"."""
    forms = ("{}", "{}-v0", "UBF/{}", "UBF/{}-v0", "ubf_gym:UBF/{}-v0")
    ids = {form.format(name): name for name in TASKS for form in forms}
    return ids.get(respelled(task, ids)) or validation.one_of("task", task, TASKS)


@contextmanager
def importing_from_here() -> Iterator[None]:
    """Let imports find the modules in the current directory, for a while."""
    added = "" not in sys.path
    if added:
        sys.path.append("")
    try:
        yield
    finally:
        if added and "" in sys.path:
            sys.path.remove("")


def load(reference: str) -> Any:
    """The object named by "module:name". The current directory is searched too."""
    try:
        with importing_from_here():
            return pkgutil.resolve_name(reference.strip())
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"Cannot load {reference!r} as module:name: {error}.") from error
