"""The floats that a step changes, laid out as one vector."""

import copy
import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from ubf_gym.systems.twins.contents import LENGTH, Contents, Path, changes, peek

Fields = tuple[tuple[Path, tuple[int, ...]], ...]
"""The path and shape of each part of the vector."""

LARGEST = 512
"""An array with more entries is taken for an image, a map or a log."""


def moving_floats(episodes: Sequence[Sequence[Contents]], largest: float = LARGEST) -> Fields:
    """The leaves that changed in a step and were always there, in one shape.

    Saved backups hold gains for this vector, so what it consists of is part of their format.
    """
    samples = [sample for episode in episodes for sample in episode]
    moved = {path for episode in episodes for a, b in pairwise(episode) for path in changes(a, b)}
    histories = {path[:-1] for path in moved if path[-1] == LENGTH}
    fields = []
    for path in filter(moved.__contains__, samples[0]):
        leaves = [np.asarray(sample.get(path)) for sample in samples]
        kinds, shape = {leaf.dtype.kind for leaf in leaves}, leaves[0].shape
        if (
            {"f"} <= kinds <= {"f", "i", "u"}
            and all(leaf.shape == shape for leaf in leaves)
            and math.prod(shape) <= largest
            and all(get is not peek for get, _ in path)
            and not any(path[:depth] in histories for depth in range(len(path)))
        ):
            fields.append((path, shape))
    return tuple(fields)


def size(fields: Fields) -> int:
    return sum(math.prod(shape) for _, shape in fields)


class Layout:
    """Reads fields into a buffer and writes them back."""

    def __init__(self, fields: Fields) -> None:
        self.buffer, self._views, end = np.zeros(size(fields)), [], 0
        for path, shape in fields:
            start, end = end, end + math.prod(shape)
            self._views.append((path, self.buffer[start:end].reshape(shape)))

    def read(self, roots: Sequence[object]) -> np.ndarray:
        for path, view in self._views:
            value: Any = roots
            try:
                for get, key in path:
                    value = get(value, key)
                view[...] = 0.0 if value is None else value
            except (AttributeError, LookupError, TypeError, ValueError):
                view[...] = 0.0  # it is gone for now, as an object that has left the scene is
        return self.buffer

    def write(self, roots: Sequence[object], vector: np.ndarray) -> None:
        self.buffer[:] = vector
        written: set[int] = set()
        for path, view in self._views:
            with suppress(AttributeError, LookupError, TypeError):  # as in `read`
                put(roots, path, view, written)


def put(holder: Any, path: Path, value: np.ndarray, written: set[int]) -> object:
    """`holder` with `value` at `path`: itself if it can be changed, and otherwise a new one."""
    if not path:
        return _like(holder, value, written)
    if path[0] == LENGTH:
        holder.extend([holder[-1]] * (int(value) - len(holder)))  # a log, as it would be later on
        return holder
    get, key = path[0]
    old = get(holder, key)
    new = put(old, path[1:], value, written)
    if new is old:
        return holder
    if isinstance(holder, tuple):
        return _refill(holder, [*holder[:key], new, *holder[key + 1 :]])
    if get is peek:
        object.__setattr__(holder, key, new)
    elif get is not getattr:
        holder[key] = new
    elif hasattr(holder, "__dataclass_params__") and holder.__dataclass_params__.frozen:
        holder = copy.copy(holder)
        vars(holder)[key] = new
    else:
        vars(holder)[key] = new
    return holder


def _like(old: object, value: np.ndarray, written: set[int]) -> object:
    if isinstance(old, list | tuple | deque):
        return _refill(old, value.tolist())
    if not isinstance(old, np.ndarray):
        return type(old)(value) if isinstance(old, np.floating) else value.tolist()
    # In place, for the sake of its views, unless two fields happen to be one array just now.
    fits = (
        old.dtype.kind in ("f", value.dtype.kind)
        and old.shape == value.shape
        and old.flags.writeable
    )
    if not fits or id(old) in written:
        return value.copy()
    written.add(id(old))
    old[...] = value
    return old


def _refill(old: Any, items: list[object]) -> object:
    if isinstance(old, deque):
        return deque(items, old.maxlen)
    return type(old)(*items) if hasattr(old, "_fields") else type(old)(items)
