"""Slopes that were measured on a twin, kept for as long as they hold."""

from collections import Counter
from collections.abc import Callable, Hashable

import numpy as np

AGREEMENT = 0.35
"""Two measurements agree if they differ by less than this share."""
REUSES = 30
"""How often a slope then serves before it is measured again."""
TRIES = 2
"""A decision that asks for a slope more often than this has been misled by it."""


class Slopes:
    """A slope only proposes an input, which is then checked, so a stale one is never unsafe."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[np.ndarray, int]] = {}
        self._asked = Counter[Hashable]()

    def begin_decision(self) -> None:
        self._asked.clear()

    def get(self, key: Hashable, measure: Callable[[], np.ndarray]) -> np.ndarray:
        old, uses = self._known.get(key, (None, 0))
        self._asked[key] += 1
        if old is not None and uses and self._asked[key] <= TRIES:
            self._known[key] = old, uses - 1
            return old
        new = measure()
        agrees = old is not None and np.linalg.norm(new - old) < AGREEMENT * np.linalg.norm(new)
        self._known[key] = new, REUSES if agrees else 0
        return new
