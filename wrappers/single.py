"""The three wrappers. They share one action space and one observation, so one policy fits all.

The filter certifies what the environment really receives: the input clipped to the action space and
rounded to its dtype, in the backup's rollout too. The model describes one step of the environment
that you wrap, inner wrappers included: under a frame skip of 4, `dt` is four frames. `info["cost"]`
comes from your specification on the real state, at the samples.

`state`, `params` and `time` are read after each step and again just before each decision, so a
state that was set by hand is the one that is filtered. Each may be a bound method. An observation
that serves as the state cannot show such a change.

If any other value that a function reads has changed at a reset, the wrapper warns, `guarantee`
becomes `"none"`, and `cost` follows the new value. A change within an episode is noticed only at
the next reset. Pass such values as `params=`.

Without `time=`, every episode is taken to start at 0. On a built-in task, one number for
`disturbance` bounds the wind, and one for `noise` the error in position.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.tree import Alpha
from ubf_gym.envs.tasks.filtering import task_filter
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.runtime.sharing import Portable
from ubf_gym.systems.actions import Action
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import build
from ubf_gym.wrappers.episodes import CompiledEpisodes
from ubf_gym.wrappers.inner import protocol
from ubf_gym.wrappers.inner.protocol import Info, Observation, Transition
from ubf_gym.wrappers.inner.sensors import Reader, recordable
from ubf_gym.wrappers.inner.stack import AnyEnv
from ubf_gym.wrappers.loops import Nominal
from ubf_gym.wrappers.supervised import Supervised
from ubf_gym.wrappers.supervisor import RESET_ATTEMPTS, Supervisor

PENALTY = 0.01


class RateWrapper(Supervised, gym.Wrapper, RecordConstructorArgs):
    """Runs a `Supervisor` around one environment. `ubf_gym.wrappers` lists its `info`."""

    def __init__(
        self, env: gym.Env, make: Callable[..., Supervisor], settings: dict[str, Any]
    ) -> None:
        protocol.require_single(env)
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **recordable(env, settings))
        gym.Wrapper.__init__(self, env)
        self.supervisor = supervisor = make(env, **settings)
        self._autoreset = supervisor.stack.autoreset()
        self.action_space = supervisor.action_space
        if supervisor.observer is not None:
            self.observation_space = supervisor.observer.space

    def __getstate__(self) -> dict[str, Any]:
        # The recorded constructor arguments may hold lambdas, which plain pickle refuses.
        return vars(self) | {
            "_saved_kwargs": Portable(vars(self)["_saved_kwargs"]),
            "_cached_spec": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _saved_kwargs=state["_saved_kwargs"].value)

    @property
    def compute_reward(self) -> Callable[..., Any]:
        """`(achieved_goal, desired_goal, info) -> reward`, if the inner environment has one."""
        inner = self.env.get_wrapper_attr("compute_reward")
        return partial(self.supervisor.penalties.recompute, inner, self.supervisor.alarms)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Reset the environment, again if a random start is not certified."""
        supervisor = self.supervisor
        supervisor.is_running = False
        for attempt in range(RESET_ATTEMPTS):
            observation, inner = protocol.reset(self.env, None if attempt else seed, options)
            supervisor.sense(supervisor.plant.read(observation, inner, is_reset=True))
            if not supervisor.begin([...]):
                return supervisor.observation(observation), inner | supervisor.info(inner)
        raise supervisor.refusal()

    def step(self, action: Action) -> Transition:
        if self._autoreset is not None and self._autoreset.autoreset and self.supervisor.is_running:
            observation, info = self.reset()
            return observation, 0.0, False, False, info
        return self._apply(self.supervisor.decide(action))

    def _apply(self, u: Action) -> Transition:
        supervisor = self.supervisor
        observation, reward, terminated, truncated, inner = protocol.step(self.env, u)
        ended = bool(terminated or truncated)
        supervisor.observe(supervisor.plant.read(observation, inner), inner, ended)
        info = inner | supervisor.info(inner)
        reward = supervisor.penalties.reward(float(reward), info["correction"], info["cost"])
        return supervisor.observation(observation), reward, bool(terminated), bool(truncated), info


