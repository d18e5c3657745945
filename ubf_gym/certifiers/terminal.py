"""When a rollout on a twin has gone far enough. Each of these is asked after every safe step."""

import bisect
import enum
from collections import deque

import numpy as np

from ubf_gym.backups.learned import Learned
from ubf_gym.backups.policies import Chart
from ubf_gym.backups.simulated import WINDOW, Region, SimulatedBackup
from ubf_gym.systems.simulator import Margins, Simulator

FURTHER = 4
"""A rollout that has not finished its work goes on, to at most this many times its usual length."""
FORESEEN = 2
"""The fewest steps of a plan that lasts. So the step after this one is always known to be safe, and
a promise that fails can be taken back before it is broken."""
EXCESS = 2.0
"""A backup contradicts its basin if it loses this many times the margin, or travels this many times
the distance, that the basin allows for."""
STAY, LONGEST = 6, 150
"""The steps for which a learned critic has to stay at its safe level, and at half of that. The
second is also the most that a rollout waits."""


class Fate(enum.Enum):
    FAILS = enum.auto()
    SAFE = enum.auto()
    """For as far as it was followed."""
    RESTLESS = enum.auto()
    """Safe too, but it was in its basin and did not come to rest."""
    CONFIDENT = enum.auto()
    """Safe too, and a learned critic expects it to stay so."""
    LASTS = enum.auto()
    ENDS = enum.auto()
    """With the episode."""


class Horizon:
    """After the horizon, go on while a margin is about to run out or the system is slowing down."""

    has_arrived = False

    def __init__(self, backup: SimulatedBackup, lead: int, sooner: int | None = None) -> None:
        """It may end after `sooner` steps, if no margin is then about to run out."""
        self._horizon, self._rest = backup.horizon, backup.rest
        self._least = min(sooner or backup.horizon, backup.horizon) + max(lead, 1)
        longest = max(backup.horizon, backup.rest.steps if backup.rest else 0)
        self.most = max(lead, 1) + FURTHER * longest
        self._path: deque[np.ndarray] = deque(maxlen=2 * WINDOW + 1)

    def __call__(self, simulator: Simulator, seen: list[Margins]) -> Fate | None:
        if self._rest and len(seen) >= self._least - 2 * WINDOW:
            self._path.append(simulator.vector().copy())
        if len(seen) < self._least:
            return None
        is_slowing = self._is_slowing()
        if len(seen) >= self.most:
            return Fate.FAILS if is_slowing else Fate.SAFE
        return None if is_slowing or self._is_closing_in(*seen[-2:]) else Fate.SAFE

    def _is_closing_in(self, before: Margins, now: Margins) -> bool:
        """Whether some margin, falling as in the latest step, would be gone in another horizon."""
        steps = self._horizon
        return any(new + steps * (new - old) < 0 for old, new in zip(before, now, strict=True))

    def _is_slowing(self) -> bool:
        if not self._rest or len(path := self._path) <= 2 * WINDOW:
            return False
        before, now = self._rest.distances(path[WINDOW], np.array([path[0], path[-1]]))
        return bool(self._rest.slow < now < 0.999 * before)


class Confidence:
    """After the horizon, go on until the critic has stayed high: the higher, the fewer steps.

    Their number has no jump at the safe level, since a backup often comes to rest just below that.
    """

    has_arrived = False

    def __init__(self, learned: Learned, horizon: int, lead: int) -> None:
        self._learned, self._lead, self._least = learned, lead, horizon + max(lead, 1)
        self.most, self._stayed = self._least + LONGEST, 0.0

    def __call__(self, simulator: Simulator, seen: list[Margins]) -> Fate | None:
        if len(seen) < self._lead:
            return None
        worth, (safe, rest) = self._learned.worth(simulator), self._learned.levels
        if worth >= safe:
            self._stayed += STAY ** -max((rest - worth) / (rest - safe), 0.0)
        elif worth >= safe / 2:
            self._stayed += (STAY / LONGEST) ** (2 - 2 * worth / safe) / STAY
        else:
            self._stayed = 0.0
        if len(seen) >= self._least and self._stayed >= 1:
            return Fate.CONFIDENT
        if len(seen) >= self.most:
            return Fate.CONFIDENT if worth >= safe / 2 else Fate.FAILS
        return None


def open_ended(
    backup: SimulatedBackup, lead: int, sooner: int | None = None
) -> Horizon | Confidence:
    """The ending of a backup that has no basin."""
    if backup.learned:
        return Confidence(backup.learned, backup.horizon, lead)
    return Horizon(backup, lead, sooner)


