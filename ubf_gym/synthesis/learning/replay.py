"""All steps of practice, and the Bellman equations that they give."""

from typing import NamedTuple

import numpy as np

from ubf_gym.backups.learned import Units
from ubf_gym.synthesis.learning.practice import GOES_ON, TERMINATED, TRUNCATED

HOSTILE, BACKUP, SEEKER = range(3)
"""Who has chosen an input."""

SHARPNESS = 3.0
"""A margin of its usual size counts as tanh of this, or as a risk of 0.25%. With twice as much the
critic is blind to posture, and a walker falls many times as often."""


class Objective(NamedTuple):
    """What a critic estimates.

    Attributes:
        actor: Whose value it is.
        discount: γ.
        steps: A target follows the stored episode for up to so many steps, while that actor acts.
    """

    actor: int
    discount: float
    steps: int


SAFETY, REWARD = Objective(BACKUP, 0.995, 10), Objective(SEEKER, 0.99, 3)


class Equations(NamedTuple):
    """Q(x, u) = min(`cap`, `base` + `discount` · V(`after`)), a form that chaining steps keeps."""

    x: np.ndarray
    u: np.ndarray
    cap: np.ndarray
    base: np.ndarray
    discount: np.ndarray
    after: np.ndarray


class Replay(NamedTuple):
    """Each array has a row for each round of steps, and a column for each environment."""

    observation: np.ndarray
    u: np.ndarray
    actor: np.ndarray
    margins: np.ndarray
    reward: np.ndarray
    ending: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, int], observed: int, inputs: int, margins: int) -> "Replay":
        def of(*size: int, dtype: type = np.float32) -> np.ndarray:
            return np.zeros((*shape, *size), dtype)

        actor, ending = of(dtype=np.int8), of(dtype=np.int8)
        return cls(of(observed), of(inputs), actor, of(margins), of(), ending)

    def first(self, rows: int) -> "Replay":
        return Replay(*(array[:rows] for array in self))

    @property
    def violates(self) -> np.ndarray:
        return self.margins.min(axis=-1) < 0


class Scales(NamedTuple):
    """The usual sizes of things, so that the user need not scale them."""

    units: Units
    margins: np.ndarray
    reward: np.ndarray

    @classmethod
    def of(cls, replay: Replay, units: Units) -> "Scales":
        """`units` gives those of the inputs."""
        seen, margins, rewards = (
            part[:: 1 + len(part) // 500].reshape(-1, *part.shape[2:]).astype(float)
            for part in (replay.observation, replay.margins, replay.reward)
        )
        # What is rarely other than constant has a small deviation, and would come out huge.
        spread = np.maximum(seen.std(axis=0), 0.05 * np.ptp(seen, axis=0))
        units = units._replace(center=seen.mean(axis=0), spread=np.where(spread > 0, spread, 1.0))
        usual = [x[(x > 0) & (x < np.inf)] for x in margins.T]
        sizes = np.array([np.quantile(x, 0.75) if x.size else 1.0 for x in usual])
        return cls(units, sizes, np.abs(rewards).mean() / (1 - REWARD.discount) + 1e-30)

    def safety(self, margins: np.ndarray) -> np.ndarray:
        """Each margin within (0, 1), or −1 if it is broken, however slightly."""
        return np.where(margins < 0, -1.0, np.tanh(SHARPNESS * margins / self.margins))


def sample(
    replay: Replay, scales: Scales, objective: Objective, count: int, random: np.random.Generator
) -> Equations:
    """With g the least of the next margins, safety is Q = min(g, (1 − γ)·g + γ·V)."""
    # Where a truncated step has led is not stored.
    rows, columns = random.integers(replay.first(-objective.steps).ending.shape, size=(count, 2)).T
    usable = np.resize(np.flatnonzero(replay.ending[rows, columns] != TRUNCATED), count)
    row, column = rows[usable], columns[usable]
    cap, base, discount = np.full(count, np.inf), np.zeros(count), np.ones(count)
    taken, goes_on = np.zeros(count, int), np.ones(count, bool)
    for now in row + np.arange(objective.steps)[:, None]:
        ending = replay.ending[now, column]
        factor = objective.discount * (ending != TERMINATED)
        if objective is SAFETY:
            g = scales.safety(replay.margins[now, column]).min(axis=-1)
            cap = np.where(goes_on, np.minimum(cap, base + discount * g), cap)
            gain = (1 - factor) * g
        else:
            gain = replay.reward[now, column] / scales.reward
        base += goes_on * discount * gain
        discount, taken = np.where(goes_on, discount * factor, discount), taken + goes_on
        goes_on &= (ending == GOES_ON) & (replay.ending[now + 1, column] != TRUNCATED)
        goes_on &= replay.actor[now + 1, column] == objective.actor
    x, after = (scales.units.observed(replay.observation[at, column]) for at in (row, row + taken))
    return Equations(x, replay.u[row, column], cap, base, discount, after)
