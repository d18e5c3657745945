"""What a twin shares with the whole process: the global random streams, and warnings."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, cast

import numpy as np

from ubf_gym import validation


class Streams(NamedTuple):
    """The states of `np.random` and of `random`."""

    numpy: Any
    python: tuple[Any, ...]

    @classmethod
    def now(cls) -> "Streams":
        return cls(np.random.get_state(legacy=False), random.getstate())

    def restore(self) -> None:
        np.random.set_state(self.numpy)
        random.setstate(self.python)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global streams for a while, then put them back."""
    before = Streams.now()
    np.random.seed(seed % 2**32)
    random.seed(seed)
    try:
        yield
    finally:
        before.restore()


class _AllButOurs(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return not issubclass(category, validation.SafetyWarning)


_IGNORE = ("ignore", None, _AllButOurs("ForeignWarning", (Warning,), {}), None, 0)


class Quiet:
    """Ignore every warning but a `SafetyWarning`.

    `catch_warnings` would make Python forget what it has shown, so that each warning of the real
    environment would come again at every step.
    """

    def __enter__(self) -> None:
        self._filters = cast(list[Any], warnings.filters)
        self._filters.insert(0, _IGNORE)

    def __exit__(self, *error: object) -> None:
        with suppress(ValueError):  # someone has reset the filters
            self._filters.remove(_IGNORE)
