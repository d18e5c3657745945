"""What a search may spend. It is counted in steps, so the clock has no say unless time runs out."""

from ubf_gym.backups.found import Origin
from ubf_gym.runtime.deadline import Deadline, Overdue

STEPS_PER_NUMBER, FEWEST_STEPS, MOST_STEPS = 12_000, 48_000, 160_000
"""The default budget goes by the length of the state and the input, between these bounds."""
SMALLEST = 256
"""The least budget that has room for every stage."""
RUNS = 700
"""It grows within those bounds to make room for so many runs of the best policy."""
LONG_ROW = 400
"""Runs are kept, and worked on, so a state and margins with more numbers get fewer steps."""
OVERHEAD = 2e-5
"""The seconds that the search itself spends on a step."""
CLOSE = 0.8
"""A budget is halved until it takes at most this share of the time. A closer fit would be left to
the clock in the end, and then no `steps=` would give that result again."""
GRACE = 0.25
"""Once the search is this share of its time behind its steps, the clock ends each of its stages."""


def default_steps(origin: Origin) -> int:
    numbers = origin.state_size + len(origin.low)
    steps = min(max(STEPS_PER_NUMBER * numbers, FEWEST_STEPS), MOST_STEPS)
    return int(steps / max(1, (origin.state_size + origin.constraints) / LONG_ROW))


class Budget:
    """The steps that a search may take, and those that it has taken.

    Args:
        wanted: The steps.
        seconds: The rough time of one.
        deadline: When to stop at the latest.
        may_grow: Whether the search may ask for more.

    Attributes:
        is_hurried: The clock has ended a stage, so the result is a matter of luck.
    """

    task = "Finding a backup"

    def __init__(self, wanted: int, seconds: float, deadline: Deadline, may_grow: bool) -> None:
        self.spent, self.is_hurried, self._deadline = 0, False, deadline
        self._seconds, self._pace = max(deadline.left, 1e-9), seconds + OVERHEAD
        self.wanted, self.steps, self._may_grow = wanted, self._fitting(wanted), may_grow

    def _fitting(self, steps: int) -> int:
        while steps > SMALLEST and steps * self._pace > CLOSE * self._seconds:
            steps //= 2
        return steps

    def allow_for(self, run: float) -> None:
        """Grow, if runs of this length would leave too few of them."""
        wanted = int(min(RUNS * run, MOST_STEPS))
        if self._may_grow and self.steps == self.wanted < wanted:
            self.wanted, self.steps = wanted, max(self.steps, self._fitting(wanted))
            self.is_hurried |= self.steps < wanted

    def one_per(self, steps: int, least: int, most: int) -> int:
        """How many to take of something, at one for so many of the budget's steps."""
        return min(max(self.steps // steps, least), most)

    @property
    def is_cut(self) -> bool:
        return self.is_hurried or self.steps < self.wanted

    @property
    def used(self) -> float:
        """The share that is gone."""
        share, late = self.spent / self.steps, 1 - self._deadline.left / self._seconds
        if (by_clock := (late - GRACE) / (0.9 - GRACE)) > share:
            share, self.is_hurried = by_clock, True
        return share

    def spend(self, steps: int) -> None:
        self.spent += steps
        if (left := self._deadline.left) <= 0:
            self.is_hurried = True
            raise Overdue
        done = max(self.spent / self.steps, (1 - left / self._seconds - GRACE) / (1 - GRACE))
        self._deadline.report(self.task, done)
