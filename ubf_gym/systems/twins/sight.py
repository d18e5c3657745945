"""An observation as floats, for a simulator whose state holds none that can be reached."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces


def flat(space: spaces.Space, observation: object) -> np.ndarray:
    """What has no numbers, such as a sentence or a graph, is left out. None gives zeros."""
    return np.concatenate(list(_parts(space, observation)) or [np.zeros(1)], dtype=np.float64)


def _parts(space: spaces.Space, observation: Any) -> Iterator[np.ndarray]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _parts(inner, None if observation is None else observation[key])
        return
    with suppress(NotImplementedError, ValueError):
        part = np.zeros(spaces.flatdim(space))
        with suppress(LookupError):  # a character that a Text space does not list
            if observation is not None:
                part = np.asarray(spaces.flatten(space, observation)).ravel()
        yield part
