"""`filter_status`: text to Python and NumPy, and its `Status.code` to other array libraries.

Converters such as Gymnasium's `NumpyToTorch` fetch every entry of `info` through DLPack, which
knows only numbers.
"""

from types import ModuleType
from typing import Any

import numpy as np

from ubf_gym.filters.result import STATUSES, Status


class StatusText(str):
    """The name of one status."""

    __slots__ = ()

    def __array_namespace__(self, api_version: str | None = None) -> ModuleType:
        return np

    def __dlpack__(self, **options: Any) -> Any:
        return np.array(Status(self).code).__dlpack__(**options)

    def __dlpack_device__(self) -> tuple[int, int]:
        return np.zeros(()).__dlpack_device__()


class StatusArray(np.ndarray):
    """The names of many statuses, as objects."""

    def __dlpack__(self, **options: Any) -> Any:
        values = np.asarray(self)
        if self.dtype == object:
            values = np.reshape([Status(name).code for name in values.flat], self.shape)
        return values.__dlpack__(**options)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from statuses, such as a comparison, is a plain array."""
        return array[()] if return_scalar else np.asarray(array)


_TEXTS = tuple(StatusText(status.value) for status in STATUSES)
_ARRAY = np.array(_TEXTS, dtype=object).view(StatusArray)


def as_text(code: float | np.ndarray) -> str | np.ndarray:
    """One status or a batch, as `info` holds it by default."""
    return _TEXTS[int(code)] if isinstance(code, float) else _ARRAY[code.astype(int)]


def as_code(code: float | np.ndarray) -> int | np.ndarray:
    return int(code) if isinstance(code, float) else code.astype(int)
