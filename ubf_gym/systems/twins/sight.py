"""An observation as floats: for a network, or where no floats can be reached in the state."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ubf_gym.systems.twins.layers import unwrap


def flat(space: spaces.Space, observation: object) -> np.ndarray:
    """What has no numbers, such as a sentence or a graph, is left out. None gives zeros."""
    if type(observation) is np.ndarray and type(space) is spaces.Box:
        return observation.astype(np.float64).ravel()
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


def name_of(space: spaces.Space, index: int, name: str = "observation") -> str:
    """A component of the floats, as one would write it in Python."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            if index < (size := sum(map(len, _parts(inner, None)))):
                return name_of(inner, index, f"{name}[{key!r}]")
            index -= size
    if not (isinstance(space, spaces.Box) and space.shape):
        return name
    return name + str(list(map(int, np.unravel_index(index, space.shape))))


def require_steady(env: gym.Env) -> None:
    """That an observation keeps its meaning, as a learned backup needs."""
    if any(isinstance(layer, gym.wrappers.NormalizeObservation) for layer in unwrap(env)):
        raise ValueError(
            "NormalizeObservation keeps changing what an observation means, so a learned backup "
            "cannot read it. Leave it out of the practice, and put it outside the shield."
        )
