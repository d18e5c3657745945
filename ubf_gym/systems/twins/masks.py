"""An environment's mask of its actions, as one flag for each value of each discrete input."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeGuard

import numpy as np
from gymnasium import spaces

from ubf_gym.systems.actions import Actions

Mask: TypeAlias = "np.ndarray | Sequence[Mask] | Mapping[str, Mask] | None"
"""Flat, as in sb3-contrib, or nested, as a space's `sample` takes it. None allows everything."""


def flat(mask: Mask, space: spaces.Space) -> np.ndarray:
    if mask is None:
        actions = Actions(space)
        return np.ones(int((actions.high - actions.low + 1)[actions.is_whole].sum()), bool)
    if isinstance(space, spaces.MultiBinary) and getattr(mask, "shape", None) == space.shape:
        demanded = np.asarray(mask).ravel()  # Gymnasium's 2 leaves the bit free
        return np.column_stack([demanded != 1, demanded != 0]).ravel()
    if isinstance(mask, Mapping) and isinstance(space, spaces.Dict):
        return np.concatenate([flat(mask.get(key), part) for key, part in space.items()])
    if isinstance(space, spaces.Tuple | spaces.MultiDiscrete) and _is_nested(mask, len(space)):
        parts = [space[index] for index in range(len(space))]
        return np.concatenate(list(map(flat, mask, parts)))
    return np.asarray(mask, bool).ravel()


def _is_nested(mask: Mask, parts: int) -> TypeGuard[Sequence[Mask]]:
    return isinstance(mask, Sequence) and len(mask) == parts and not any(map(np.isscalar, mask))
