"""Check a wrapper's arguments against its inner environment, and build its driver."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.envs.tasks import Task
from ubf_gym.envs.tasks.filtering import task_filter
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.actions import Actions
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import guards
from ubf_gym.wrappers.driver import Interface
from ubf_gym.wrappers.guard_driver import GuardDriver
from ubf_gym.wrappers.guards import Nominal
from ubf_gym.wrappers.inner.sensors import Reader, Sensors
from ubf_gym.wrappers.inner.stack import AnyEnv, Stack
from ubf_gym.wrappers.observer import Observer
from ubf_gym.wrappers.referee import Referee
from ubf_gym.wrappers.rewards import Penalties

PENALTY = 0.01
Readers = dict[str, Reader | None]


def unfiltered(
    env: AnyEnv,
    rate_limit: Numbers | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    nominal: Nominal | None = None,
    violation_penalty: float = 0.0,
    *,
    spec: Constraint | SafetyFilter | None = None,
    state: Reader | None = None,
    params: Reader | None = None,
    time: Reader | None = None,
    status_codes: bool = False,
    **unknown: object,
) -> GuardDriver:
    """For `InputRate`."""
    validation.options("option of InputRate", unknown, _keywords(unfiltered))
    stack, readers = Stack(env), {"state": state, "params": params, "time": time}
    shown = interface(stack, False, initial_input, Penalties(0.0, violation_penalty), status_codes)
    if isinstance(spec, SafetyFilter):
        _check_fit(spec, shown.inputs, {})
        if rate_limit is None and np.isfinite(spec.rate_limit).all():
            rate_limit = spec.rate_limit
        dt = spec.model.dt if dt is None else dt
    if rate_limit is None or dt is None or nominal is not None:
        task = _built_in(stack, "pass rate_limit= and dt=, and no nominal=")
        rate_limit = task.rate_limit if rate_limit is None else rate_limit
        dt = task.dt if dt is None else dt
    sensors = referee = None
    if spec is not None:
        if nominal is not None:
            raise ValueError("Give nominal= or spec=, not both: a built-in task judges itself.")
        sensors, referee = _own_sensors(stack, spec, readers), _referee(spec)
    elif any(reader is not None for reader in readers.values()):
        raise ValueError("state=, params= and time= serve a specification: pass spec= too.")
    elif nominal is not None:
        sensors = _task_sensors(stack, task, {})
    limit = validation.bounds("rate_limit", rate_limit, len(shown.initial_input))
    guard = guards.unfiltered(shown.inputs, dt, limit, stack.task, nominal)
    return GuardDriver(guard, stack, sensors, shown, referee)


def baseline(
    env: AnyEnv,
    penalty: float = PENALTY,
    nominal: Nominal | None = None,
    status_codes: bool = False,
    **settings: Any,
) -> GuardDriver:
    """For `CLFCBFFilter`."""
    validation.options("option of CLFCBFFilter", settings, _keywords(guards.baseline, baseline))
    stack = Stack(env)
    shown = interface(stack, False, None, Penalties(penalty, 0.0), status_codes)
    task = _built_in(stack, "CLFCBFFilter needs their CLF and input polytope; use UBFSafetyFilter")
    stack.refuse_sticky_actions()
    guard = guards.baseline(shown.inputs, task, nominal, **settings)
    return GuardDriver(guard, stack, _task_sensors(stack, task, {}), shown)


def filtered(
    env: AnyEnv,
    safety: SafetyFilter | None = None,
    *,
    state: Reader | None = None,
    params: Reader | None = None,
    time: Reader | None = None,
    action: str = "rate",
    nominal: Nominal | None = None,
    initial_input: Numbers | None = None,
    penalty: float = PENALTY,
    status_codes: bool = False,
    **options: Any,
) -> GuardDriver:
    """For `UBFSafetyFilter` and its vector form."""
    valid = _keywords(filtered, SafetyFilter, task_filter)
    validation.options("option of UBFSafetyFilter", options, valid)
    takes_input = validation.one_of("action", action, ["rate", "input"]) == "input"
    if takes_input and nominal is not None:
        raise ValueError("nominal= makes the action a residual rate, so it needs action='rate'.")
    stack, readers = Stack(env), {"state": state, "params": params, "time": time}
    shown = interface(stack, takes_input, initial_input, Penalties(penalty, 0.0), status_codes)
    stack.refuse_sticky_actions()
    if safety is None:
        task = _built_in(stack, "use shield(env, safe), or pass a SafetyFilter with its model")
        guard = guards.filtered(shown.inputs, task, takes_input, nominal, options)
        return GuardDriver(guard, stack, _task_sensors(stack, task, readers), shown)
    _check_fit(safety, shown.inputs, options)
    if not takes_input and np.isinf(safety.rate_limit).any():
        raise ValueError("The filter has no rate_limit to scale actions by: pass action='input'.")
    if shown.inputs.is_discrete and (
        np.isfinite(safety.rate_limit).any() or safety.design.given_stability is not None
    ):
        raise ValueError("Discrete actions take no rate_limit and no stability: leave them out.")
    sensors = _own_sensors(stack, safety, readers)
    guard = guards.filtered(shown.inputs, safety, takes_input, nominal, {})
    return GuardDriver(guard, stack, sensors, shown, _referee(safety))


def interface(
    stack: Stack,
    takes_input: bool,
    initial_input: Numbers | None,
    penalties: Penalties,
    status_codes: bool,
) -> Interface:
    inputs, task = Actions(stack.action_space), stack.task
    if inputs.is_discrete and not takes_input:
        raise TypeError(
            f"The action space is {inputs.space}, and Discrete actions have no rate. Use "
            "shield(env, safe), or a SafetyFilter with action='input'."
        )
    if task is not None and inputs.high[0] != 2 * task.input_limit:
        raise ValueError(
            "The task's actions have been changed by another wrapper. Apply only one of "
            "UBFSafetyFilter, CLFCBFFilter and InputRate, before any that alters actions."
        )
    initial = inputs.initial(task.rest_input if task and initial_input is None else initial_input)
    scaling = (task.rest_input, task.input_scale) if task else ()
    observer = None if takes_input else Observer(stack.observation_space, inputs, *scaling)
    codes = validation.flag("status_codes", status_codes)
    return Interface(inputs, initial, observer, penalties, codes)


def _keywords(*functions: Callable[..., object]) -> list[str]:
    """The options that the functions take: their parameters that have a default."""
    parameters = [p for f in functions for p in inspect.signature(f).parameters.values()]
    named = dict.fromkeys(p.name for p in parameters if p.default is not p.empty)
    return [name for name in named if name != "rate_limit" or functions[0] is unfiltered]


def _built_in(stack: Stack, remedy: str) -> Task:
    if stack.task is None:
        raise ValueError(f"This is not one of the built-in UBF tasks: {remedy}.")
    return stack.task


def _check_fit(safety: SafetyFilter, inputs: Actions, options: dict[str, Any]) -> None:
    validation.instance(
        "safety", safety, SafetyFilter, "build one with SafetyFilter(model, spec, ...)"
    )
    if options:
        raise TypeError(f"With your own filter, pass {', '.join(options)} to SafetyFilter instead.")
    if inputs.low.shape != (safety.model.input_dim,):
        raise ValueError(
            f"The model has input_dim={safety.model.input_dim}, but the environment's actions "
            f"have shape {inputs.low.shape}. They must agree."
        )


def _referee(judged: Constraint | SafetyFilter) -> Referee:
    """A filter's specification is judged on that filter's back end."""
    if isinstance(judged, SafetyFilter):
        return Referee(judged.spec, judged.ideal.backend, judged.model.angles)
    return Referee(judged, "auto")


def _task_sensors(stack: Stack, task: Task, readers: Readers) -> Sensors:
    return Sensors(stack, task.state_dim, None, task.default_params.shape, readers)


def _own_sensors(stack: Stack, judged: Constraint | SafetyFilter, readers: Readers) -> Sensors:
    """A bare specification takes a state and parameters of any shape."""
    if isinstance(judged, SafetyFilter):
        size, params = judged.model.state_dim, judged.design.params
        sensors = Sensors(stack, size, params, params.shape, readers)
    else:
        validation.instance("spec", judged, Constraint, "give a Constraint or a SafetyFilter")
        size, sensors = 0, Sensors(stack, None, None if stack.task else np.zeros(0), None, readers)
    if readers["state"] is not None:
        return sensors
    shape: tuple[int, ...]
    if stack.task is not None:
        source, shape = "The task's state", (stack.task.state_dim,)
    else:
        stack.refuse_altered_observations()
        is_box = isinstance(stack.observation_space, spaces.Box)
        source, shape = "The observation", stack.observation_space.shape if is_box else ()
    if len(shape) != 1 or size not in (0, *shape):
        wanted = f"the model's state of length {size}" if size else "a vector"
        raise ValueError(
            f"{source} is not {wanted}. Pass state=lambda env, observation: ... to say where "
            "the state is."
        )
    return sensors
