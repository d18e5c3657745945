"""The one object behind every wrapper: it begins episodes, decides steps, and observes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from ubf_gym.backups.backup import evidence_of, guarantee_of
from ubf_gym.envs.env import TaskEnv
from ubf_gym.runtime.program import Row
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import alarms, status
from ubf_gym.wrappers.alarms import Flags
from ubf_gym.wrappers.episodes import CompiledEpisodes, InterpretedEpisode
from ubf_gym.wrappers.info import Reporter
from ubf_gym.wrappers.inner.plant import Plant, Reading, Step
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.observer import Observer
from ubf_gym.wrappers.rewards import Penalties

RESET_ATTEMPTS = 100


class UncertifiedStart(ValueError):
    """An episode would begin where the filter cannot promise safety."""


class Interface(NamedTuple):
    """What an agent sends and is shown. It has an `observer` if its action is the rate."""

    actions: Actions
    initial_input: np.ndarray
    observer: Observer | None
    penalties: Penalties
    status_codes: bool


class Supervisor:
    """Runs a control loop on a plant, which is one environment or a batch.

    Attributes:
        is_refuted: The plant has shown that an assumption of the guarantee fails.
        surprise: What was said of the first step that was not as predicted, if any.
    """

    def __init__(
        self, episodes: CompiledEpisodes | InterpretedEpisode, plant: Plant, interface: Interface
    ) -> None:
        self.episodes, self.plant, self.interface = episodes, plant, interface
        self.certifier, self.stack, self.alarms = episodes.loop.certifier, plant.stack, plant.alarms
        self.actions, _, self.observer, self.penalties, codes = interface
        self.action_space = self.actions.space
        if self.observer is not None:
            self.action_space = spaces.Box(-1, 1, self.actions.space.shape, np.float32)
        self._batch = () if self.stack.rows is None else (self.stack.rows,)
        zero = np.zeros(self._batch) if self._batch else 0.0
        has_barrier = self.certifier.has_barrier or plant.stands_in
        self._reporter = Reporter(zero, status.as_code if codes else status.as_text, has_barrier)
        self.is_refuted = self._is_doubted = False
        self.surprise = ""
        self._announce()

    @property
    def guarantee(self) -> str:
        """What the backups promise, less what the plant has shown since."""
        promise = guarantee_of(self.certifier.backups)
        if self.is_refuted or self.plant.stale:
            return "none"
        return "horizon" if self._is_doubted and promise == "forever" else promise

    @property
    def evidence(self) -> str:
        return evidence_of(self.certifier.backups) if self.guarantee == "forever" else "none"

    def point(self, row: Row = ...) -> Point:
        x, u, t, params, _ = (part[row].copy() for part in self.episodes.view.point)
        return Point.at(x, u, t, params)

    def sense(self, reading: Reading, anew: bool = True) -> None:
        """Take a reading in. Unless `anew`, parameters that only a reset changes are skipped."""
        z = self.episodes.view.point
        if reading.t is not None:
            z.t[...] = reading.t
        if z.x.size:
            z.x[...] = reading.x
            if reading.params is not None and (anew or self.plant.follows_params):
                z.params[...] = reading.params

    # Beginning an episode

    def begin(self, rows: Sequence[Row]) -> list[Row]:
        """Start episodes in rows whose state has been sensed. Returns those that are refused."""
        z, index = self.episodes.view.point, rows if self._batch else ...
        z.u[index] = self.interface.initial_input
        if not self.plant.has_clock:
            z.t[index] = 0.0
        self.episodes.run("begin", rows)
        episode = self.episodes.view
        if (margins := self.plant.begin(z, rows)) is not None:
            episode.report.barrier[index] = margins[index]  # type: ignore[index]
        self._announce()
        return [row for row in rows if not np.asarray(episode.admitted)[row]]

    def refusal(self, row: Row = ...) -> UncertifiedStart:
        """The error for a start that is not certified."""
        z, plant = self.point(row), self.plant
        if names := self.certifier.culprits(z):
            reason = f"It violates {names}, or that constraint's margin. Start inside the safe set."
        else:
            reason = self.certifier.explain(z)
        return UncertifiedStart(
            f"The start{_of(row)}{plant.describe(z)} is not certified safe. {reason}"
        )

    def catch_up(self, rows: Flags = True) -> list[Row] | None:
        """Read again, and begin anew in those rows that were reset behind the wrapper.

        Returns those of them whose start is refused, or None if none was reset.
        """
        if (again := self.plant.read_again()) is None:
            return None
        self.sense(again[0])
        if again[1] is False or not (restarted := np.flatnonzero(again[1] & rows).tolist()):
            return None
        return self.begin(restarted if self._batch else [...])

    # A step

    def decide(self, action: Action) -> Action:
        """The input to apply, as the environment takes it."""
        episodes = self.episodes
        episodes.view.action[...] = self.actions.vector(action, self._batch)
        episodes.run("decide")
        outcome = episodes.view.outcome
        if isinstance(task := self.stack.base, TaskEnv) and task.render_mode:
            limit = self.certifier.actuator.rate_limit
            task.show_actions(episodes.view.proposed / limit, outcome.result.rate / limit)
        return self.actions.action(outcome.forecast.u)

    def masks(self) -> np.ndarray:
        """The discrete actions that would pass. Where none would, all: an agent must pick one."""
        self.episodes.run("mask")
        masks = self.episodes.view.masks > 0
        is_lost = ~masks.any(axis=-1, keepdims=True)
        return masks | (is_lost & self.certifier.allowed()) if is_lost.any() else masks

    def observe(self, reading: Reading, info: Info, ended: Flags, idle: Flags = False) -> None:
        """Book the step. Rows that are `idle` were reset, and took none."""
        episode = self.episodes.view
        z, (result, forecast, _) = episode.point, episode.outcome
        if reading.t is None:
            z.t[...] = forecast.predicted.t
        self.sense(reading, anew=False)
        step = Step(forecast.u, z.u, forecast.predicted.u, ended, idle)
        episode.costly[...], margins = self.plant.judge(reading, info, z, step)
        if margins is not None:
            result.barrier[...] = margins
        self.episodes.run("observe")

    def sound_alarms(self, ended: Flags, after_end: Flags) -> None:
        """Warn of what the step just observed shows for the first time."""
        episode, certifier = self.episodes.view, self.certifier
        if self._batch:
            trouble = episode.trouble.astype(int) & ~self.alarms.spent
        else:
            trouble = int(episode.trouble) | alarms.OFF_MODEL * (
                certifier.expects_the_end() and not ended
            )
            trouble &= ~self.alarms.spent
        if trouble.any() if self._batch else trouble:
            self._warn(trouble, ended, after_end)
        self._announce()

    def _warn(self, trouble: np.ndarray, ended: Flags, after_end: Flags) -> None:
        episode, certifier = self.episodes.view, self.certifier
        # An action repeat stops early at an episode's end, short of what was predicted.
        due = episode.outcome.forecast.predicted.t - alarms.CLOCK_TOLERANCE * certifier.actuator.dt
        early = ended & (episode.point.t < due)
        trouble = np.where(early, trouble & ~(alarms.OFF_MODEL | alarms.OFF_CLOCK), trouble)
        for topic in alarms.OF_A_STEP:
            if not (rows := np.flatnonzero(trouble & topic).tolist()):
                continue
            row = rows[0] if self._batch else ...
            if topic == alarms.OFF_MODEL and certifier.adapts(self.point(row), bool(np.any(ended))):
                continue
            self.is_refuted |= topic not in (alarms.AMBIGUOUS_ANGLE, alarms.REFUTED)
            self._is_doubted |= topic == alarms.REFUTED
            self.alarms.warn(topic, self._message(topic, row, bool(np.array(after_end)[row])))

    def _message(self, topic: int, row: Row, after_end: bool) -> str:
        episode, z, dt = self.episodes.view, self.point(row), self.certifier.actuator.dt
        predicted, allowance = episode.outcome.forecast[2:]
        if topic == alarms.OFF_CLOCK:
            return alarms.off_clock(float(z.t - predicted.t[row]) + dt, dt)
        if topic == alarms.OFF_MODEL:
            self.surprise = self.plant.surprise(
                episode.error[row], np.asarray(allowance)[row], after_end
            )
            return self.surprise
        if topic == alarms.VIOLATION:
            names = self.certifier.culprits(z._replace(u=predicted.u[row]))
            names = names or "the changed specification" * bool(self.plant.stale)
            return alarms.violation(names, _of(row, "in"))
        return {alarms.REFUTED: alarms.RAN_OUT, alarms.AMBIGUOUS_ANGLE: alarms.WRAPPED_ANGLE}.get(
            topic, self.certifier.advice
        )

    def _announce(self) -> None:
        for message in self.certifier.notices():
            self.alarms.say(message)

    # What the agent is shown

    def observation(self, inner: Observation) -> Observation:
        return inner if self.observer is None else self.observer(inner, self.episodes.view.point.u)

    def info(self, inner: Info) -> Info:
        """The wrapper's entries, for the latest step or reset."""
        return self._reporter.entries(
            inner, self.episodes.view.point.u.copy(), self.episodes.report()
        )


def _of(row: Row, word: str = "of") -> str:
    return "" if row is ... else f" {word} environment {row}"
