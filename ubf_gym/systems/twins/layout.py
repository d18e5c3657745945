"""The floats that a step changes, laid out as one vector."""

import copy
import math
from collections import deque
from collections.abc import Sequence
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


class Layout:
    """Reads fields into a buffer and writes them back. The first `skip` entries are the owner's."""

    def __init__(self, fields: Fields, skip: int = 0) -> None:
        self.buffer = np.zeros(skip + sum(math.prod(shape) for _, shape in fields))
        self._views = []
        for path, shape in fields:
            start, skip = skip, skip + math.prod(shape)
            self._views.append((path, self.buffer[start:skip].reshape(shape)))

    def read(self, roots: Sequence[Any]) -> np.ndarray:
        for path, view in self._views:
            value: Any = roots
            try:
                for get, key in path:
                    value = get(value, key)
                view[...] = 0.0 if value is None else value
            except (AttributeError, LookupError, TypeError, ValueError):
                view[...] = 0.0  # it is gone for now, as an object that has left the scene is
        return self.buffer

    def write(self, roots: list[Any], vector: np.ndarray) -> None:
        self.buffer[:] = vector
        written: set[int] = set()
        for path, view in self._views:
            try:
                put(roots, path, view, written)
            except (AttributeError, LookupError, TypeError):
                continue  # as in `read`


def put(holder: Any, path: Path, value: np.ndarray, written: set[int]) -> Any:
    """`holder` with `value` at `path`: itself if it can be changed, and otherwise a new one."""
    if not path:
        return _like(holder, value, written)
    if path[0] == LENGTH:
        return _resized(holder, int(value))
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


def _like(old: Any, value: np.ndarray, written: set[int]) -> Any:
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


def _resized(old: Any, length: int) -> Any:
    """A log as it would be later on: its last entry is repeated."""
    old.extend([old[-1]] * (length - len(old)))
    return old


def _refill(old: Any, items: list[Any]) -> Any:
    if isinstance(old, deque):
        return deque(items, old.maxlen)
    return type(old)(*items) if hasattr(old, "_fields") else type(old)(items)
