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
from ubf_gym.wrappers.inner import batches, protocol, same_step
from ubf_gym.wrappers.inner.measured import MeasuredPlant
from ubf_gym.wrappers.inner.protocol import Info, Observation, Transition
from ubf_gym.wrappers.inner.sensors import Reader
from ubf_gym.wrappers.single import UBFSafetyFilter, supervise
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
        self._ended = self._none
        assert isinstance(supervisor.plant, MeasuredPlant)
        self._plant = supervisor.plant
        reads_env = bool(self._plant.sensors.given)
        self._holds_back = reads_env and same_step.can_hold_back(supervisor.stack.base)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Observation, Info]:
        """Reset all copies or those in `reset_mask`, again where a start is not certified."""
        supervisor, mask = self.supervisor, np.array((options or {}).get("reset_mask", self._all))
        partial = supervisor.is_running and mask.shape == self._all.shape and not mask.all()
        if partial:
            supervisor.catch_up(mask == 0)
        before = supervisor.episodes.view.point.x.copy()
        observations, inner = protocol.reset(self.env, seed, options)
        supervisor.is_running = False
        supervisor.sense(self._plant.read(observations, inner))
        if partial:
            self._check_untouched(before, ~mask)
        if self._mode is AutoresetMode.SAME_STEP and not self._holds_back:
            same_step.require_observable_state(self._plant.sensors, observations)
        observations, inner = self._begin(mask, observations, inner, options)
        self._ended = self._ended & ~mask
        ours = supervisor.info(inner)
        ours["cost"] = np.zeros(self.num_envs)
        return supervisor.observation(observations), inner | with_masks(ours, mask)

    def _begin(
        self, mask: np.ndarray, observations: Observation, info: Info, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Start the episodes of rows that were just reset and sensed, drawing again if need be."""
        supervisor = self.supervisor
        refused = supervisor.begin(np.flatnonzero(mask).tolist())
        for _ in range(RESET_ATTEMPTS - 1):
            if not refused:
                break
            observations, info = self._redraw(refused, info, options)
            refused = supervisor.begin(refused)
        if refused:
            raise supervisor.refusal(refused[0])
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
        supervisor = self.supervisor
        u = supervisor.decide(actions)
        if self._holds_back:
            transition = same_step.step_held_back(supervisor.stack, u)
        else:
            transition = protocol.step(self.env, u)
        observations, rewards, terminated, truncated, inner = transition
        ended = np.logical_or(terminated, truncated)
        if self._mode is None and ended.any():
            self._guess_mode(inner)
        observations, info = self._close(observations, inner, ended)
        self._ended = self._none if self._mode is AutoresetMode.SAME_STEP else ended
        rewards = supervisor.penalties.reward(rewards, info["correction"], info["cost"])
        return supervisor.observation(observations), rewards, terminated, truncated, info

    def _guess_mode(self, inner: Info) -> None:
        if inner.keys() & {"final_obs", "final_observation", "terminal_observation"}:
            self._mode = AutoresetMode.SAME_STEP
            return
        self._mode = AutoresetMode.NEXT_STEP
        self.supervisor.alarms.say(
            "The vector environment declares no metadata['autoreset_mode'], so the step after an "
            "episode's end is taken as its reset. Declare the mode: under any other, violations "
            "can be missed."
        )

    def _close(
        self, observations: Observation, inner: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Book a step, and begin the episodes that the autoreset mode starts in it."""
        supervisor, idle = self.supervisor, self._none
        restarts = self._mode is AutoresetMode.SAME_STEP and ended.any()
        if restarts and not self._holds_back:
            due = supervisor.episodes.view.outcome.forecast.predicted.t
            reading = same_step.final_reading(self._plant, observations, inner, ended, due)
            stepped = batches.merge(inner, batches.select(inner.get("final_info", {}), ended))
        else:
            reading, stepped = self._plant.read(observations, inner), inner
        if resets := self._mode is AutoresetMode.NEXT_STEP and self._ended.any():
            # A task that was reset by hand in the meantime has taken a real step.
            idle = self._ended if reading.gauges is None else self._ended & (reading.gauges.t == 0)
        supervisor.observe(reading, stepped, ended, idle)
        if resets:
            supervisor.sense(reading)
            observations, inner = self._begin(idle, observations, inner)
            stepped = inner
        ours = supervisor.info(stepped)
        if restarts:
            observations, inner = self._restart(observations, inner, ours, ended)
        return observations, inner | with_masks(ours, self._all)

    def _restart(
        self, observations: Observation, inner: Info, ours: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Complete the final entries of the episodes that ended, and begin the next ones."""
        supervisor = self.supervisor
        if self._holds_back:
            observations, inner = self._reset_held_back(observations, inner, ended)
        else:
            supervisor.sense(self._plant.read(observations, inner))
        finals = inner["final_obs"].copy()
        if supervisor.observer is not None:
            for row in np.flatnonzero(ended):
                finals[row] = supervisor.observer(finals[row], ours["input"][row])
        observations, inner = self._begin(ended, observations, inner)
        final_info = inner.get("final_info", {}) | with_masks(ours, ended)
        return observations, inner | {"final_obs": finals, "final_info": final_info}

    def _reset_held_back(
        self, observations: Observation, inner: Info, ended: np.ndarray
    ) -> tuple[Observation, Info]:
        """Reset as the inner environment would have."""
        finals = {
            "final_obs": same_step.final_observations(self.env, observations, ended),
            "final_info": batches.select(inner, ended),
        }
        # Vector wrappers in between add entries, such as episode statistics, that must stay.
        info = inner if len(self.supervisor.stack.layers) > 1 else batches.select(inner, ~ended)
        observations, info = self._reset_rows(ended, info)
        return observations, info | with_masks(finals, ended)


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
        supervisor = supervise(UBFSafetyFilter, env, safety=safety, state=state, **settings)
        super().__init__(env, supervisor)
