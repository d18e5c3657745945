"""A backup as numbers: what the search finds, and what a twin follows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ubf_gym.systems.sandbox import Margins, Sandbox

Policy = Callable[[Sandbox], np.ndarray]
"""Gives the input that it wants in a sandbox's present state."""


class Chart(NamedTuple):
    """Offsets from a centre, with the listed angles taken the short way round."""

    center: np.ndarray
    angles: list[int]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        offsets = vectors - self.center
        for i in self.angles:
            offsets[..., i] = (offsets[..., i] + np.pi) % (2 * np.pi) - np.pi
        return offsets


@dataclass(frozen=True, eq=False)
class Law:
    """u = bias − gain·offset. With `scores` there is a row for each action, and the best wins."""

    name: str
    bias: np.ndarray
    gain: np.ndarray
    chart: Chart
    scores: bool = False

    @cached_property
    def _is_constant(self) -> bool:
        return not self.gain.any() and not self.scores

    def __call__(self, box: Sandbox) -> np.ndarray:
        if self._is_constant:
            return self.bias
        value = self.bias - self.gain.dot(self.chart(box.vector()))
        return box.low + value.argmax() if self.scores else value


@dataclass(frozen=True, eq=False)
class Given:
    """A user's policy: a function of the observation, or an object with SB3's `predict`."""

    policy: Any
    name: str = "your policy"

    def __call__(self, box: Sandbox) -> np.ndarray:
        observation = box.simulator.observation
        if hasattr(self.policy, "predict"):
            action = self.policy.predict(observation, deterministic=True)[0]
        else:
            action = self.policy(observation)
        if np.size(action) != len(box.low) or not np.isfinite(action).all():
            raise ValueError(
                f"The backup policy must return an action of {len(box.low)} finite numbers, but "
                f"returned {action!r}."
            )
        return np.ravel(action).astype(float)


class Basin(NamedTuple):
    """A terminal set: near where a policy settles, with more margin than it will still use up.

    With size = ‖matrix·offset‖, that is size ≤ level and margins ≥ slopes·(size + wobble).
    """

    chart: Chart
    matrix: np.ndarray
    level: float
    slopes: list[float]
    wobble: float

    def holds(self, vector: np.ndarray, margins: Margins) -> bool:
        image = self.matrix.dot(self.chart(vector))
        if not (size := image.dot(image) ** 0.5) <= self.level:
            return False
        size += self.wobble
        return all(margin >= slope * size for margin, slope in zip(margins, self.slopes, strict=True))


class Course(NamedTuple):
    """Follow a policy into its basin within the horizon or, without one, safely for that long."""

    policy: Law | Given
    horizon: int
    basin: Basin | None
