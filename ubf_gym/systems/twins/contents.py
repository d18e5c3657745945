"""List and compare all that an environment holds, leaf by leaf."""

import enum
import logging
import random
import types
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from operator import getitem
from pathlib import PurePath
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ubf_gym.runtime.reachable import module_of
from ubf_gym.systems.twins.copying import Dice, by_type, is_window
from ubf_gym.systems.twins.muffling import is_outlet

Step = tuple[Callable[..., object], Any]
Path = tuple[Step, ...]
"""The way to a leaf, as steps of (`getattr`, name), (`getitem`, key) or (`peek`, name)."""

Contents = dict[Path, object]

LENGTH = (len, "length")
"""The last step of the path under which a container's length is listed."""

DICE = (repr, "state")
"""The same for a generator's state."""

NUMBERS = (int, float, np.number, np.bool_)
DESCRIPTIONS = {"metadata", "_ezpickle_args", "_ezpickle_kwargs", "_saved_kwargs", "_cached_spec"}
"""Gymnasium's own attributes that hold no state."""
_SKIPPED = DESCRIPTIONS | {"render_mode"}
_OPAQUE = (
    type,
    types.ModuleType,
    types.MethodType,
    EnvSpec,
    gym.Wrapper,
    gym.Space,
    logging.Logger,
)
_VALUES = {"builtins", "datetime", "decimal", "fractions", "itertools"}
"""Modules whose objects, such as dates and iterators, show their state only to pickle."""
_ENGINE_STATE = (
    *("time", "qpos", "qvel", "act", "history", "ctrl", "qfrc_applied", "xfrc_applied"),
    *("eq_active", "mocap_pos", "mocap_quat", "userdata", "plugin_state"),
)


def peek(holder: object, name: str) -> object:
    """An attribute that is not in `vars`: a slot, a closure's cell, or a field of an engine."""
    return getattr(holder, name)


def contents(roots: Iterable[object], met: list[object] | None = None) -> Contents:
    """The leaves under each root. A sequence of numbers is one leaf, whatever its type.

    `met` gains every object on the way.
    """
    roots = list(roots)
    found: Contents = {}
    seen = {id(root) for root in roots}

    def visit(value: object, path: Path, root: bool = False) -> None:
        if type(value) in weakref.ProxyTypes or isinstance(value, weakref.ref):
            return
        if value is None or isinstance(value, (*NUMBERS, str, bytes)):
            found[path] = value
            return
        if met is not None:
            met.append(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            found[path] = np.array(value)
        elif isinstance(value, Dice):
            found[*path, DICE] = read_dice(value)
        elif isinstance(value, list | tuple | deque) and all(isinstance(x, NUMBERS) for x in value):
            found[path] = np.array(value)
        elif isinstance(value, enum.Enum | PurePath):
            found[path] = str(value)
        elif is_window(type(value)) or is_outlet(value):
            found[path] = None
        elif root or not (id(value) in seen or isinstance(value, _OPAQUE)):
            if not isinstance(value, tuple):  # equal tuples may or may not be one object
                seen.add(id(value))
            if isinstance(value, list | tuple | deque | dict | set):
                found[*path, LENGTH] = len(value)
            elif (text := _reduced(value)) is not None:
                found[path] = text
            for step, item in _parts(value):
                visit(item, (*path, step))

    for index, root in enumerate(roots):
        visit(root, ((getitem, index),), root=True)
    return found


def _parts(value: object) -> Iterable[tuple[Step, object]]:
    if isinstance(value, list | tuple | deque | dict):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return [((getitem, key), x) for key, x in pairs if isinstance(key, (*NUMBERS, str, tuple))]
    held = getattr(value, "__dict__", {}).items()
    parts: list[tuple[Step, object]] = [
        ((getattr, name), item) for name, item in held if name not in _SKIPPED
    ]
    for name in _tucked_away(type(value)):
        with suppress(AttributeError, ValueError):  # not set yet
            parts.append(((peek, name), getattr(value, name)))
    return parts


@by_type
def _tucked_away(kind: type) -> Iterable[str]:
    if kind is types.FunctionType:
        return ("__closure__",)
    if kind is types.CellType:
        return ("cell_contents",)
    if kind.__name__ == "MjData":
        return _ENGINE_STATE
    slots = (vars(parent).items() for parent in kind.__mro__ if "__slots__" in vars(parent))
    return [name for own in slots for name, x in own if isinstance(x, types.MemberDescriptorType)]


def _reduced(value: object) -> str | None:
    if module_of(type(value)) in _VALUES and not callable(value):
        with suppress(Exception):
            text = repr(value.__reduce__()[1:])
            return None if " at 0x" in text else text
    return None


def same(a: object, b: object) -> bool:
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
        with suppress(ValueError):  # there are arrays in them
            if a == b:
                return True
        return len(a) == len(b) and all(map(same, a, b))
    return bool(a == b or (a != a and b != b))


def read_dice(dice: Dice) -> object:
    if isinstance(dice, np.random.Generator):
        return dice.bit_generator.state
    return dice.getstate() if isinstance(dice, random.Random) else dice.get_state(legacy=False)


def set_dice(dice: Dice, state: Any) -> None:
    if isinstance(dice, np.random.Generator):
        dice.bit_generator.state = state
    elif isinstance(dice, random.Random):
        dice.setstate(state)
    else:
        dice.set_state(state)


def seed_dice(dice: Dice, seed: int) -> None:
    if isinstance(dice, np.random.Generator):
        set_dice(dice, _seeded(type(dice.bit_generator), seed))
    else:
        dice.seed(seed % 2**32)


@lru_cache(4096)
def _seeded(kind: type[np.random.BitGenerator], seed: int) -> object:
    """To make a generator takes ten times as long as to set its state."""
    return kind(seed).state


def has_rolled(dice: Dice, state: object) -> bool:
    """Whether a generator has left a state."""
    if type(getattr(dice, "bit_generator", None)) is np.random.PCG64:  # no arrays, and so quick
        return bool(read_dice(dice) != state)
    return not same(read_dice(dice), state)


def changes(before: Contents, after: Contents) -> list[Path]:
    differing = [p for p, leaf in before.items() if p not in after or not same(leaf, after[p])]
    return differing + [path for path in after if path not in before]


def spell(path: Path, root: str = "sim") -> str:
    """The path as one would write it in Python."""
    steps = (step for step in path[1:] if step not in (LENGTH, DICE))
    return root + "".join(f"[{key!r}]" if get is getitem else f".{key}" for get, key in steps)
