"""Run a guard on real environments: read them into its memory, and warn of what it finds."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ubf_gym.envs.env import TaskEnv
from ubf_gym.envs.world import Gauges
from ubf_gym.runtime.program import Row, Table
from ubf_gym.systems.point import Field, Point
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.driver import Driver, Interface, UncertifiedStart
from ubf_gym.wrappers.guard import Guard
from ubf_gym.wrappers.info import is_costly
from ubf_gym.wrappers.inner.protocol import Info
from ubf_gym.wrappers.inner.sensors import Reading, Sensors
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.inner.watch import Flags, TaskWatch
from ubf_gym.wrappers.referee import Referee


class GuardDriver(Driver):
    """One environment or many under a guard: what the single and the vector wrapper share.

    `sensors` is None if nothing needs reading. The `referee` judges for a guard that does not,
    and for one whose specification has changed under it.
    """

    def __init__(
        self,
        guard: Guard,
        stack: Stack,
        sensors: Sensors | None,
        interface: Interface,
        referee: Referee | None = None,
    ) -> None:
        self.guard, self.sensors, self._referee = guard, sensors, referee
        self.table, filter = Table(guard.example, stack.rows), guard.filter
        self._batch = () if stack.rows is None else (stack.rows,)
        self._refereed = referee is not None and not guard.judges
        super().__init__(stack, interface, filter.has_barrier or self._refereed)
        self.judges = sensors is not None
        self._given = sensors.names if sensors else set()
        self.has_clock = stack.task is not None or "time" in self._given
        self.own_clock: str | None = None
        """An attribute of the environment that looked like a clock which nothing reads."""
        self.stale: list[str] = []
        """The filter's functions that had changed at the latest reset."""
        self._is_doubted = self._has_ended = False
        self.reading: Reading | None = None
        needless = alarms.VIOLATION | (0 if "time" in self._given else alarms.OFF_CLOCK)
        self.alarms = alarms.Alarms(0 if filter.protects else needless)
        self.watch = None
        if stack.task is not None and (sensors or stack.suspects):
            self.watch = TaskWatch(
                stack, stack.task, filter.actuator.dt if filter.protects else None
            )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_report"}

    @property
    def promise(self) -> str:
        own = self.guard.filter.guarantee
        return "none" if self.stale else "horizon" if self._is_doubted else own

    @property
    def grounds(self) -> str:
        return self.guard.filter.evidence

    @property
    def backend(self) -> str:
        return self.guard.deciding.backend

    @property
    def input(self) -> np.ndarray:
        return self.table.view.point.u.copy()

    @property
    def report(self) -> Any:
        return self._report.T.copy() if self._batch else self._report.tolist()

    @cached_property
    def _report(self) -> np.ndarray:
        return self.table.block(lambda episode: episode.report)

    # A single environment

    def start(self, observation: Any, info: Info) -> bool:
        self.sense(self.read(observation, self.look(), info))
        self._has_ended = False
        return not self.begin([...])

    def catch_up(self) -> bool:
        if not self.refresh():
            return True
        self._has_ended = False
        return not self.begin([...])

    def observe(self, observation: Any, info: Info, ended: bool) -> None:
        after_end, self._has_ended = self._has_ended, ended
        gauges, cost = self.look(), info.get("cost", 0.0)
        costly = cost > 0 if type(cost) is float else is_costly(cost)
        self.close_step(self.read(observation, gauges, info), gauges, costly, ended, False)
        if int(self.table.view.trouble) & ~self.alarms.spent:
            self.sound_alarms(ended, after_end)

    # Reading the environment

    def look(self) -> Gauges | None:
        return None if self.watch is None else self.watch.look()

    def read(self, observation: Any, gauges: Gauges | None, info: Info) -> Reading | None:
        return None if self.sensors is None else self.sensors.read(observation, gauges, info)

    def sense(self, reading: Reading | None, anew: bool = True) -> None:
        """Take a reading in. Unless `anew`, parameters that only a reset changes are skipped."""
        if reading is None:
            return
        z, self.reading = self.table.view.point, reading
        if reading.t is not None:
            z.t[...] = reading.t
        if z.x.size:
            z.x[...] = reading.x
            if anew or "params" in self._given:
                z.params[...] = reading.params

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

    def point(self, row: Row = ...) -> Point:
        x, u, t, params, _ = (part[row].copy() for part in self.table.view.point)
        return Point.at(x, u, t, params)

    # Beginning an episode

    def begin(self, rows: Sequence[Any]) -> list[Any]:
        """Start episodes in rows whose state has been sensed. Returns those that are refused."""
        episode, index = self.table.view, rows if self._batch else ...
        episode.point.u[index] = self.interface.initial_input
        if not self.has_clock:
            episode.point.t[index] = 0.0
        self.table.run(self.guard.beginning, rows)
        if self.guard.judges:
            self._notice_changes()
        if self._referee is not None and (self._refereed or self.stale):
            self._referee.catch_up(z := self._judged(episode.point.u))
            if self._refereed:
                episode.report.barrier[index] = self._referee.margin(z)[index]
        if not self.has_clock:
            self._seek_own_clock(rows)
        return [row for row in rows if not episode.admitted[row]]

    def _notice_changes(self) -> None:
        before, self.stale = self.stale, self.guard.filter.changed()
        if self.stale and self.stale != before:
            self.alarms.repeat(alarms.stale(self.stale))

    def _seek_own_clock(self, rows: Sequence[Any]) -> None:
        uses_time = self.guard.filter.reads_time
        if self._refereed and self._referee is not None:
            uses_time = self._referee.uses_time(self._judged(self.table.view.point.u))
        if self.own_clock is None and uses_time:
            self.own_clock = self.stack.own_clock(rows)

    def refusal(self, row: Row = ...) -> UncertifiedStart:
        z, filter = self.point(row), self.guard.filter
        return UncertifiedStart(
            f"The start{_of(row)}{filter.describe(z)} is not certified safe. {filter.explain(z)}"
        )

    # A step

    def decide(self, action: Numbers) -> Any:
        episode = self.table.view
        if self.own_clock is not None:
            self.alarms.warn(alarms.OWN_CLOCK, alarms.own_clock(self.own_clock))
        episode.action[...] = self.inputs.vector(action, self._batch)
        self.table.run(self.guard.deciding)
        if isinstance(task := self.stack.base, TaskEnv) and task.render_mode:
            limit = self.guard.filter.actuator.rate_limit
            task.show_actions(episode.proposed / limit, episode.outcome.result.rate / limit)
        return self.inputs.action(episode.outcome.u)

    def masks(self) -> np.ndarray:
        self.table.run(self.guard.masking)
        masks = self.table.view.masks > 0
        return masks | ~masks.any(axis=-1, keepdims=True)

    def close_step(
        self,
        reading: Reading | None,
        gauges: Gauges | None,
        costly: Field,
        ended: Flags,
        idle: Flags,
    ) -> None:
        """Book the step. `costly` is the environment's own verdict; `idle` rows took no step."""
        episode = self.table.view
        z, outcome = episode.point, episode.outcome
        if reading is None or reading.t is None:
            z.t[...] = outcome.predicted.t
        self.sense(reading, anew=False)
        if self.stack.suspects and self.watch and gauges:
            costly |= self.watch.verify(gauges, outcome.u, z.u, ended, idle, self.alarms)
        if self._referee is not None and (self._refereed or self.stale):
            margin = self._referee.margin(self._judged(outcome.predicted.u))
            costly |= margin < 0
            if self._refereed:
                outcome.result.barrier[...] = margin
        episode.costly[...] = costly
        self.table.run(self.guard.auditing)

    def _judged(self, u: np.ndarray) -> Point:
        """The latest reading as a point for the referee, with parameters in each row."""
        assert self.sensors
        assert self.reading
        params = self.sensors.checked("params", self.reading.params)
        return Point.at(self.reading.x, u, self.table.view.point.t, params)

    def sound_alarms(self, ended: Flags, after_end: Flags) -> None:
        """Warn of what the step just closed shows for the first time."""
        episode, dt = self.table.view, self.guard.filter.actuator.dt
        trouble = episode.trouble.astype(int) & ~self.alarms.spent
        if not trouble.any():
            return
        # An action repeat stops early at an episode's end, short of what was predicted.
        early = episode.point.t < episode.outcome.predicted.t - alarms.CLOCK_TOLERANCE * dt
        trouble = np.where(ended & early, trouble & ~(alarms.OFF_MODEL | alarms.OFF_CLOCK), trouble)
        for topic in alarms.OF_A_STEP:
            if rows := np.flatnonzero(trouble & topic).tolist():
                row = rows[0] if self._batch else ...
                self.is_refuted |= topic not in (alarms.AMBIGUOUS_ANGLE, alarms.REFUTED)
                self._is_doubted |= topic == alarms.REFUTED
                self.alarms.warn(topic, self._message(topic, row, bool(np.array(after_end)[row])))

    def _message(self, topic: int, row: Row, after_end: bool) -> str:
        episode, filter = self.table.read(row), self.guard.filter
        z, outcome, dt = episode.point, episode.outcome, filter.actuator.dt
        if topic == alarms.OFF_CLOCK:
            return alarms.off_clock(float(z.t - outcome.predicted.t) + dt, dt)
        if topic == alarms.OFF_MODEL and self.sensors is not None:
            return self.sensors.surprise(episode.error, outcome.allowance, after_end)
        if topic == alarms.REFUTED:
            return alarms.RAN_OUT
        if topic == alarms.VIOLATION:
            names = filter.culprits(Point.at(z.x, outcome.predicted.u, z.t, z.params))
            return alarms.violation(
                names or "the changed specification" * bool(self.stale), _of(row, "in")
            )
        return alarms.WRAPPED_ANGLE if topic == alarms.AMBIGUOUS_ANGLE else filter.advice


def _of(row: Row, word: str = "of") -> str:
    return "" if row is ... else f" {word} environment {row}"
