"""Check a wrapper's arguments against its inner environment, and build its supervisor."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.envs.settings import Options
from ubf_gym.envs.tasks import Task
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

Source = Task | SafetyFilter | Constraint | None
"""What says how the plant is read and judged. With None, nothing needs reading."""
Builder = Callable[..., tuple[Compiled, Source]]
_READERS = "state", "params", "time"
_OF_THE_INTERFACE = "action", "initial_input", "penalty", "violation_penalty", "status_codes"


def supervisor(builder: Builder, env: AnyEnv, settings: Options) -> Supervisor:
    """`builder` gets those of a wrapper's arguments that concern its loop."""
    stack, rest = Stack(env), dict(settings)
    readers = {name: x for name in _READERS if (x := rest.pop(name, None)) is not None}
    shown = interface(stack, **{name: rest.pop(name) for name in _OF_THE_INTERFACE if name in rest})
    if readers and builder is unfiltered and rest["spec"] is None:
        raise ValueError("state=, params= and time= serve a specification: pass spec= too.")
    code, source = builder(stack, shown, **rest)
    sensors, monitor = _instruments(stack, source, readers)
    plant = MeasuredPlant(sensors, code.loop.certifier, monitor)
    return Supervisor(CompiledEpisodes(code, stack.rows), plant, shown)


def unfiltered(
    stack: Stack,
    shown: Interface,
    rate_limit: Numbers | None,
    dt: float | None,
    spec: Constraint | SafetyFilter | None,
    nominal: Nominal | None,
) -> tuple[Compiled, Source]:
    """For `InputRate`."""
    if isinstance(spec, SafetyFilter):
        _check_fit(spec, shown.actions, {})
        if rate_limit is None and np.isfinite(spec.rate_limit).all():
            rate_limit = spec.rate_limit
        dt = spec.model.dt if dt is None else dt
    elif spec is not None:
        validation.instance("spec", spec, Constraint, "give a Constraint or a SafetyFilter")
    if rate_limit is None or dt is None or nominal is not None:
        task = _built_in(stack, "pass rate_limit= and dt=, and no nominal=")
        rate_limit = task.rate_limit if rate_limit is None else rate_limit
        dt = task.dt if dt is None else dt
    if spec is not None and nominal is not None:
        raise ValueError("Give nominal= or spec=, not both: a built-in task judges itself.")
    limit = validation.bounds("rate_limit", rate_limit, len(shown.initial_input))
    code = loops.unfiltered(shown.actions, dt, limit, stack.task, nominal)
    return code, spec if nominal is None else task


def baseline(stack: Stack, shown: Interface, **settings: Any) -> tuple[Compiled, Source]:
    """For `CLFCBFFilter`."""
    task = _built_in(stack, "CLFCBFFilter needs their CLF and input polytope; use UBFSafetyFilter")
    stack.refuse_sticky_actions()
    return loops.baseline(shown.actions, task, **settings), task


def filtered(
    stack: Stack,
    shown: Interface,
    safety: SafetyFilter | None,
    nominal: Nominal | None,
    **options: object,
) -> tuple[Compiled, Source]:
    """For `UBFSafetyFilter` and its vector form."""
    takes_input = shown.observer is None
    if takes_input and nominal is not None:
        raise ValueError("nominal= makes the action a residual rate, so it needs action='rate'.")
    stack.refuse_sticky_actions()
    if safety is None:
        task = _built_in(stack, "use shield(env, safe), or pass a SafetyFilter with its model")
        return loops.filtered(shown.actions, task, takes_input, nominal, options), task
    _check_fit(safety, shown.actions, options)
    if not takes_input and np.isinf(safety.rate_limit).any():
        raise ValueError("The filter has no rate_limit to scale actions by: pass action='input'.")
    if not shown.actions.is_continuous and (
        np.isfinite(safety.rate_limit).any() or safety.stability is not None
    ):
        raise ValueError("Discrete actions take no rate_limit and no stability: leave them out.")
    return loops.filtered(shown.actions, safety, takes_input, nominal, {}), safety


def interface(
    stack: Stack,
    action: str = "rate",
    initial_input: Numbers | None = None,
    penalty: float = 0.0,
    violation_penalty: float = 0.0,
    status_codes: bool = False,
) -> Interface:
    takes_input = validation.one_of("action", action, ["rate", "input"]) == "input"
    penalties = Penalties(penalty, violation_penalty)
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


def _built_in(stack: Stack, remedy: str) -> Task:
    if stack.task is None:
        raise ValueError(f"This is not one of the built-in UBF tasks: {remedy}.")
    return stack.task


def _check_fit(safety: SafetyFilter, actions: Actions, options: Options) -> None:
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


def _instruments(
    stack: Stack, source: Source, readers: dict[str, Reader]
) -> tuple[Sensors, Monitor | None]:
    """A bare specification takes a state and parameters of any shape."""
    if source is None:
        return Sensors(stack, readers, 0), None
    if isinstance(source, Task):
        return Sensors(stack, readers, source.state_dim, None, source.default_params.shape), None
    if isinstance(source, SafetyFilter):
        size, params = source.model.state_dim, source.params
        sensors = Sensors(stack, readers, size, params, params.shape)
        monitor = Monitor(source.spec, source.certifier.backend, source.model.angles)
    else:
        size, sensors = 0, Sensors(stack, readers, None, None if stack.task else np.zeros(0))
        monitor = Monitor(source, "auto")
    if "state" not in readers:
        _check_default_state(stack, size)
    return sensors, monitor


def _check_default_state(stack: Stack, size: int) -> None:
    """It must be a vector of that size, or of any if that is 0."""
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
