"""The plant of a filter with a model: its state is read off it, or off its observation."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.certifiers.certifier import Certifier
from ubf_gym.runtime.program import Row
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.alarms import Flags
from ubf_gym.wrappers.inner.monitor import Monitor
from ubf_gym.wrappers.inner.plant import Plant, Reading, Step
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.sensors import Sensors
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.inner.watch import TaskWatch


class MeasuredPlant(Plant):
    """One environment or many.

    Args:
        stack: The environment.
        sensors: None if nothing needs reading.
        certifier: That of its filter.
        monitor: A user's specification. While a barrier holds it unchanged, the loop has it
            compiled in, and this only watches for a change. A built-in task judges itself.

    Attributes:
        own_clock: An attribute of the environment that looked like a clock which nothing reads.
    """

    def __init__(
        self,
        stack: Stack,
        sensors: Sensors | None,
        certifier: Certifier,
        monitor: Monitor | None = None,
    ) -> None:
        super().__init__(stack)
        self.sensors, self._certifier, self._monitor = sensors, certifier, monitor
        self._given = set(sensors.given) if sensors else set()
        self.judges, self.follows_params = sensors is not None, "params" in self._given
        self.has_clock = stack.task is not None or "time" in self._given
        self.stands_in = monitor is not None and not certifier.has_barrier
        self.own_clock: str | None = None
        self.latest, self.watch = Reading(), None
        if stack.task is not None and (sensors or stack.suspects):
            self.watch = TaskWatch(
                stack, stack.task, certifier.actuator.dt if certifier.protects else None
            )
        if not certifier.protects:
            self.alarms.spent = alarms.VIOLATION | (
                0 if "time" in self._given else alarms.OFF_CLOCK
            )

    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        gauges = self.watch.look() if self.watch else None
        self.latest = (
            self.sensors.read(observation, gauges) if self.sensors else Reading(gauges=gauges)
        )
        return self.latest

    def read_again(self) -> tuple[Reading, Flags] | None:
        watch = self.watch
        touched = watch is not None and watch.touched()
        if not (touched or self._given):
            return None
        gauges = watch.look() if watch else None
        self.latest = self.sensors.read_again(gauges) if self.sensors else Reading()
        return self.latest, watch.restarted(gauges) if watch and gauges and touched else False

    def begin(self, z: Point, rows: Sequence[Row]) -> np.ndarray | None:
        monitor, uses_time = self._monitor, self._certifier.reads_time
        if monitor is not None:
            before, self.stale = self.stale, self._certifier.changed()
            if self.stale and self.stale != before:
                self.alarms.repeat(alarms.stale(self.stale))
        if monitor is not None and (self.stands_in or self.stale):
            monitor.catch_up(z := self._judged(self.latest, z.u, z.t))
            uses_time |= self.stands_in and monitor.uses_time(z)
        if uses_time and not self.has_clock and self.own_clock is None:
            self.own_clock = self.stack.own_clock(rows)
        return monitor.margin(z) if monitor and self.stands_in else None

    def judge(
        self, reading: Reading, info: Info, z: Point, step: Step
    ) -> tuple[Flags, np.ndarray | None]:
        costly, margin = super().judge(reading, info, z, step)
        if self.own_clock is not None:
            self.alarms.warn(alarms.OWN_CLOCK, alarms.own_clock(self.own_clock))
        if self.stack.suspects and self.watch and reading.gauges:
            costly |= self.watch.verify(reading.gauges, step, self.alarms)
        if self._monitor is not None and (self.stands_in or self.stale):
            margin = self._monitor.margin(self._judged(reading, step.acting, z.t))
            costly |= margin < 0
        return costly, margin if self.stands_in else None

    def _judged(self, reading: Reading, u: np.ndarray, t: np.ndarray) -> Point:
        """A reading as a point for the monitor, with parameters in each row."""
        assert self.sensors
        return Point.at(reading.x, u, t, self.sensors.checked("params", reading.params))

    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        observed = self.sensors is not None and self.sensors.observed
        return alarms.off_model(
            error, allowance, self.stack.suspects, after_end=after_end, observed=observed
        )
