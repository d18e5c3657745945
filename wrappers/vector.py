"""The wrappers for vector environments: all copies are filtered in one call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics

from ubf_gym.envs.vector import with_masks
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.runtime.program import Row
from ubf_gym.systems.actions import Action
from ubf_gym.wrappers import build
from ubf_gym.wrappers.alarms import NO_MODE, Flags
from ubf_gym.wrappers.inner import batches, protocol, same_step
from ubf_gym.wrappers.inner.measured import MeasuredPlant
from ubf_gym.wrappers.inner.plant import Reading
from ubf_gym.wrappers.inner.protocol import Info, Observation, Transition
from ubf_gym.wrappers.inner.sensors import Reader
from ubf_gym.wrappers.supervised import Supervised
from ubf_gym.wrappers.supervisor import RESET_ATTEMPTS, Supervisor, UncertifiedStart

_NO_MASKS = (
    "The vector environment {} options['reset_mask'], so one copy cannot start again alone. "
    "Support the mask, start only from certified states, or wrap each copy in UBFSafetyFilter."
)


class VectorRateWrapper(Supervised, gym.vector.VectorWrapper):
    """Runs a `Supervisor` around a vector environment, in any of Gymnasium's autoreset modes."""

    def __init__(self, env: gym.vector.VectorEnv, supervisor: Supervisor) -> None:
        super().__init__(env)
        self.supervisor, self._mode = supervisor, supervisor.stack.autoreset_mode()
        if self._mode is not None:
            self.metadata = {**env.metadata, "autoreset_mode": self._mode}
        self.single_action_space = supervisor.action_space
        self.action_space = batch_space(supervisor.action_space, env.num_envs)
        if supervisor.observer is not None:
            self.single_observation_space = supervisor.observer.space
            self.observation_space = batch_space(supervisor.observer.space, env.num_envs)
        self._all, self._none = np.ones(env.num_envs, bool), np.zeros(env.num_envs, bool)
        self._running, self._ended = False, self._none
        assert isinstance(supervisor.plant, MeasuredPlant)
        self._plant = supervisor.plant
        reads_env = self._plant.sensors is not None and bool(self._plant.sensors.given)
        self._holds_back = reads_env and same_step.can_hold_back(supervisor.stack.base)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Observation, Info]:
        """Reset all copies or those in `reset_mask`, again where a start is not certified."""
        supervisor, mask = self.supervisor, np.array((options or {}).get("reset_mask", self._all))
        partial = self._running and mask.shape == self._all.shape and not mask.all()
        if partial:
            self._catch_up(mask == 0)
        before = supervisor.episodes.view.point.x.copy()
        observations, inner = protocol.reset(self.env, seed, options)
        self._running = False
        supervisor.sense(self._plant.read(observations, inner))
        if partial:
            self._check_untouched(before, ~mask)
        if self._mode is AutoresetMode.SAME_STEP and self._plant.sensors and not self._holds_back:
            same_step.require_observable_state(self.env, self._plant.sensors, observations)
        observations, inner = self._begin(mask, observations, inner, options)
        self._ended = self._ended & ~mask
        ours = supervisor.info(inner)
        ours["cost"] = np.zeros(self.num_envs)
        return supervisor.observation(observations), inner | with_masks(ours, mask)

    def _catch_up(self, rows: Flags = True) -> None:
        """Read again, and start afresh in those of the rows that were reset behind the wrapper."""
        if refused := self.supervisor.catch_up(rows):
            self._running = False
            raise self.supervisor.refusal(refused[0])

    def _begin(
        self, mask: np.ndarray, observations: Observation, info: Info, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Start the episodes of rows that were just reset and sensed, drawing again if need be."""
        supervisor, self._running = self.supervisor, False
        refused = supervisor.begin(np.flatnonzero(mask).tolist())
        for _ in range(RESET_ATTEMPTS - 1):
            if not refused:
                break
            observations, info = self._redraw(refused, info, options)
            refused = supervisor.begin(refused)
        if refused:
            raise supervisor.refusal(refused[0])
        self._running = True
        return observations, info

    def _redraw(
        self, rows: list[Row], info: Info, options: Info | None
    ) -> tuple[Observation, Info]:
        mask = np.isin(np.arange(self.num_envs), np.array(rows))
        before = self.supervisor.episodes.view.point.x.copy()
        try:
            observations, info = self._reset_rows(mask, info, options)
        except (ValueError, TypeError, KeyError, AssertionError, NotImplementedError) as error:
            if mask.all():
                raise
            refusal = self.supervisor.refusal(rows[0])
            raise UncertifiedStart(f"{refusal} {_NO_MASKS.format('rejects')}") from error
        self._check_untouched(before, ~mask)
        return observations, info

    def _reset_rows(
        self, mask: np.ndarray, info: Info, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Reset and sense some copies, and put their new entries into `info`."""
        supervisor, env = self.supervisor, self.env
        # These know of the new episode already, and would wipe the other copies' books.
        while isinstance(env, RecordEpisodeStatistics | NormalizeReward):
            env = env.env
        if not mask.all() or "reset_mask" in (options or ()):
            options = {**(options or {}), "reset_mask": mask.copy()}
        observations, fresh = protocol.reset(env, None, options)
        supervisor.sense(self._plant.read(observations, fresh))
        return observations, batches.merge(info, batches.select(fresh, mask))

    def _check_untouched(self, before: np.ndarray, rows: np.ndarray) -> None:
        stack = self.supervisor.stack
        trusted = len(stack.layers) == 1 and (stack.has_copies or stack.task is not None)
        if not trusted and (self.supervisor.episodes.view.point.x != before)[rows].any():
            raise UncertifiedStart(_NO_MASKS.format("ignores"))

    def step(self, actions: Action) -> Transition:
        if not self._running:
            raise gym.error.ResetNeeded("Call reset, and let it succeed, before step.")
        supervisor = self.supervisor
        self._catch_up()
        u = supervisor.decide(actions)
        if self._holds_back:
            with same_step.held_back(supervisor.stack.base):
                observations, rewards, terminated, truncated, inner = protocol.step(self.env, u)
        else:
            observations, rewards, terminated, truncated, inner = protocol.step(self.env, u)
        ended = np.logical_or(terminated, truncated)
        if self._mode is None and ended.any():
            self._guess_mode(inner)
        if self._mode is not AutoresetMode.SAME_STEP or not ended.any():
            observations, info = self._close(observations, inner, ended)
        elif self._holds_back:
            observations, info = self._close_held_back(observations, inner, ended)
        else:
            observations, info = self._close_after_reset(observations, inner, ended)
        self._ended = self._none if self._mode is AutoresetMode.SAME_STEP else ended
        rewards = supervisor.penalties.reward(rewards, info["correction"], info["cost"])
        return supervisor.observation(observations), rewards, terminated, truncated, info

    def _guess_mode(self, inner: Info) -> None:
        if inner.keys() & {"final_obs", "final_observation", "terminal_observation"}:
            self._mode = AutoresetMode.SAME_STEP
            return
        self._mode = AutoresetMode.NEXT_STEP
        self.supervisor.alarms.warn(
            NO_MODE,
            "The vector environment declares no metadata['autoreset_mode'], so the step after an "
            "episode's end is taken as its reset. Declare the mode: under any other, violations "
            "can be missed.",
        )

    def _close(
        self, observations: Observation, inner: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Book a step in which no copy both ended and was reset."""
        supervisor, idle = self.supervisor, self._none
        gauges = (reading := self._plant.read(observations, inner)).gauges
        resets = self._mode is AutoresetMode.NEXT_STEP and self._ended.any()
        if resets:
            # A task that was reset by hand in the meantime has taken a real step.
            idle = self._ended if gauges is None else self._ended & (gauges.t == 0)
        supervisor.observe(reading, inner, ended, idle)
        if resets:
            supervisor.sense(reading)
            observations, inner = self._begin(idle, observations, inner)
        supervisor.sound_alarms(ended, self._ended)
        return observations, inner | with_masks(supervisor.info(inner), self._all)

    def _close_held_back(
        self, observations: Observation, inner: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Book the step, and then reset as the inner environment would have."""
        self._close(observations, inner, ended)
        ours = self.supervisor.info(inner)
        finals = {
            "final_obs": same_step.final_observations(self.env, observations, ended),
            "final_info": batches.select(inner, ended),
        }
        # Vector wrappers in between add entries, such as episode statistics, that must stay.
        info = inner if len(self.supervisor.stack.layers) > 1 else batches.select(inner, ~ended)
        observations, info = self._reset_rows(ended, info)
        return self._restart(observations, info | with_masks(finals, ended), ours, ended)

    def _close_after_reset(
        self, observations: Observation, inner: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Book a step whose ended copies are in their next episode already."""
        supervisor, plant = self.supervisor, self._plant
        gauges = plant.watch.before_reset(plant.watch.look(), ended) if plant.watch else None
        last = same_step.last_observations(self.env, observations, inner, ended)
        reading = Reading(gauges=gauges)
        if plant.sensors is not None:
            expected = plant.latest._replace(
                t=supervisor.episodes.view.outcome.forecast.predicted.t
            )
            reading = same_step.final_reading(
                self.env, plant.sensors, observations, last, gauges, expected, ended
            )
        stepped = batches.merge(inner, batches.select(inner.get("final_info", {}), ended))
        supervisor.observe(reading, stepped, ended, self._none)
        supervisor.sound_alarms(ended, self._none)
        ours = supervisor.info(stepped)
        supervisor.sense(self._plant.read(observations, inner))
        return self._restart(observations, inner, ours, ended)

    def _restart(
        self, observations: Observation, inner: Info, ours: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Complete the final entries of the episodes that ended, and begin the next ones."""
        supervisor, finals = self.supervisor, inner["final_obs"].copy()
        if supervisor.observer is not None:
            for row in np.flatnonzero(ended):
                finals[row] = supervisor.observer(finals[row], ours["input"][row])
        observations, inner = self._begin(ended, observations, inner)
        final_info = inner.get("final_info", {}) | with_masks(ours, ended)
        info = inner | with_masks(ours, self._all)
        return observations, info | {"final_obs": finals, "final_info": final_info}


class VectorUBFSafetyFilter(VectorRateWrapper):
    """`UBFSafetyFilter` for a Gymnasium vector environment, with the same arguments.

    `state`, `params` and `time` receive the vector environment and the batch of observations, and
    return one row per environment.
    """

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        safety: SafetyFilter | None = None,
        state: Reader | None = None,
        **settings: Any,
    ) -> None:
        protocol.require_vector(env)
        super().__init__(env, build.filtered(env, safety, state=state, **settings))
