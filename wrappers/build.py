"""Check a wrapper's arguments against its inner environment, and build its supervisor."""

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
from ubf_gym.wrappers import loops
from ubf_gym.wrappers.episodes import Compiled, CompiledEpisodes
from ubf_gym.wrappers.inner.measured import MeasuredPlant
from ubf_gym.wrappers.inner.monitor import Monitor
from ubf_gym.wrappers.inner.sensors import Reader, Sensors
from ubf_gym.wrappers.inner.stack import AnyEnv, Stack
from ubf_gym.wrappers.loops import Nominal
from ubf_gym.wrappers.observer import Observer
from ubf_gym.wrappers.rewards import Penalties
from ubf_gym.wrappers.supervisor import Interface, Supervisor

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
) -> Supervisor:
    """For `InputRate`."""
    validation.options("option of InputRate", unknown, _keywords(unfiltered))
    stack, readers = Stack(env), {"state": state, "params": params, "time": time}
    shown = interface(stack, False, initial_input, Penalties(0.0, violation_penalty), status_codes)
    if isinstance(spec, SafetyFilter):
        _check_fit(spec, shown.actions, {})
        if rate_limit is None and np.isfinite(spec.rate_limit).all():
            rate_limit = spec.rate_limit
        dt = spec.model.dt if dt is None else dt
    if rate_limit is None or dt is None or nominal is not None:
        task = _built_in(stack, "pass rate_limit= and dt=, and no nominal=")
        rate_limit = task.rate_limit if rate_limit is None else rate_limit
        dt = task.dt if dt is None else dt
    sensors = monitor = None
    if spec is not None:
        if nominal is not None:
            raise ValueError("Give nominal= or spec=, not both: a built-in task judges itself.")
        sensors, monitor = _own_sensors(stack, spec, readers), _monitor(spec)
    elif any(reader is not None for reader in readers.values()):
        raise ValueError("state=, params= and time= serve a specification: pass spec= too.")
    elif nominal is not None:
        sensors = _task_sensors(stack, task, {})
    limit = validation.bounds("rate_limit", rate_limit, len(shown.initial_input))
    code = loops.unfiltered(shown.actions, dt, limit, stack.task, nominal)
    return _supervisor(code, stack, sensors, shown, monitor)


def baseline(
    env: AnyEnv,
    penalty: float = PENALTY,
    nominal: Nominal | None = None,
    status_codes: bool = False,
    **settings: Any,
) -> Supervisor:
    """For `CLFCBFFilter`."""
    validation.options("option of CLFCBFFilter", settings, _keywords(loops.baseline, baseline))
    stack = Stack(env)
    shown = interface(stack, False, None, Penalties(penalty, 0.0), status_codes)
    task = _built_in(stack, "CLFCBFFilter needs their CLF and input polytope; use UBFSafetyFilter")
    stack.refuse_sticky_actions()
    code = loops.baseline(shown.actions, task, nominal, **settings)
    return _supervisor(code, stack, _task_sensors(stack, task, {}), shown)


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
) -> Supervisor:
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
        code = loops.filtered(shown.actions, task, takes_input, nominal, options)
        return _supervisor(code, stack, _task_sensors(stack, task, readers), shown)
    _check_fit(safety, shown.actions, options)
    if not takes_input and np.isinf(safety.rate_limit).any():
        raise ValueError("The filter has no rate_limit to scale actions by: pass action='input'.")
    if not shown.actions.is_continuous and (
        np.isfinite(safety.rate_limit).any() or safety.stability is not None
    ):
        raise ValueError("Discrete actions take no rate_limit and no stability: leave them out.")
    sensors = _own_sensors(stack, safety, readers)
    code = loops.filtered(shown.actions, safety, takes_input, nominal, {})
    return _supervisor(code, stack, sensors, shown, _monitor(safety))


def _supervisor(
    code: Compiled,
    stack: Stack,
    sensors: Sensors | None,
    shown: Interface,
    monitor: Monitor | None = None,
) -> Supervisor:
    plant = MeasuredPlant(stack, sensors, code.loop.certifier, monitor)
    return Supervisor(CompiledEpisodes(code, stack.rows), plant, shown)


def interface(
    stack: Stack,
    takes_input: bool,
    initial_input: Numbers | None,
    penalties: Penalties,
    status_codes: bool,
) -> Interface:
    actions, task = Actions(stack.action_space), stack.task
    if not (takes_input or (actions.is_continuous and actions.space.shape is not None)):
        raise TypeError(
            f"The action space is {actions.space}, and Discrete actions have no rate, nor have "
            "those of several parts. Use shield(env, safe), or a SafetyFilter with action='input'."
        )
    if task is not None and actions.high[0] != 2 * task.input_limit:
        raise ValueError(
            "The task's actions have been changed by another wrapper. Apply only one of "
            "UBFSafetyFilter, CLFCBFFilter and InputRate, before any that alters actions."
        )
    initial = actions.initial(task.rest_input if task and initial_input is None else initial_input)
    scaling = (task.rest_input, task.input_scale) if task else ()
    observer = None if takes_input else Observer(stack.observation_space, actions, *scaling)
    codes = validation.flag("status_codes", status_codes)
    return Interface(actions, initial, observer, penalties, codes)


def _keywords(*functions: Callable[..., object]) -> list[str]:
    """The options that the functions take: their parameters that have a default."""
    parameters = [p for f in functions for p in inspect.signature(f).parameters.values()]
    named = dict.fromkeys(p.name for p in parameters if p.default is not p.empty)
    return [name for name in named if name != "rate_limit" or functions[0] is unfiltered]


def _built_in(stack: Stack, remedy: str) -> Task:
    if stack.task is None:
        raise ValueError(f"This is not one of the built-in UBF tasks: {remedy}.")
    return stack.task


def _check_fit(safety: SafetyFilter, actions: Actions, options: dict[str, Any]) -> None:
    validation.instance(
        "safety", safety, SafetyFilter, "build one with SafetyFilter(model, spec, ...)"
    )
    if options:
        raise TypeError(f"With your own filter, pass {', '.join(options)} to SafetyFilter instead.")
    if actions.low.shape != (safety.model.input_dim,):
        raise ValueError(
            f"The model has input_dim={safety.model.input_dim}, but the environment's actions "
            f"have shape {actions.low.shape}. They must agree."
        )


def _monitor(judged: Constraint | SafetyFilter) -> Monitor:
    """A filter's specification is judged on that filter's back end."""
    if isinstance(judged, SafetyFilter):
        return Monitor(judged.spec, judged.certifier.backend, judged.model.angles)
    return Monitor(judged, "auto")


def _task_sensors(stack: Stack, task: Task, readers: Readers) -> Sensors:
    return Sensors(stack, task.state_dim, None, task.default_params.shape, readers)


def _own_sensors(stack: Stack, judged: Constraint | SafetyFilter, readers: Readers) -> Sensors:
    """A bare specification takes a state and parameters of any shape."""
    if isinstance(judged, SafetyFilter):
        size, params = judged.model.state_dim, judged.params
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
