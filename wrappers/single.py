"""The three wrappers. They share one action space and one observation, so one policy fits all."""

from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ubf_gym.envs.env import TaskEnv
from ubf_gym.filters.result import STATUSES, Status
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.program import Portable
from ubf_gym.wrappers.assembly import PENALTY, Assembly
from ubf_gym.wrappers.loop import Loop, Sensor

RESET_ATTEMPTS = 100
_NAMES = tuple(status.value for status in STATUSES)


class RateWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """Runs a `Loop` around one environment. `docs/wrappers.md` lists what it adds to `info`."""

    def __init__(self, env: gym.Env[Any, Any], loop: Loop) -> None:
        super().__init__(env)
        self._loop, self._running = loop, False
        self._task_env = env.unwrapped if isinstance(env.unwrapped, TaskEnv) else None
        self.action_space = loop.action_space
        if loop.observer is not None:
            self.observation_space = loop.observer.space

    def __getstate__(self) -> dict[str, Any]:
        # The recorded constructor arguments may hold lambdas, which plain pickle refuses.
        return vars(self) | {
            "_saved_kwargs": Portable(vars(self)["_saved_kwargs"]),
            "_cached_spec": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _saved_kwargs=state["_saved_kwargs"].value)

    @property
    def backend(self) -> str:
        """The back end that each step runs on: "native" or "xla"."""
        return self._loop.control.decision.backend

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, again if a random start is not certified."""
        loop, self._running = self._loop, False
        for attempt in range(1 if options else RESET_ATTEMPTS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            loop.sense(self.env, observation, at_start=True)
            if not loop.begin([...]):
                break
        else:
            raise loop.refusal(...)
        self._running = True
        return loop.observation(observation), {**info, "cost": 0.0, "input": loop.table.u.copy()}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("Call reset, and let it succeed, before step.")
        loop, table, control = self._loop, self._loop.table, self._loop.control
        if self._task_env is not None and self._task_env._teleported:
            self._task_env._teleported = False
            loop.sense(self.env, self._task_env._world.table.observation)
        u = loop.decide(action)
        if self._task_env is not None and self._task_env.render_mode:
            limit = control.actuator.rate_limit
            self._task_env._show_actions(table.proposed / limit, table.rate / limit)
        observation, reward, terminated, truncated, inner = self.env.step(u)
        loop.sense(self.env, observation)
        loop.close_step(inner.get("cost", 0.0))

        status, barrier, relaxed, slack = table.decision.tolist()
        cost, correction, residual, off_model = table.report.tolist()
        totals = table.totals.tolist()
        if not control.has_barrier:
            barrier = min(inner.get("state_margin", 0.0), inner.get("input_margin", 0.0))
        if _NAMES[int(status)] == Status.UNCERTIFIED:
            loop.warn_uncertified()
        if off_model:
            loop.warn_off_model(residual)
        info = {
            "is_success": False,
            **inner,
            "cost": cost,
            "input": table.u.copy(),
            "correction": correction,
            "barrier": barrier,
            "filter_status": _NAMES[int(status)],
            "stability_relaxed": relaxed > 0,
            "residual": residual,
            "slack": slack,
            "episode_cost": totals[0],
            "episode_correction": totals[1],
            "episode_interventions": totals[2],
            "episode_backups": totals[3],
            "episode_uncertified": totals[4],
        }
        reward = loop.reward(float(reward), correction, cost)
        return loop.observation(observation), reward, bool(terminated), bool(truncated), info


class UBFSafetyFilter(RateWrapper, RecordConstructorArgs):
    """Takes the action as the rate of the input, and corrects it as little as safety allows.

    Args:
        env: An environment with continuous actions.
        safety: The filter. Built-in tasks bring their own.
        state: `(env, observation) -> x`. By default the observation is the state.
        params: `(env, observation) -> params`, read at each step, for parameters that change.
        action: "rate": the action is the rate, scaled to [−1, 1], and the observation gains the
            current input. "input": the action is the wanted input and both spaces stay as they
            are, which shields a policy that was trained without the wrapper.
        nominal: `τ(x, u) -> rate`, in `jax.numpy`. The action is then a residual on it.
        initial_input: The input at reset. By default a task's resting input, or zero.
        penalty: The reward loses `penalty · correction²` in each step.
        **options: For a built-in task, `stability=True` or any option of `SafetyFilter`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        safety: SafetyFilter | None = None,
        state: Sensor | None = None,
        *,
        params: Sensor | None = None,
        action: str = "rate",
        nominal: Any = None,
        initial_input: Any = None,
        penalty: float = PENALTY,
        **options: Any,
    ) -> None:
        settings = {"state": state, "params": params, "action": action, "nominal": nominal}
        settings |= {
            "safety": safety,
            "initial_input": initial_input,
            "penalty": penalty,
            **options,
        }
        RecordConstructorArgs.__init__(self, **settings)
        RateWrapper.__init__(self, env, Assembly(env).filtered(**settings))

    @property
    def safety(self) -> SafetyFilter:
        """The filter in use."""
        return self._loop.control.safety  # type: ignore[attr-defined]


class InputRate(RateWrapper, RecordConstructorArgs):
    """The same action and observation as `UBFSafetyFilter`, with no filter.

    Args:
        env: An environment with continuous actions.
        rate_limit: The rate that an action of 1 stands for. Built-in tasks know theirs.
        dt: The seconds per step. Built-in tasks know theirs.
        nominal: On a built-in task, as for `UBFSafetyFilter`.
        initial_input: As for `UBFSafetyFilter`.
        violation_penalty: What the reward loses in each step with a violation.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        rate_limit: Any = None,
        dt: float | None = None,
        *,
        nominal: Any = None,
        initial_input: Any = None,
        violation_penalty: float = 0.0,
    ) -> None:
        settings = {"rate_limit": rate_limit, "dt": dt, "nominal": nominal}
        settings |= {"initial_input": initial_input, "violation_penalty": violation_penalty}
        RecordConstructorArgs.__init__(self, **settings)
        RateWrapper.__init__(self, env, Assembly(env).unfiltered(**settings))


class CLFCBFFilter(RateWrapper, RecordConstructorArgs):
    """The baseline on a built-in task: the CLF-CBF-QP with slacks and high-order CBFs, on OSQP.

    It picks the input itself, near the one that the action asks for, so it is not rate-limited.

    Args:
        env: A built-in task whose specification has no union and whose input enters affinely.
        clf: Whether to include the CLF condition.
        alpha: The gain of each level of the high-order CBFs, per second.
        clf_decay: The rate c in V̇ + c·V ≤ δ₁. By default that of the task's own `Stability`.
        clf_weight: The cost of δ₁², against the squared correction. None makes the condition hard.
        barrier_weight: The cost of each barrier's δ₂². None makes those conditions hard.
        nominal: As for `UBFSafetyFilter`.
        penalty: As for `UBFSafetyFilter`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        *,
        clf: bool = True,
        alpha: Any = 3.0,
        clf_decay: float | None = None,
        clf_weight: float | None = 0.1,
        barrier_weight: float | None = 1e3,
        nominal: Any = None,
        penalty: float = PENALTY,
    ) -> None:
        settings = {"clf": clf, "alpha": alpha, "clf_decay": clf_decay, "clf_weight": clf_weight}
        settings |= {"barrier_weight": barrier_weight, "nominal": nominal, "penalty": penalty}
        RecordConstructorArgs.__init__(self, **settings)
        RateWrapper.__init__(self, env, Assembly(env).baseline(**settings))