class TrustedRegion:
    """Where a backup's basin is trusted: its region, and what rollouts to rest have added to it.

    A rollout that contradicts the basin closes the region, so that it never grows over that place.
    """

    def __init__(self, backup: SimulatedBackup) -> None:
        self.backup, self.region, self.is_closed = backup, backup.region, False
        weights = backup.rest.weights if backup.rest else np.zeros(0)
        if backup.region:
            bounded = (backup.region.low > -1e299) & (weights > 0)
            self._reach = np.where(bounded, backup.region.reach, np.inf)
            self._travel = np.where(bounded, backup.region.reach / np.where(bounded, weights, 1), 0)

    def covers(self, vector: np.ndarray, size: float) -> bool:
        """Whether all of the way from here to rest lies inside."""
        if (region := self.region) is None or (basin := self.backup.basin) is None:
            return True
        offset = basin.chart(vector)
        room = np.minimum(offset - region.low, region.high - offset)
        return bool((room >= self._travel * (size + basin.wobble)).all())

    def is_contradicted(self, path: list[np.ndarray], seen: list[Margins]) -> bool:
        """By a path, with its margins, from any state on it that is small enough for the basin."""
        basin, rest = self.backup.basin, self.backup.rest
        assert basin is not None
        states, margins = np.array(path), np.clip(seen, -1e12, 1e12)
        sizes = basin.sizes(states)[:, None]
        allowance = np.where(sizes <= basin.levels[-1], EXCESS * (sizes + basin.wobble), 1e100)
        lost = margins - np.minimum.accumulate(margins[::-1])[::-1]
        if (lost > allowance * basin.slopes[-1] + 1e-3 * np.abs(margins)).any():
            return True
        if rest is None or self.region is None:
            return False
        travel = np.abs(Chart(path[-1], rest.angles)(states)) * rest.weights
        return bool((travel > allowance * self._reach + len(path) * rest.still).any())

    def add(self, path: list[np.ndarray]) -> None:
        if self.region and self.backup.basin and not self.is_closed:
            offsets, (low, high, reach) = self.backup.basin.chart(np.array(path)), self.region
            low, high = np.fmin(low, offsets.min(axis=0)), np.fmax(high, offsets.max(axis=0))
            self.region = Region(low, high, reach)


class Arrival:
    """Go on into the basin. Where there is no evidence for that, go on until the system rests.

    Args:
        trusted: The backup's.
        lead: How many inputs come before the backup's own.
        is_test: The lead ends in the basin, which is to be tested and not trusted.
    """

    def __init__(self, trusted: TrustedRegion, lead: int, is_test: bool = False) -> None:
        self.trusted, self._lead, self._is_test = trusted, lead, is_test
        self._path: list[np.ndarray] = []
        """The states since the basin was entered."""
        self.has_arrived = self.is_contradicted = self._strayed = False

    def __call__(self, simulator: Simulator, seen: list[Margins]) -> Fate | None:
        steps, trusted = len(seen), self.trusted
        horizon, basin, rest = trusted.backup.horizon, trusted.backup.basin, trusted.backup.rest
        assert basin is not None
        if steps < self._lead:
            return None
        holds = basin.holds(size := basin.size(vector := simulator.vector()), seen[-1])
        if holds and steps >= FORESEEN and not self._is_test:
            if trusted.covers(vector, size):
                return self._learned([*self._path, vector], seen) if self._strayed else Fate.LASTS
            self._strayed = True
        if not (holds or self.has_arrived or self._is_test):
            return Fate.FAILS if steps >= horizon + max(self._lead, 1) else None
        path = self._path
        path.append(vector.copy())
        self.has_arrived = True
        if len(path) <= max(1, horizon * self._is_test):
            return None
        window = WINDOW if len(path) > WINDOW else 1
        if (
            rest is None
            or rest.distances(path[-1 - window], vector) <= rest.still * window / WINDOW
        ):
            return self._learned(path, seen)
        if len(path) < FURTHER * max(rest.steps, horizon):
            return None
        trusted.is_closed = self.is_contradicted = True
        return Fate.RESTLESS

    def _learned(self, path: list[np.ndarray], seen: list[Margins]) -> Fate:
        if self.trusted.is_contradicted(path, seen[-len(path) :]):
            self.trusted.is_closed = self.is_contradicted = True
        self.trusted.add(path)
        return Fate.LASTS


def clearances(backup: SimulatedBackup, simulator: Simulator, margins: Margins) -> Margins:
    """The conditions of a basin, as numbers that are all at least 0 inside it."""
    basin = backup.basin
    assert basin is not None
    size = basin.size(simulator.vector())
    slopes = basin.slopes[bisect.bisect_left(basin.levels, size, hi=len(basin.levels) - 1)]
    each = zip(margins, slopes, strict=True)
    return [1 - size / basin.levels[-1], *(h - slope * (size + basin.wobble) for h, slope in each)]
