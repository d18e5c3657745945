"""The running state of a control, shared by the single and the vector wrappers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.envs.world import Gauges
from ubf_gym.filters import memory
from ubf_gym.model import Point
from ubf_gym.program import Table
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.control import Control
from ubf_gym.wrappers.info import Reporter
from ubf_gym.wrappers.protocol import Info
from ubf_gym.wrappers.referee import Referee
from ubf_gym.wrappers.rewards import Penalties
from ubf_gym.wrappers.sensors import Reading, Sensors
from ubf_gym.wrappers.spaces import Observer
from ubf_gym.wrappers.stack import Stack
from ubf_gym.wrappers.watch import TaskWatch

RESET_ATTEMPTS = 100


class UncertifiedStart(ValueError):
    """An episode would begin where the filter cannot promise safety."""


class Loop:
    """One environment or many under a control.

    `sensors` is None if nothing needs reading. `referee` judges for a control that does not.
    """

    def __init__(
        self,
        control: Control,
        stack: Stack,
        sensors: Sensors | None,
        inputs: spaces.Box,
        observer: Observer | None,
        initial_input: np.ndarray,
        penalties: Penalties,
        status_codes: bool,
        referee: Referee | None,
    ) -> None:
        self.control, self.stack, self.sensors, self.observer = control, stack, sensors, observer
        self.table, self.penalties = Table(control.decision, stack.rows), penalties
        self.action_space = (
            inputs if control.takes_input else spaces.Box(-1, 1, inputs.shape, np.float32)
        )
        self._initial_input, self._dtype, self._referee = initial_input, inputs.dtype, referee
        has_barrier = control.has_barrier or referee is not None
        self._reporter = Reporter(stack.rows, status_codes, has_barrier)
        self._given = set(sensors.given) if sensors else set()
        self.has_clock = stack.task is not None or "time" in self._given
        self.own_clock: str | None = None
        """An attribute of the environment that looked like a clock which nothing reads."""
        self.reading: Reading | None = None
        filters = control.referee is not None
        needless = alarms.VIOLATION | (0 if "time" in self._given else alarms.OFF_CLOCK)
        self.alarms = alarms.Alarms(0 if filters else needless)
        self.watch = None
        if stack.task is not None and (sensors or stack.suspects):
            self.watch = TaskWatch(stack, stack.task, control.actuator.dt if filters else None)

    # Reading the environment

    def look(self) -> Gauges | None:
        return None if self.watch is None else self.watch.look()

    def read(self, observation: Any, gauges: Gauges | None) -> Reading | None:
        return None if self.sensors is None else self.sensors.read(observation, gauges)

    def sense(self, reading: Reading | None, anew: bool = True) -> None:
        """Take a reading in. Unless `anew`, parameters that only a reset changes are skipped."""
        if reading is None:
            return
        table, self.reading = self.table, reading
        if reading.t is not None:
            table.t[...] = reading.t
        if self.control.state_dim:
            table.x[...] = reading.x
            if anew or "params" in self._given:
                memory.set_params(table, reading.params)

    def refresh(self) -> np.ndarray | None:
        """Read again, before a decision. Returns where a task was reset behind the wrapper."""
        watch, sensors = self.watch, self.sensors
        touched = watch is not None and watch.touched()
        if not (touched or self._given):
            return None
        gauges = self.look()
        if sensors is not None:
            self.sense(sensors.read_again(gauges), touched)
        return watch.restarted(gauges) if watch and gauges and touched else None

    # Beginning an episode

    def begin(self, rows: Sequence[Any]) -> list[Any]:
        """Start episodes in rows whose state has been sensed. Returns those that are refused."""
        table, index = self.table, rows if self.table.t.ndim else ...
        table.u[index] = self._initial_input
        for field in (table.decision, table.report, table.totals):
            field[index] = 0.0
        if not self.has_clock:
            table.t[index] = 0.0
            self._seek_own_clock(rows)
        table.run(self.control.admission, rows)
        if self._referee is not None:
            table.decision[index, 1] = self._referee.margin(self._judged(table.u))[index]
        return [row for row in rows if not table.known[row]]

    def _seek_own_clock(self, rows: Sequence[Any]) -> None:
        referee = self._referee
        uses_time = referee.uses_time(self._judged(self.table.u)) if referee else False
        if self.own_clock is None and (uses_time or self.control.uses_time):
            self.own_clock = self.stack.own_clock(rows)
        if self.own_clock is not None:
            self.alarms.warn(alarms.OWN_CLOCK, alarms.own_clock(self.own_clock))

    def refusal(self, row: Any) -> UncertifiedStart:
        """The error for a row that was not admitted."""
        z = self.point(row)
        return UncertifiedStart(
            f"The start{_of(row)}, x = {z.x}, is not certified safe. {self.control.explain(z)}"
        )

    def point(self, row: Any = ...) -> Point:
        return Point(*(getattr(self.table, part)[row].copy() for part in Point._fields))

    # A step

    def decide(self, action: Any) -> np.ndarray:
        """The input to apply, in the environment's dtype."""
        table = self.table
        table.action[...] = validation.array("The action", action, table.u.shape)
        self.control.decide(table)
        return table.next_u.astype(self._dtype)

    def close_step(
        self, reading: Reading | None, gauges: Gauges | None, costly: Any, ended: Any, idle: Any
    ) -> None:
        """Book the step. `costly` is the environment's own verdict; `idle` rows took no step."""
        table = self.table
        if reading is None or reading.t is None:
            table.t[...] = table.due
        self.sense(reading, anew=False)
        if self.stack.suspects and self.watch and gauges:
            costly |= self.watch.verify(gauges, table.next_u, table.u, ended, idle, self.alarms)
        if self._referee is not None:
            table.decision[..., 1] = self._referee.margin(self._judged(table.next_u))
            costly |= table.decision[..., 1] < 0
        table.cost[...] = costly
        table.run(self.control.audit)

    def _judged(self, u: np.ndarray) -> Point:
        """The latest reading as a point for the referee, with parameters in each row."""
        assert self.sensors and self.reading
        params = self.sensors.checked("params", self.reading.params)
        return Point(self.reading.x, u, self.table.t, params)

    def sound_alarms(self, ended: Any, after_end: Any) -> None:
        """Warn of what the step just closed shows for the first time."""
        table, dt = self.table, self.control.actuator.dt
        trouble = table.report[..., 3].astype(int) & ~self.alarms.spent
        if not trouble.any():
            return
        # An action repeat stops early at an episode's end, short of what was predicted.
        cut_short = ended & (table.t < table.due - alarms.CLOCK_TOLERANCE * dt)
        trouble = np.where(cut_short, trouble & ~(alarms.OFF_MODEL | alarms.OFF_CLOCK), trouble)
        for topic in (alarms.UNCERTIFIED, alarms.OFF_CLOCK, alarms.OFF_MODEL, alarms.VIOLATION):
            if rows := np.flatnonzero(trouble & topic).tolist():
                row = rows[0] if trouble.ndim else ...
                self.alarms.warn(topic, self._message(topic, row, bool(np.array(after_end)[row])))

    def _message(self, topic: int, row: Any, after_end: bool) -> str:
        table, control = self.table, self.control
        if topic == alarms.OFF_CLOCK:
            dt = control.actuator.dt
            return alarms.off_clock(float(table.t[row] - table.due[row]) + dt, dt)
        if topic == alarms.OFF_MODEL and self.sensors is not None:
            return alarms.off_model(
                table.x[row] - table.next_x[row],
                table.allowance[row],
                self.stack.suspects,
                after_end=after_end,
                observed=self.sensors.observed,
            )
        if topic == alarms.VIOLATION and control.referee is not None:
            return alarms.violation(control.referee.culprits(self.point(row)), _of(row, "in"))
        return control.advice

    # What the agent is shown

    def observation(self, inner: Any) -> Any:
        return inner if self.observer is None else self.observer(inner, self.table.u)

    def info(self, inner: Info) -> Info:
        """The wrapper's entries, for the latest step or reset."""
        table, entries = self.table, self._reporter.entries
        decision, report, totals = table.decision, table.report, table.totals
        if decision.ndim == 1:
            return entries(
                inner, table.u.copy(), decision.tolist(), report.tolist(), totals.tolist()
            )
        return entries(inner, table.u.copy(), decision.T.copy(), report.T.copy(), totals.T.copy())


def _of(row: Any, word: str = "of") -> str:
    return "" if row is ... else f" {word} environment {row}"
