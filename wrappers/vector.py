"""The wrappers for vector environments: all copies are filtered in one call."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from ubf_gym.envs.vector import with_masks
from ubf_gym.filters.result import STATUSES, Status
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.wrappers.assembly import Assembly
from ubf_gym.wrappers.control import DECISION, REPORT, TOTALS
from ubf_gym.wrappers.loop import Loop, Sensor

_NAMES = np.array([status.value for status in STATUSES], dtype=object)


class VectorRateWrapper(gym.vector.VectorWrapper):
    """Runs a `Loop` around a vector environment, in any of Gymnasium's autoreset modes."""

    def __init__(self, env: gym.vector.VectorEnv, loop: Loop) -> None:
        super().__init__(env)
        self._loop, self._mode = loop, AutoresetMode(env.metadata.get("autoreset_mode", "NextStep"))
        self.single_action_space = loop.action_space
        self.action_space = batch_space(loop.action_space, env.num_envs)
        if loop.observer is not None:
            self.single_observation_space = loop.observer.space
            self.observation_space = batch_space(loop.observer.space, env.num_envs)
        self._running, self._ended = False, np.zeros(env.num_envs, bool)

    @property
    def backend(self) -> str:
        """The back end that each step runs on: "native" or "xla"."""
        return self._loop.control.decision.backend

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options and dict(options))
        self._begin(mask, observations)
        self._ended &= ~mask
        ours = {"cost": np.zeros(self.num_envs), "input": self._loop.table.u.copy()}
        return self._loop.observation(observations), info | with_masks(ours, mask)

    def _begin(self, mask: np.ndarray, observations: Any) -> None:
        loop, self._running = self._loop, False
        loop.sense(self.env, observations, at_start=True)
        if refused := loop.begin(np.flatnonzero(mask).tolist()):
            raise loop.refusal(refused[0])
        self._running = True

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("Call reset, and let it succeed, before step.")
        loop = self._loop
        observations, rewards, terminated, truncated, inner = self.env.step(loop.decide(actions))
        ended = terminated | truncated
        loop.sense(self.env, observations)
        costs = inner.get("cost", 0.0)
        finals = self._mode is AutoresetMode.SAME_STEP and ended.any()
        if finals:
            self._sense_final_states(observations, inner, ended)
            costs = np.where(ended, inner["final_info"].get("cost", 0.0), costs)
        loop.close_step(costs)
        if self._mode is AutoresetMode.NEXT_STEP and self._ended.any():
            self._begin(self._ended, observations)
        ours = self._info(inner)
        rewards = loop.reward(rewards, ours["correction"], ours["cost"])
        info = inner | with_masks(ours, np.ones(self.num_envs, bool))
        if finals:
            final = ours | {"is_success": inner["final_info"].get("is_success", ours["is_success"])}
            info["final_info"] = inner["final_info"] | with_masks(final, ended)
            for row in np.flatnonzero(ended) if loop.observer is not None else ():
                info["final_obs"][row] = loop.observer(inner["final_obs"][row], loop.table.u[row])  # type: ignore[misc]
            self._begin(ended, observations)
        self._ended = ended
        return loop.observation(observations), rewards, terminated, truncated, info

    def _sense_final_states(
        self, observations: Any, inner: dict[str, Any], ended: np.ndarray
    ) -> None:
        """Where an environment has reset already, put the state that ended its episode back."""
        table = self._loop.table
        space: Any = self.env.single_observation_space
        each = zip(
            ended,
            inner["final_obs"],
            iterate(self.env.observation_space, observations),
            strict=True,
        )
        finals = [final if done else current for done, final, current in each]
        fresh = table.x.copy()
        batch: Any = create_empty_array(space, self.num_envs)
        self._loop.sense(self.env, concatenate(space, finals, batch))
        # A state that is read off the environment itself is gone; only its prediction is left.
        gone = ended & (table.x == fresh).all(axis=1)
        table.x[gone] = table.next_x[gone]

    def _info(self, inner: dict[str, Any]) -> dict[str, np.ndarray]:
        loop, table = self._loop, self._loop.table
        info = dict(zip(DECISION, table.decision.T.copy(), strict=True))
        info |= zip(REPORT, table.report.T.copy(), strict=True)
        info |= zip((f"episode_{name}" for name in TOTALS), table.totals.T.copy(), strict=True)
        if (info["filter_status"] == Status.UNCERTIFIED.code).any():
            loop.warn_uncertified()
        if (off_model := info.pop("off_model") > 0).any():
            loop.warn_off_model(info["residual"][off_model].max())
        if not loop.control.has_barrier and "state_margin" in inner:
            info["barrier"] = np.minimum(inner["state_margin"], inner["input_margin"])
        info["filter_status"] = _NAMES[info["filter_status"].astype(int)]
        info["stability_relaxed"] = info["stability_relaxed"] > 0
        success = inner.get("is_success", np.zeros(self.num_envs, bool))
        return info | {"input": table.u.copy(), "is_success": success}


class VectorUBFSafetyFilter(VectorRateWrapper):
    """`UBFSafetyFilter` for a Gymnasium vector environment, with the same arguments.

    `state` and `params` receive the vector environment and the batch of observations, and return
    one row per environment. A start that is not certified raises an error; it is not drawn again.
    """

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        safety: SafetyFilter | None = None,
        state: Sensor | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(env, Assembly(env).filtered(safety, state=state, **settings))
