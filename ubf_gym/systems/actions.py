"""An environment's action space, as a vector of inputs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.systems.actuator import Actuator
from ubf_gym.validation import Numbers

Action = Any
"""As an environment takes it: a number, an array, or a dict or a tuple of actions."""

KINDS = "a Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple of those"


class Actions:
    """The parts of a Dict or a Tuple follow one another. A discrete choice is one whole number.

    Attributes:
        low, high: The bounds of each input.
        dtypes: The type in which the environment receives each.
        dtype: That of a vector, which holds all of them exactly.
    """

    low: np.ndarray
    high: np.ndarray

    def __init__(self, space: spaces.Space) -> None:
        self.space, self._shape, self._keys = space, space.shape or (), _keys(space)
        self._parts = [Actions(space[key]) for key in self._keys]  # type: ignore[index]
        if self._parts:
            self.low = np.concatenate([part.low for part in self._parts])
            self.high = np.concatenate([part.high for part in self._parts])
            self.dtypes: tuple[np.dtype, ...] = sum((part.dtypes for part in self._parts), ())
        else:
            self.low, self.high = (np.ravel(side).astype(float) for side in _bounds(space))
            self.dtypes = (np.dtype(space.dtype),) * len(self.low)
        self.is_whole = np.array([dtype.kind != "f" for dtype in self.dtypes])
        self.dtype = np.result_type(*{t if t.kind == "f" else np.int64 for t in self.dtypes})
        self.is_continuous = not self.is_whole.any()
        self.is_discrete = isinstance(space, spaces.Discrete)
        self._is_mixed = len(set(self.dtypes)) > 1
        self._counts = (self.high - self.low + 1)[self.is_whole]
        self._is_vector = len(self._shape) == 1

    def actuator(self, dt: float, rate_limit: np.ndarray) -> Actuator:
        if np.isfinite(rate_limit[self.is_whole]).any():
            raise ValueError("Discrete actions take no rate_limit: leave it out.")
        return Actuator(validation.number("dt", dt), rate_limit, self.low, self.high, self.dtypes)

    def initial(self, wanted: Numbers | None) -> np.ndarray:
        """The input at a reset: by default zero, or the nearest to it."""
        given = np.clip(0, self.low, self.high) if wanted is None else wanted
        flat = np.ravel(validation.array("initial_input", given))
        initial = validation.array("initial_input", flat, self.low.shape).astype(self.dtype)
        if not ((self.low <= initial) & (initial <= self.high)).all():
            raise ValueError(
                f"initial_input {initial} lies outside the action space, {self.space}."
            )
        return initial

    def vector(self, action: Action, batch: tuple[int, ...] = ()) -> np.ndarray:
        """An agent's action, checked, as one row of floats for each environment."""
        if self._parts:
            pairs = zip(self._parts, self._split(action), strict=True)
            return np.concatenate([part.vector(own, batch) for part, own in pairs], axis=-1)
        values = validation.array("The action", action, batch + self._shape)
        u = values if self._is_vector else values.reshape(*batch, -1)
        if not (self.is_continuous or ((u % 1 == 0) & (self.low <= u) & (u <= self.high)).all()):
            raise ValueError(f"The action must be in {self.space}, but is {values}.")
        return u

    def action(self, u: np.ndarray) -> Action:
        """The inverse of `vector`, in new arrays."""
        if self._is_vector:
            return u.astype(self.dtypes[0])
        if self.is_discrete and u.ndim == 1:
            return int(u[0])
        if not self._parts:
            return u.astype(self.dtypes[0]).reshape(u.shape[:-1] + self._shape)
        ends = np.cumsum([len(part.low) for part in self._parts[:-1]], dtype=int)
        each = map(Actions.action, self._parts, np.split(u, ends, axis=-1))
        if isinstance(self.space, spaces.Tuple):
            return tuple(each)
        return dict(zip(self._keys, each, strict=True))

    def rounded(self, u: np.ndarray) -> np.ndarray:
        """The nearest vector that the environment can be given exactly."""
        if self._is_mixed:
            return self.vector(self.action(np.where(self.is_whole, np.rint(u), u)))
        return (u if self.is_continuous else np.rint(u)).astype(self.dtype)

    def choices(self, mask: np.ndarray | None) -> Iterator[tuple[int, np.ndarray]]:
        """For each whole-numbered input that a mask restricts, its index and the allowed values.

        A mask has one flag for each value of each such input, as sb3-contrib's has. One of another
        length is for other actions, and one that leaves an input no value says nothing of it.
        """
        counts = self._counts
        if mask is None or len(mask) != counts.sum():
            return
        flags = np.split(mask, np.cumsum(counts[:-1], dtype=int))
        for index, own in zip(np.flatnonzero(self.is_whole).tolist(), flags, strict=True):
            if own.any():
                yield index, self.low[index] + np.flatnonzero(own)

    def _split(self, action: Action) -> list[Action]:
        if isinstance(self.space, spaces.Dict):
            fits = isinstance(action, Mapping) and set(action) == set(self._keys)
        else:
            fits = isinstance(action, Sequence | np.ndarray) and len(action) == len(self._keys)
        if not fits:
            raise ValueError(f"The action must have the parts of {self.space}, but is {action!r}.")
        return [action[key] for key in self._keys]


def _keys(space: spaces.Space) -> Sequence[str | int]:
    if isinstance(space, spaces.Dict):
        return list(space.keys())
    return range(len(space) if isinstance(space, spaces.Tuple) else 0)


def _bounds(space: spaces.Space) -> tuple[Numbers, Numbers]:
    if isinstance(space, spaces.Box) and space.low.size:
        return space.low, space.high
    if isinstance(space, spaces.Discrete):
        return space.start, int(space.start) + int(space.n) - 1
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.start.astype(int) + space.nvec - 1
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape), np.ones(space.shape)
    raise TypeError(
        f"The action space holds {space}, but must be {KINDS}. Convert it with "
        "gymnasium.wrappers.TransformAction."
    )
