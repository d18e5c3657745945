"""What a search may spend. It is counted in steps, so the clock has no say unless time runs out."""

from ubf_gym.runtime.deadline import Deadline, Overdue

STEPS_PER_NUMBER, FEWEST_STEPS, MOST_STEPS = 16_000, 48_000, 128_000
"""The default budget goes by the length of the state and the input, between these bounds."""
LONG_ROW = 400
"""Runs are kept, and worked on, so a state and margins with more numbers get fewer steps."""
OVERHEAD = 2e-5
"""The seconds that the search itself spends on a step."""
GRACE = 0.25
"""Once the search is this share of its time behind its steps, the clock ends each of its stages."""


def default_steps(state: int, inputs: int, margins: int) -> int:
    steps = min(max(STEPS_PER_NUMBER * (state + inputs), FEWEST_STEPS), MOST_STEPS)
    return int(steps / max(1, (state + margins) / LONG_ROW))


class Budget:
    """Args:
        wanted: The steps.
        seconds: The rough time of one. If they would take far too long, they are halved until they
            fit, so that a short search still goes through every stage.
        deadline: When to stop at the latest.

    Attributes:
        is_hurried: The clock has ended a stage, so the result is a matter of luck.
    """

    def __init__(self, wanted: int, seconds: float, deadline: Deadline) -> None:
        self.wanted = self.steps = wanted
        self.spent, self.is_hurried, self._deadline = 0, False, deadline
        self._seconds = max(deadline.left, 1e-9)
        if wanted * (seconds + OVERHEAD) > 1.2 * self._seconds:
            while self.steps > 256 and self.steps * (seconds + OVERHEAD) > 0.7 * self._seconds:
                self.steps //= 2

    @property
    def is_cut(self) -> bool:
        return self.is_hurried or self.steps < self.wanted

    @property
    def used(self) -> float:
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
        self._deadline.report("Finding a backup", done)
