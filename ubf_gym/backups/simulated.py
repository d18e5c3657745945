"""The kind of backup that a simulator follows, and its terminal set as numbers."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.backup import Backup
from ubf_gym.backups.learned import Learned
from ubf_gym.backups.policies import Chart, Policy
from ubf_gym.systems.simulator import Margins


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

    def sizes(self, vectors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.chart(vectors) @ self.matrix.T, axis=-1)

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


class SimulatedBackup(Backup):
    """Follow a policy into its basin within the horizon or, without one, safely for that long.

    The basin is its terminal set. `certifiers/terminal.py` says what `rest` and `region` add.
    A learned policy is followed for the horizon, and then until its critic has stayed high.
    """

    policy: Policy

    def __init__(
        self,
        policy: Policy,
        horizon: int,
        basin: Basin | None = None,
        rest: Rest | None = None,
        region: Region | None = None,
    ) -> None:
        super().__init__(policy, horizon, None)
        self.basin, self.rest, self.region = basin, rest, region
        self.learned = policy if isinstance(policy, Learned) else None
        self.evidence = "sampled" if basin else "learned" if self.learned else "none"

    def __str__(self) -> str:
        if self.learned:
            return f"{self.policy.name}, from {self.learned.practice}"
        end = "into a sampled terminal set within" if self.basin else "safe for"
        return f"{self.policy.name}, {end} {self.horizon} steps"

    def without_basin(self, least: int = 0) -> "SimulatedBackup":
        """For when a terminal set cannot be trusted: look ahead as far as stopping takes."""
        steps = self.rest.steps if self.rest else self.horizon
        horizon = max(least, int(np.clip(steps, *LOOK_AHEAD)))
        return SimulatedBackup(self.policy, horizon, None, self.rest)


LOOK_AHEAD = 20, 45
"""The horizon of such a backup. Its rollouts go further for as long as they are slowing down."""
