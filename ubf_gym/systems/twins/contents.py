"""List and compare all that an environment holds, leaf by leaf."""

import types
from collections import deque
from collections.abc import Callable, Iterable
from operator import getitem
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ubf_gym.systems.twins.copying import Dice, is_window, read_dice

Path = tuple[tuple[Callable[..., Any], Any], ...]
"""The way to a leaf, as steps of (`getattr`, name) or (`getitem`, key)."""

Contents = dict[Path, Any]

LENGTH = (len, "length")
"""The last step of the path under which a container's length is listed."""

DICE = (read_dice, "state")
"""The same for a generator's state."""

NUMBERS = (int, float, np.number, np.bool_)
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType, EnvSpec)


def contents(roots: Iterable[Any]) -> Contents:
    """The leaves under each root. A sequence of numbers is one leaf, whatever its type."""
    roots = list(roots)
    found: Contents = {}
    seen = {id(root) for root in roots}

    def visit(value: Any, path: Path, root: bool = False) -> None:
        if value is None or isinstance(value, (*NUMBERS, str, bytes)):
            found[path] = value
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            found[path] = value.copy()
        elif isinstance(value, Dice):
            found[*path, DICE] = read_dice(value)
        elif isinstance(value, list | tuple | deque) and all(isinstance(x, NUMBERS) for x in value):
            found[path] = np.array(value)
        elif is_window(type(value)):
            found[path] = None
        elif root or not (id(value) in seen or isinstance(value, (*_OPAQUE, gym.Wrapper))):
            if not isinstance(value, tuple):  # equal tuples may or may not be one object
                seen.add(id(value))
            if isinstance(value, list | tuple | deque | dict):
                found[*path, LENGTH] = len(value)
                for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                    if isinstance(key, (*NUMBERS, str, tuple)):
                        visit(item, (*path, (getitem, key)))
            else:
                for name, item in getattr(value, "__dict__", {}).items():
                    if name not in ("render_mode", "_cached_spec"):
                        visit(item, (*path, (getattr, name)))

    for index, root in enumerate(roots):
        visit(root, ((getitem, index),), root=True)
    return found


def same(a: Any, b: Any) -> bool:
    """Whether two nests of numbers are equal, with NaN equal to itself."""
    if a is b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        a, b = np.asarray(a), np.asarray(b)
        if a.shape != b.shape:
            return False
        return a.tobytes() == b.tobytes() or bool(((a == b) | ((a != a) & (b != b))).all())
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return bool(a == b or (a != a and b != b))


def changes(before: Contents, after: Contents) -> list[Path]:
    differing = [p for p, leaf in before.items() if p not in after or not same(leaf, after[p])]
    return differing + [path for path in after if path not in before]


def spell(path: Path) -> str:
    """The path as one would write it in Python."""
    steps = (step for step in path[1:] if step not in (LENGTH, DICE))
    return "sim" + "".join(f".{key}" if get is getattr else f"[{key!r}]" for get, key in steps)
