"""The wrappers for vector environments: all copies are filtered in one call."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics

from ubf_gym.envs.vector import with_masks
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import build
from ubf_gym.wrappers.alarms import NO_MODE
from ubf_gym.wrappers.driver import RESET_ATTEMPTS, UncertifiedStart
from ubf_gym.wrappers.guard_driver import GuardDriver
from ubf_gym.wrappers.info import are_costly
from ubf_gym.wrappers.inner import batches, protocol, same_step
from ubf_gym.wrappers.inner.protocol import Info, Transition
from ubf_gym.wrappers.inner.sensors import Reader

_NO_MASKS = (
    "The vector environment {} options['reset_mask'], so one copy cannot start again alone. "
    "Support the mask, start only from certified states, or wrap each copy in UBFSafetyFilter."
)


class VectorRateWrapper(gym.vector.VectorWrapper):
    """Runs a `GuardDriver` around a vector environment, in any of Gymnasium's autoreset modes."""

    def __init__(self, env: gym.vector.VectorEnv, driver: GuardDriver) -> None:
        super().__init__(env)
        self.driver, self._mode = driver, driver.stack.autoreset_mode()
        if self._mode is not None:
            self.metadata = {**env.metadata, "autoreset_mode": self._mode}
        self.single_action_space = driver.action_space
        self.action_space = batch_space(driver.action_space, env.num_envs)
        if driver.observer is not None:
            self.single_observation_space = driver.observer.space
            self.observation_space = batch_space(driver.observer.space, env.num_envs)
        self._all, self._none = np.ones(env.num_envs, bool), np.zeros(env.num_envs, bool)
        self._running, self._ended = False, self._none
        reads_env = driver.sensors is not None and bool(driver.sensors.given)
        self._holds_back = reads_env and same_step.can_hold_back(driver.stack.base)

    @property
    def backend(self) -> str:
        """The back end that each step runs on: "native" or "xla"."""
        return self.driver.backend

    @property
    def guarantee(self) -> str:
        """As for a single environment."""
        return self.driver.guarantee

    @property
    def evidence(self) -> str:
        """As for a single environment."""
        return self.driver.evidence

    @property
    def action_masks(self) -> Callable[[], np.ndarray]:
        """Call it for the Discrete actions that would pass now: one row for each copy."""
        self.driver.require_masks()
        return self._masks

    def _masks(self) -> np.ndarray:
        self._refresh(self._all)
        return self.driver.masks()

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Info]:
        """Reset all copies or those in `reset_mask`, again where a start is not certified."""
        driver, mask = self.driver, np.array((options or {}).get("reset_mask", self._all))
        partial = self._running and mask.shape == self._all.shape and not mask.all()
        if partial:
            self._refresh(mask == 0)
        before = driver.table.view.point.x.copy()
        observations, inner = protocol.reset(self.env, seed, options)
        self._running = False
        driver.sense(driver.read(observations, driver.look(), inner))
        if partial:
            self._check_untouched(before, ~mask)
        if self._mode is AutoresetMode.SAME_STEP and driver.sensors and not self._holds_back:
            same_step.require_observable_state(self.env, driver.sensors, observations)
        observations, inner = self._begin(mask, observations, inner, options)
        self._ended = self._ended & ~mask
        ours = driver.info(inner)
        ours["cost"] = np.zeros(self.num_envs)
        return driver.observation(observations), inner | with_masks(ours, mask)

    def _refresh(self, rows: np.ndarray) -> None:
        """Read again, and start afresh in those of the rows that were reset behind the wrapper."""
        if (restarted := self.driver.refresh()) is None:
            return
        if refused := self.driver.begin(np.flatnonzero(restarted & rows).tolist()):
            self._running = False
            raise self.driver.refusal(refused[0])

    def _begin(
        self, mask: np.ndarray, observations: Any, info: Info, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        """Start the episodes of rows that were just reset and sensed, drawing again if need be."""
        driver, self._running = self.driver, False
        refused = driver.begin(np.flatnonzero(mask).tolist())
        for _ in range(RESET_ATTEMPTS - 1):
            if not refused:
                break
            observations, info = self._redraw(refused, info, options)
            refused = driver.begin(refused)
        if refused:
            raise driver.refusal(refused[0])
        self._running = True
        return observations, info

    def _redraw(
        self, rows: list[int], info: Info, options: dict[str, Any] | None
    ) -> tuple[Any, Info]:
        mask, before = (
            np.isin(np.arange(self.num_envs), rows),
            self.driver.table.view.point.x.copy(),
        )
        try:
            observations, info = self._reset_rows(mask, info, options)
        except (ValueError, TypeError, KeyError, AssertionError, NotImplementedError) as error:
            if mask.all():
                raise
            refusal = self.driver.refusal(rows[0])
            raise UncertifiedStart(f"{refusal} {_NO_MASKS.format('rejects')}") from error
        self._check_untouched(before, ~mask)
        return observations, info

    def _reset_rows(
        self, mask: np.ndarray, info: Info, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        """Reset and sense some copies, and put their new entries into `info`."""
        driver, env = self.driver, self.env
        # These know of the new episode already, and would wipe the other copies' books.
        while isinstance(env, RecordEpisodeStatistics | NormalizeReward):
            env = env.env
        if not mask.all() or "reset_mask" in (options or ()):
            options = {**(options or {}), "reset_mask": mask.copy()}
        observations, fresh = protocol.reset(env, None, options)
        driver.sense(driver.read(observations, driver.look(), fresh))
        return observations, batches.merge(info, batches.select(fresh, mask))

    def _check_untouched(self, before: np.ndarray, rows: np.ndarray) -> None:
        stack = self.driver.stack
        trusted = len(stack.layers) == 1 and (stack.has_copies or stack.task is not None)
        if not trusted and (self.driver.table.view.point.x != before)[rows].any():
            raise UncertifiedStart(_NO_MASKS.format("ignores"))

    def step(self, actions: Numbers) -> Transition:
        if not self._running:
            raise gym.error.ResetNeeded("Call reset, and let it succeed, before step.")
        driver = self.driver
        self._refresh(self._all)
        u = driver.decide(actions)
        if self._holds_back:
            with same_step.held_back(driver.stack.base):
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
        rewards = driver.penalties.reward(rewards, info["correction"], info["cost"])
        return driver.observation(observations), rewards, terminated, truncated, info

    def _guess_mode(self, inner: Info) -> None:
        if inner.keys() & {"final_obs", "final_observation", "terminal_observation"}:
            self._mode = AutoresetMode.SAME_STEP
            return
        self._mode = AutoresetMode.NEXT_STEP
        self.driver.alarms.warn(
            NO_MODE,
            "The vector environment declares no metadata['autoreset_mode'], so the step after an "
            "episode's end is taken as its reset. Declare the mode: under any other, violations "
            "can be missed.",
        )

    def _close(self, observations: Any, inner: Info, ended: np.ndarray) -> tuple[Any, Info]:
        """Book a step in which no copy both ended and was reset."""
        driver, idle = self.driver, self._none
        gauges = driver.look()
        resets = self._mode is AutoresetMode.NEXT_STEP and self._ended.any()
        if resets:
            # A task that was reset by hand in the meantime has taken a real step.
            idle = self._ended if gauges is None else self._ended & (gauges.t == 0)
        reading = driver.read(observations, gauges, inner)
        driver.close_step(reading, gauges, are_costly(inner.get("cost", 0.0)), ended, idle)
        if resets:
            driver.sense(reading)
            observations, inner = self._begin(idle, observations, inner)
        driver.sound_alarms(ended, self._ended)
        return observations, inner | with_masks(driver.info(inner), self._all)

    def _close_held_back(
        self, observations: Any, inner: Info, ended: np.ndarray
    ) -> tuple[Any, Info]:
        """Book the step, and then reset as the inner environment would have."""
        self._close(observations, inner, ended)
        ours = self.driver.info(inner)
        finals = {
            "final_obs": same_step.final_observations(self.env, observations, ended),
            "final_info": batches.select(inner, ended),
        }
        # Vector wrappers in between add entries, such as episode statistics, that must stay.
        info = inner if len(self.driver.stack.layers) > 1 else batches.select(inner, ~ended)
        observations, info = self._reset_rows(ended, info)
        return self._restart(observations, info | with_masks(finals, ended), ours, ended)

    def _close_after_reset(
        self, observations: Any, inner: Info, ended: np.ndarray
    ) -> tuple[Any, Info]:
        """Book a step whose ended copies are in their next episode already."""
        driver, reading = self.driver, self.driver.reading
        gauges = driver.look()
        if driver.watch is not None and gauges is not None:
            gauges = driver.watch.before_reset(gauges, ended)
        last = same_step.last_observations(self.env, observations, inner, ended)
        if driver.sensors is not None and reading is not None:
            expected = reading._replace(t=driver.table.view.outcome.predicted.t)
            reading = same_step.final_reading(
                self.env, driver.sensors, observations, last, gauges, expected, ended
            )
        stepped = batches.merge(inner, batches.select(inner.get("final_info", {}), ended))
        driver.close_step(reading, gauges, are_costly(stepped.get("cost", 0.0)), ended, self._none)
        driver.sound_alarms(ended, self._none)
        ours = driver.info(stepped)
        driver.sense(driver.read(observations, driver.look(), inner))
        return self._restart(observations, inner, ours, ended)

    def _restart(
        self, observations: Any, inner: Info, ours: Info, ended: np.ndarray
    ) -> tuple[Any, Info]:
        """Complete the final entries of the episodes that ended, and begin the next ones."""
        driver, finals = self.driver, inner["final_obs"].copy()
        if driver.observer is not None:
            for row in np.flatnonzero(ended):
                finals[row] = driver.observer(finals[row], ours["input"][row])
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
