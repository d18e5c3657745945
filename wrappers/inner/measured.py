"""The plant of a filter with a model: its state is read off it, or off its observation."""

import copy
from collections.abc import Sequence

import numpy as np

from ubf_gym.certifiers.certifier import Certifier
from ubf_gym.runtime.program import Row
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.alarms import Flags
from ubf_gym.wrappers.inner.monitor import Monitor
from ubf_gym.wrappers.inner.plant import Plant, Reading
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.sensors import Sensors
from ubf_gym.wrappers.inner.watch import TaskWatch
from ubf_gym.wrappers.loop import Episode


class MeasuredPlant(Plant):
    """One environment or many.

    Args:
        sensors: They read the environment.
        certifier: That of its filter.
        monitor: A user's specification. While a barrier holds it unchanged, the loop has it
            compiled in, and this only watches for a change. A built-in task judges itself.

    Attributes:
        watch: On a built-in task, unless nothing needs reading or checking.
        own_clock: An attribute of the environment that looked like a clock which nothing reads.
    """

    def __init__(
        self, sensors: Sensors, certifier: Certifier, monitor: Monitor | None = None
    ) -> None:
        super().__init__(stack := sensors.stack)
        self.sensors, self._certifier, self._monitor = sensors, certifier, monitor
        self.judges, self.follows_params = not sensors.is_blind, "params" in sensors.given
        self.has_clock = stack.task is not None or "time" in sensors.given
        self.stands_in = monitor is not None and not certifier.has_barrier
        self.own_clock: str | None = None
        self._observation: Observation = None
        self.latest, self.watch = Reading(), None
        if stack.task is not None and (self.judges or stack.suspects):
            dt = certifier.actuator.dt if certifier.protects else None
            self.watch = TaskWatch(stack, stack.task, dt, self.alarms)
        if not certifier.protects:
            self.alarms.spent = alarms.VIOLATION | alarms.OFF_CLOCK * ("time" not in sensors.given)

    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        if self.sensors.given:
            # The agent may change the observation that it is handed, before the next reading.
            is_array = isinstance(observation, np.ndarray)
            self._observation = observation.copy() if is_array else copy.deepcopy(observation)
        self.latest = self.sensors.read(observation, self.watch.look() if self.watch else None)
        return self.latest

    def read_again(self) -> tuple[Reading, Flags] | None:
        watch = self.watch
        touched = watch is not None and watch.touched()
        if not (touched or self.sensors.given):
            return None
        self.latest = self.sensors.read(self._observation, watch.look() if watch else None)
        return self.latest, watch.restarted() if watch and touched else False

    def begin(self, episode: Episode, rows: Sequence[Row]) -> None:
        uses_time = self._certifier.reads_time
        if (monitor := self._monitor) is not None:
            before, self.stale = self.stale, self._certifier.changed()
            if self.stale and self.stale != before:
                alarms.warn(alarms.stale(self.stale))
            if self.stands_in or self.stale:
                z = self._judged(self.latest, episode.point.u, episode.point.t)
                uses_time |= monitor.catch_up(z).t and self.stands_in
            if self.stands_in:
                index = ... if self.stack.rows is None else rows
                episode.report.barrier[index] = monitor.margin(z)[index]  # type: ignore[index]
        if uses_time and not self.has_clock and self.own_clock is None:
            self.own_clock = self.stack.own_clock(rows)

    def judge(
        self, reading: Reading, info: Info, episode: Episode, ended: Flags, idle: Flags
    ) -> Flags:
        costly = super().judge(reading, info, episode, ended, idle)
        if self.own_clock is not None:
            self.alarms.say(alarms.own_clock(self.own_clock))
        if self.stack.suspects and self.watch and reading.gauges:
            costly |= self.watch.verify(reading.gauges, episode, ended, idle)
        if self._monitor is not None and (self.stands_in or self.stale):
            acting = episode.outcome.forecast.predicted.u
            margin = self._monitor.margin(self._judged(reading, acting, episode.point.t))
            costly |= margin < 0
            if self.stands_in:
                episode.outcome.result.barrier[...] = margin
        return costly

    def _judged(self, reading: Reading, u: np.ndarray, t: np.ndarray) -> Point:
        """A reading as a point for the monitor, with parameters in each row."""
        return Point.at(reading.state, u, t, self.sensors.checked("params", reading.params))

    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        suspects, observed = self.stack.suspects, self.sensors.observed
        return alarms.off_model(error, allowance, suspects, after_end=after_end, observed=observed)
