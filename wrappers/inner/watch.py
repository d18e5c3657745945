"""Follow a built-in task, to notice what happens to it that the filter did not ask for."""

import numpy as np

from ubf_gym.envs.simulation import Counts
from ubf_gym.envs.tasks import Task
from ubf_gym.envs.world import Gauges
from ubf_gym.wrappers.alarms import CLOCK_TOLERANCE, Alarms, Flags
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import Episode


class TaskWatch:
    """Reads a task's gauges: one task's, a native batch's, or those of separate copies.

    Args:
        stack: The task and its wrappers.
        task: Its definition.
        dt: The seconds that a filter's step must take, or None if there is no filter to mislead.
        alarms: The wrapper's.
    """

    def __init__(self, stack: Stack, task: Task, dt: float | None, alarms: Alarms) -> None:
        self._base, self._has_copies, self._suspects = stack.base, stack.has_copies, stack.suspects
        self._task_dt, self._dt, self._alarms = task.dt, dt, alarms
        self._counts = self._earlier = b""
        steps = (dt or task.dt) / task.dt
        self._usual = np.tile([steps, 0.0, 0.0, 0.0], stack.rows or 1).round(6).tobytes()

    def look(self) -> Gauges:
        """The gauges now. Changes are counted from one look to the next."""
        gauges = self._stacked("gauges") if self._has_copies else self._base.gauges
        self._earlier, self._counts = self._counts, gauges.counts.tobytes()
        return gauges

    def before_reset(self, rows: np.ndarray) -> Gauges:
        """A look, with the gauges that ended an episode in rows that have been reset since."""
        gauges = self.look()
        for now, final in zip(gauges, self._stacked("final_gauges"), strict=True):
            now[rows] = final[rows]
        return gauges

    def _stacked(self, name: str) -> Gauges:
        return Gauges(*map(np.array, zip(*self._base.get_attr(name), strict=True)))

    def touched(self) -> bool:
        """Whether the task has been stepped, reset or moved since the last look."""
        if self._has_copies:
            counts = [gauges.counts.tobytes() for gauges in self._base.get_attr("gauges")]
            return b"".join(counts) != self._counts
        return self._base.gauges.counts.tobytes() != self._counts

    def restarted(self) -> np.ndarray:
        """Where the task was reset between the last two looks."""
        changes = np.frombuffer(self._counts) - np.frombuffer(self._earlier)
        return Counts(*changes.reshape(-1, len(Counts._fields)).T).resets > 0

    def verify(self, gauges: Gauges, episode: Episode, ended: Flags, idle: Flags) -> Flags:
        """Check a step that went through unknown wrappers. Returns where any part violated."""
        sent, previous = episode.outcome.forecast.u, episode.point.u
        changes = gauges.counts - np.ndarray(gauges.counts.shape, float, self._earlier)
        if changes.tobytes() == self._usual and gauges.received.tobytes() == sent.tobytes():
            return False
        steps, violations, resets, _ = Counts(*changes.T)
        if self._dt is not None:
            stepped = np.logical_not(idle)
            self._check_clock(steps * self._task_dt, self._dt, resets > 0, ended, stepped)
            altered = stepped & ~_alike(gauges.received, sent)
            is_first = gauges.t < 1.5 * self._dt
            self._check_input(altered, _alike(gauges.received, previous) & ~is_first)
        return violations > 0

    def _check_clock(
        self, elapsed: np.ndarray, dt: float, reset: np.ndarray, ended: Flags, stepped: np.ndarray
    ) -> None:
        if (reset & stepped).any():
            raise ValueError(
                f"The task was reset during a step, by one of: {self._suspects}. Apply that "
                "wrapper outside the filter, or use Gymnasium's Autoreset."
            )
        excess = elapsed / dt - 1
        # An action repeat stops early at an episode's end.
        short = (excess < -CLOCK_TOLERANCE) & np.logical_not(ended)
        if (wrong := stepped & (short | (excess > CLOCK_TOLERANCE))).any():
            raise ValueError(
                f"The task advanced by {np.extract(wrong, elapsed)[0]:g} s in a step that the "
                f"filter certified for {dt:g} s. Between them are: {self._suspects}. Apply an "
                "action repeat outside the filter, or pass a SafetyFilter whose dt matches it."
            )

    def _check_input(self, altered: np.ndarray, is_previous: np.ndarray) -> None:
        if (altered & is_previous).any():
            raise ValueError(
                "The task was given the previous input in place of the certified one, by one of: "
                f"{self._suspects}. Apply sticky or delayed actions outside the filter."
            )
        if altered.any():
            self._alarms.say(
                "The certified input was altered on its way to the task, by one of: "
                f"{self._suspects}. Safety is not guaranteed, unless disturbance= covers the "
                "change. Apply that wrapper outside the filter."
            )


def _alike(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Equal but for rounding to float32."""
    return (np.abs(one - other) <= 1e-6 * np.abs(other) + 1e-12).all(axis=-1)
