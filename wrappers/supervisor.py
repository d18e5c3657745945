"""The one object behind every wrapper: it begins episodes, decides steps, and observes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import error, spaces

from ubf_gym.backups.backup import GUARANTEES, evidence_of, guarantee_of
from ubf_gym.envs.env import TaskEnv
from ubf_gym.runtime.program import Row
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.point import Field, Point
from ubf_gym.wrappers import alarms, status
from ubf_gym.wrappers.alarms import Flags
from ubf_gym.wrappers.episodes import CompiledEpisodes, InterpretedEpisode
from ubf_gym.wrappers.info import Reporter
from ubf_gym.wrappers.inner.plant import Plant, Reading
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
        is_running: Whether every episode has begun, so that a step may be taken.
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
        self.is_running = self.is_refuted = self._is_doubted = False
        self._has_ended = np.zeros(self._batch, bool)
        self.surprise = ""
        self._announce()

    @property
    def guarantee(self) -> str:
        """What the backups promise, less what the plant has shown since."""
        certifier = self.certifier
        promise = min(guarantee_of(certifier.backups), certifier.ceiling, key=GUARANTEES.index)
        if promise == "learned":  # it has ruled nothing out
            return promise
        if self.is_refuted or self.plant.stale:
            return "none"
        return "horizon" if self._is_doubted and promise == "forever" else promise

    @property
    def evidence(self) -> str:
        evidence, guarantee = evidence_of(self.certifier.backups), self.guarantee
        is_lowered = guarantee == "none" or (guarantee == "horizon" and evidence != "learned")
        return "none" if is_lowered else evidence

    def point(self, row: Row = ...) -> Point:
        x, u, t, params, _ = (part[row].copy() for part in self.episodes.view.point)
        return Point.at(x, u, t, params)

    def sense(self, reading: Reading, anew: bool = True) -> None:
        """Take a reading in. Unless `anew`, parameters that only a reset changes are skipped."""
        z = self.episodes.view.point
        if reading.time is not None:
            z.t[...] = reading.time
        if z.x.size:
            z.x[...] = reading.state
            if reading.params is not None and (anew or self.plant.follows_params):
                z.params[...] = reading.params

    # Beginning an episode

    def begin(self, rows: Sequence[Row]) -> list[Row]:
        """Start episodes in rows whose state has been sensed. Returns those that are refused."""
        z, index = self.episodes.view.point, np.array(rows, int) if self._batch else ...
        self.is_running = self._has_ended[index] = False
        z.u[index] = self.interface.initial_input
        if not self.plant.has_clock:
            z.t[index] = 0.0
        self.episodes.run("begin", rows)
        episode = self.episodes.view
        self.plant.begin(episode, rows)
        self._announce()
        refused = [row for row in rows if not np.asarray(episode.admitted)[row]]
        self.is_running = not refused
        return refused

    def refusal(self, row: Row = ...) -> UncertifiedStart:
        """The error for a start that is not certified."""
        z, plant = self.point(row), self.plant
        if names := self.certifier.culprits(z) or plant.culprits():
            reason = f"It violates {names}, or that constraint's margin. Start inside the safe set."
        else:
            reason = self.certifier.explain(z)
        return UncertifiedStart(
            f"The start{_of(row)}{plant.describe(z)} is not certified safe. {reason}"
        )

    def catch_up(self, rows: Flags = True) -> None:
        """Read again, and begin anew in those of the rows that were reset behind the wrapper."""
        if not self.is_running:
            raise error.ResetNeeded("Call reset first, and let it succeed.")
        if (again := self.plant.read_again()) is None:
            return
        reading, was_reset = again
        self.sense(reading)
        if was_reset is False or not (restarted := np.flatnonzero(was_reset & rows).tolist()):
            return
        if refused := self.begin(restarted if self._batch else [...]):
            raise self.refusal(refused[0])

    # A step

    def decide(self, action: Action) -> Action:
        """The input to apply, as the environment takes it."""
        self.catch_up()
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
        self.catch_up()
        self.episodes.run("mask")
        masks = self.episodes.view.masks > 0
        is_lost = ~masks.any(axis=-1, keepdims=True)
        return masks | (is_lost & self.certifier.allowed()) if is_lost.any() else masks

    def observe(self, reading: Reading, info: Info, ended: Flags, idle: Flags = False) -> None:
        """Book the step and warn of what it shows. `idle` rows were reset, and took none."""
        episode = self.episodes.view
        if reading.time is None:
            episode.point.t[...] = episode.outcome.forecast.predicted.t
        self.sense(reading, anew=False)
        episode.costly[...] = self.plant.judge(reading, info, episode, ended, idle)
        self.episodes.run("observe")
        self._sound_alarms(ended, idle)

    def _sound_alarms(self, ended: Flags, idle: Flags) -> None:
        """Each topic is warned of once."""
        if self._batch:
            trouble: Field = np.where(idle, 0, self.episodes.view.trouble.astype(int))
        else:
            outlives_plan = self.certifier.expects_the_end() and not ended
            trouble = int(self.episodes.view.trouble) | alarms.OFF_MODEL * outlives_plan
        trouble &= ~self.alarms.spent
        if trouble.any() if self._batch else trouble:
            self._warn(trouble, ended)
        self._has_ended[...] = ended
        self._announce()

    def _warn(self, trouble: np.ndarray, ended: Flags) -> None:
        episode, certifier = self.episodes.view, self.certifier
        # An action repeat stops early at an episode's end, short of what was predicted.
        due = episode.outcome.forecast.predicted.t - alarms.CLOCK_TOLERANCE * certifier.actuator.dt
        early = ended & (episode.point.t < due)
        trouble = np.where(early, trouble & ~(alarms.OFF_MODEL | alarms.OFF_CLOCK), trouble)
        for topic in alarms.TOPICS:
            if not (rows := np.flatnonzero(trouble & topic).tolist()):
                continue
            row = rows[0] if self._batch else ...
            if topic == alarms.OFF_MODEL and certifier.adapts(self.point(row), bool(np.any(ended))):
                continue
            self.is_refuted |= topic not in (alarms.AMBIGUOUS_ANGLE, alarms.REFUTED)
            self._is_doubted |= topic == alarms.REFUTED
            self.alarms.spent |= topic
            alarms.warn(self._message(topic, row))

    def _message(self, topic: int, row: Row) -> str:
        episode, certifier, z = self.episodes.view, self.certifier, self.point(row)
        predicted, allowance = episode.outcome.forecast[2:]
        match topic:
            case alarms.UNCERTIFIED:
                return certifier.advice
            case alarms.OFF_CLOCK:
                dt = certifier.actuator.dt
                return alarms.off_clock(float(z.t - predicted.t[row]) + dt, dt)
            case alarms.OFF_MODEL:
                allowed, after_end = np.asarray(allowance)[row], bool(self._has_ended[row])
                self.surprise = self.plant.surprise(episode.error[row], allowed, after_end)
                return self.surprise
            case alarms.VIOLATION:
                names = certifier.culprits(z._replace(u=predicted.u[row])) or self.plant.culprits()
                names = names or "the changed specification" * bool(self.plant.stale)
                return alarms.violation(names, _of(row, "in"))
        return alarms.RAN_OUT if topic == alarms.REFUTED else alarms.WRAPPED_ANGLE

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
