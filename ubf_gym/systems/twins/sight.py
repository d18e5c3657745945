"""An observation as floats, for a simulator whose state holds none that can be reached."""

from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces


def size(space: spaces.Space) -> int:
    return len(flat(space, None))


def flat(space: spaces.Space, observation: Any) -> np.ndarray:
    """What has no numbers, such as a sentence or a graph, is left out. None gives zeros."""
    parts = _parts(space, observation)
    return np.concatenate(parts, dtype=np.float64) if parts else np.zeros(1)


def _parts(space: spaces.Space, observation: Any) -> list[np.ndarray]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys: Any = space.keys() if isinstance(space, spaces.Dict) else range(len(space))
        inside = ((space[key], None if observation is None else observation[key]) for key in keys)
        return [part for pair in inside for part in _parts(*pair)]
    with suppress(NotImplementedError, ValueError):
        zeros = np.zeros(spaces.flatdim(space))
        if observation is None:
            return [zeros]
        with suppress(LookupError):  # a character that a Text space does not list
            return [np.asarray(spaces.flatten(space, observation)).ravel()]
        return [zeros]
    return []
