"""A backup as numbers: what the search finds, and what a twin follows."""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.sandbox import Margins, Sandbox


class Policy(Protocol):
    @property
    def name(self) -> str: ...

    def __call__(self, box: Sandbox) -> np.ndarray:
        """The input that it wants in the sandbox's present state."""


class Chart(NamedTuple):
    """Offsets from a centre, with the listed angles taken the short way round."""

    center: np.ndarray
    angles: list[int]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        offsets = vectors - self.center
        for i in self.angles:
            if offsets.ndim == 1:  # as a rollout asks, for which NumPy's scalars are slow
                offsets[i] = (offsets.item(i) + math.pi) % math.tau - math.pi
            else:
                offsets[..., i] = (offsets[..., i] + math.pi) % math.tau - math.pi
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


@dataclass(eq=False)
class Given(Shared):
    """A user's policy: a function of the observation, or an object with SB3's `predict`.

    A model that lives under `VecNormalize` is shown what it would see there.
    """

    policy: Any
    name: str = "your policy"

    def __call__(self, box: Sandbox) -> np.ndarray:
        observation = box.simulator.observation
        if hasattr(self.policy, "predict"):
            if scaling := getattr(self.policy, "get_vec_normalize_env", lambda: None)():
                observation = scaling.normalize_obs(observation)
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

    With size = ‖matrix·offset‖, each margin must be at least its slope times (size + wobble). The
    slopes are those of the first of the rising `levels` that the size does not exceed.
    """

    chart: Chart
    matrix: np.ndarray
    levels: list[float]
    slopes: list[list[float]]
    wobble: float
    inverse: np.ndarray
    """From matrix·offset back to the offset, less its part along which to rest anywhere."""
    rests: np.ndarray
    """Some states in which the policy was seen to settle."""

    def size(self, vector: np.ndarray) -> float:
        return math.hypot(*self.matrix.dot(self.chart(vector)).tolist())

    def holds(self, size: float, margins: Margins) -> bool:
        if not size <= self.levels[-1]:
            return False
        slopes = self.slopes[bisect.bisect_left(self.levels, size)]
        for margin, slope in zip(margins, slopes, strict=True):
            if margin < slope * (size + self.wobble):
                return False
        return True


WINDOW = 8
"""The steps over which a speed is taken."""


class Rest(NamedTuple):
    """How a policy was seen to come to rest. A speed is the weighted move in `WINDOW` steps.

    Attributes:
        weights: One over the spread of each component that bears on a constraint, and else 0.
        angles: The components that are angles.
        steps: How long the policy took to get slow.
        slow: A speed at which it has all but stopped.
        still: The most that was left of the speed in the end.
    """

    weights: np.ndarray
    angles: list[int]
    steps: int
    slow: float
    still: float

    def distances(self, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return np.linalg.norm(Chart(start, self.angles)(ends) * self.weights, axis=-1)


class Region(NamedTuple):
    """The offsets from a basin's centre at which it was sampled, where its size ignores them.

    From a state of some size, each weighted component was seen to travel at most its `reach` times
    (size + wobble).
    """

    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray


class Course(NamedTuple):
    """Follow a policy into its basin within the horizon or, without one, safely for that long.

    `backups/terminal.py` says what `rest` and `region` add to that.
    """

    policy: Policy
    horizon: int
    basin: Basin | None
    rest: Rest | None = None
    region: Region | None = None

    def without_basin(self, least: int = 0) -> "Course":
        """For when a terminal set cannot be trusted: look ahead as far as stopping takes."""
        steps = self.rest.steps if self.rest else self.horizon
        return Course(self.policy, max(least, int(np.clip(steps, *LOOK_AHEAD))), None, self.rest)


LOOK_AHEAD = 20, 45
"""The horizon of such a course. Its rollouts go further for as long as they are slowing down."""
