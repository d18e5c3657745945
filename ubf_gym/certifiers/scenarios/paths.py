"""One rollout in one scenario, measured against the room."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers import slopes
from ubf_gym.certifiers.terminal import open_ended
from ubf_gym.systems.scenarios.scenario import Scenario
from ubf_gym.systems.simulator import HUGE

DEEP = 0.4
"""A rollout is given up once a margin is so far below 0, in units of its scale."""
NEAR = 0.45
"""Of the scale: a margin so far from the room in the slowest scenario is no danger in any."""
CREEP = 5e-4
"""Nor is one that falls by less than this in a step."""
SOON, DISCOUNT = 4, 0.4
"""Where a horizon of so few steps will do, inputs act on the margins at once. A later input may
then mend what a later step lacks, so that counts for less by this factor a step."""
MOST = 10**9


class Room(NamedTuple):
    """What is to be kept of each margin, and one over the margin's scale."""

    amounts: list[float]
    weights: list[float]

    @classmethod
    def of(cls, room: np.ndarray, scale: np.ndarray) -> "Room":
        return cls(room.tolist(), (1 / scale).tolist())

    @property
    def bottom(self) -> float:
        """The clearance at which a rollout is given up."""
        return -DEEP - max(amount * weight for amount, weight in zip(*self, strict=True))


class Path(NamedTuple):
    """`clearances` has a row for each step: the margins less the room, in units of their scale."""

    scenario: Scenario
    backup: SimulatedBackup
    u: np.ndarray
    clearances: list[list[float]]
    surplus: float
    """The lowest clearance. Below 0 it is discounted, and their mean is added, so that a quicker
    way out counts too."""
    step: int = 0
    """Where that lowest is."""
    is_cut: bool = False
    """Whether it stopped once it had failed, so that the surplus may be lower still."""

    @property
    def lacks(self) -> np.ndarray:
        """What each margin lacks at its lowest: a row for the first steps, and one for all."""
        rows = self.clearances
        lowest = [list(map(min, zip(*part, strict=True))) for part in (rows[: 2 * SOON], rows)]
        return np.minimum(lowest, 0.0)

    @property
    def margin(self) -> int:
        """Which one that is."""
        return int(np.argmin(self.clearances[self.step]))


def roll(
    scenario: Scenario,
    backup: SimulatedBackup,
    u: np.ndarray,
    room: Room,
    most: int = MOST,
    bar: float = -np.inf,
    horizon: int | None = None,
) -> Path:
    """An input, and then the backup. The surplus is NaN if that takes more than `most` steps.

    It stops where it turns back from below the `bar`. It goes on past the end of an episode,
    since the plant's may not end there.
    """
    simulator, (amounts, weights) = scenario.simulator, room
    ending = open_ended(backup, 1, horizon)
    seen, lowest, when, lack = list[list[float]](), HUGE, 0, 0.0
    longest, discount, bottom = ending.most, _discount(backup), room.bottom
    simulator.load(scenario.origin)
    for step in range(most):
        margins = simulator.step(simulator.fit(backup.policy(simulator)) if step else u)[0]
        seen.append([(m - a) * w for m, a, w in zip(margins, amounts, weights, strict=True)])
        counted = least = min(seen[-1])
        if least < 0:
            counted = max(least, bottom) * discount**step
            # One that is given up stays there, so that the later it fails, the better.
            lack += counted if least > bottom else counted * (longest - step)
        if counted < lowest:
            lowest, when = counted, step
        if lowest < bar and when < step:
            return Path(scenario, backup, u, seen, lowest + lack / longest, when, is_cut=True)
        if not bottom < least < np.inf or (
            ending(simulator, seen) and not _is_early(backup, seen, longest)
        ):
            return Path(scenario, backup, u, seen, lowest + lack / longest, when)
    return Path(scenario, backup, u, seen, np.nan)


def _is_early(backup: SimulatedBackup, seen: list[list[float]], longest: int) -> bool:
    """A critic is confident before a margin bottoms out, and the room would have to cover that."""
    return backup.learned is not None and len(seen) < longest and last_danger(seen[-2:]) > 0


def looks_far(backup: SimulatedBackup) -> bool:
    """A learned one's horizon is short, and its rollouts are not."""
    return backup.horizon > SOON or backup.learned is not None


def _discount(backup: SimulatedBackup) -> float:
    return 1.0 if looks_far(backup) else DISCOUNT


def last_danger(clearances: ArrayLike) -> int:
    """The last step in which a margin falls while it is near the room."""
    rows = np.asarray(clearances)
    is_closing_in = ((rows[1:] < NEAR) & (rows[1:] < rows[:-1] - CREEP)).any(axis=1)
    return int(np.flatnonzero(is_closing_in).max(initial=-1)) + 1


def slope(path: Path, room: Room) -> np.ndarray:
    """That of the surplus in the first input, by finite differences where it is decided."""
    simulator, step, number = path.scenario.simulator, path.step, path.margin
    result = np.zeros(len(path.u))
    for i, nudged in enumerate(slopes.nudges(simulator, path.u)):
        if moved := float(nudged[i] - path.u[i]):
            simulator.load(path.scenario.origin)
            margins, steps = simulator.step(nudged)[0], simulator.rollout(path.backup.policy)
            for _ in range(step):
                margins = next(steps)[0]
            after = (margins[number] - room.amounts[number]) * room.weights[number]
            result[i] = (after - path.clearances[step][number]) / moved
    return result * _discount(path.backup) ** (step * (path.surplus < 0))
