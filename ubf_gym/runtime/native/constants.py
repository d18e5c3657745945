"""Constant arrays, and arithmetic at compile time on those that are too large to unroll."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import Array

Fold = Callable[..., np.ndarray]
"""The NumPy form of a primitive whose result is a float."""


class Constants:
    """Constants as arrays of scalars. Equal ones share an array, and so a table in memory."""

    def __init__(self) -> None:
        self._known: dict[tuple[np.dtype, tuple[int, ...], bytes], Array] = {}

    def of(self, value: ArrayLike, dtype: np.dtype) -> Array:
        array = np.asarray(value, dtype)
        if not array.ndim:
            return array.astype(object)
        key = dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = array.astype(object)
        return self._known[key]

    def fold(self, function: Fold, op: Operation, operands: Sequence[Array]) -> Array:
        typed = [a.astype(given.dtype) for a, given in zip(operands, op.inputs, strict=True)]
        with np.errstate(all="ignore"):
            return self.of(function(*typed), op.dtype)