class UBFSafetyFilter(RateWrapper):
    """Takes the action as the rate of the input, and corrects it as little as safety allows.

    Args:
        env: An environment with Box actions, or with Discrete ones and action="input".
        safety: The filter. Built-in tasks bring their own.
        state: `(env, observation) -> x`. By default the observation is the state.
            It is read before and after each step, as are `params` and `time`. Each may also be a
            bound method, with those arguments or none.
        params: `(env, observation) -> params`, for parameters that change.
        time: `(env, observation) -> t`, in seconds. By default the episode's steps times dt, and
            on a built-in task its own clock.
        action: "rate": the action is the rate, scaled to [−1, 1], and the observation gains the
            current input. "input": the action is the wanted input and both spaces stay as they
            are, which shields a policy that was trained without the wrapper.
        nominal: `τ(x, u) -> rate`, in `jax.numpy`. The action is then a residual on it.
        initial_input: The input at reset. By default a task's resting input, or zero.
        penalty: The reward loses `penalty · correction²` in each step.
        status_codes: Give `info["filter_status"]` as the integer `Status.code`.
        **options: For a built-in task, `stability=True`, the number of `manoeuvres`, or any
            option of `SafetyFilter`.
    """

    def __init__(
        self,
        env: gym.Env,
        safety: SafetyFilter | None = None,
        state: Reader | None = None,
        *,
        params: Reader | None = None,
        time: Reader | None = None,
        action: str = "rate",
        nominal: Nominal | None = None,
        initial_input: Numbers | None = None,
        penalty: float = PENALTY,
        status_codes: bool = False,
        **options: object,
    ) -> None:
        super().__init__(env, partial(supervise, UBFSafetyFilter), arguments(locals()))

    @property
    def safety(self) -> SafetyFilter:
        """The filter in use."""
        episodes = self.supervisor.episodes
        assert isinstance(episodes, CompiledEpisodes)
        assert episodes.code.safety is not None
        return episodes.code.safety


class InputRate(RateWrapper):
    """The same action and observation as `UBFSafetyFilter`, with no filter.

    Args:
        env: An environment with continuous actions.
        rate_limit: The rate that an action of 1 stands for. By default that of a `SafetyFilter`
            given as `spec`, or of a built-in task.
        dt: The seconds per step, with the same default.
        spec: A `Constraint`, or a `SafetyFilter` whose specification and parameters to use. It
            sets `info["cost"]`, which otherwise reports only the inner environment's own cost.
        state: With `spec`, as for `UBFSafetyFilter`.
        params: With `spec`, as for `UBFSafetyFilter`.
        time: With `spec`, as for `UBFSafetyFilter`.
        nominal: On a built-in task, as for `UBFSafetyFilter`.
        initial_input: As for `UBFSafetyFilter`.
        violation_penalty: What the reward loses in each step with a violation.
        status_codes: As for `UBFSafetyFilter`.
    """

    def __init__(
        self,
        env: gym.Env,
        rate_limit: Numbers | None = None,
        dt: float | None = None,
        *,
        spec: Constraint | SafetyFilter | None = None,
        state: Reader | None = None,
        params: Reader | None = None,
        time: Reader | None = None,
        nominal: Nominal | None = None,
        initial_input: Numbers | None = None,
        violation_penalty: float = 0.0,
        status_codes: bool = False,
        **unknown: object,
    ) -> None:
        super().__init__(env, partial(supervise, InputRate), arguments(locals()))


class CLFCBFFilter(RateWrapper):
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
        status_codes: As for `UBFSafetyFilter`.
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        clf: bool = True,
        alpha: Alpha = 3.0,
        clf_decay: float | None = None,
        clf_weight: float | None = 0.1,
        barrier_weight: float | None = 1e3,
        nominal: Nominal | None = None,
        penalty: float = PENALTY,
        status_codes: bool = False,
        **unknown: object,
    ) -> None:
        super().__init__(env, partial(supervise, CLFCBFFilter), arguments(locals()))


_BUILDERS: dict[object, build.Builder] = {
    UBFSafetyFilter: build.filtered,
    InputRate: build.unfiltered,
    CLFCBFFilter: build.baseline,
}


def supervise(wrapper: Callable[..., gym.Env], env: AnyEnv, /, **settings: object) -> Supervisor:
    """That of one of the three wrappers, from its arguments. `env` may also be a vector."""
    valid = defaults = _defaults(wrapper)
    if wrapper is UBFSafetyFilter:
        valid = defaults | _defaults(SafetyFilter) | _defaults(task_filter)
        del valid["rate_limit"]
    validation.options(f"option of {wrapper.__name__}", settings, valid)
    return build.supervisor(_BUILDERS[wrapper], env, defaults | settings)


def _defaults(function: Callable[..., object]) -> dict[str, object]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def arguments(names: dict[str, Any]) -> dict[str, Any]:
    """Of a constructor's locals, its arguments but for the environment, with any `**` opened."""
    named = {k: x for k, x in names.items() if k not in ("self", "env", "__class__")}
    further = named.pop("options", {}) | named.pop("unknown", {})
    return named | further
