"""Turn a wrapper's arguments and its inner environment into a `Loop`."""

import inspect
import json
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.envs.tasks import Task
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.model import Bound, Point
from ubf_gym.plant import Actuator
from ubf_gym.wrappers.control import Control, UBFControl, referee_of
from ubf_gym.wrappers.loop import Loop
from ubf_gym.wrappers.referee import Referee
from ubf_gym.wrappers.rewards import Penalties
from ubf_gym.wrappers.sensors import Reader, Sensors
from ubf_gym.wrappers.spaces import Observer, input_space
from ubf_gym.wrappers.stack import AnyEnv, Stack

PENALTY = 0.01
_controls: dict[str, Control] = {}
_own_controls: WeakValueDictionary[str, Control] = WeakValueDictionary()


def _shared(build: Callable[[], Control], *settings: Any) -> Control:
    """One control per process for equal settings, so that each is traced and compiled once.

    Settings that are users' objects count as equal only to themselves, and are not kept alive.
    """
    objects = []

    def describe(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if not isinstance(value, Task):
            objects.append(value)
        return f"{type(value).__name__} {id(value)}"

    key = json.dumps(settings, default=describe, sort_keys=True)
    known = _own_controls if objects else _controls
    if (control := known.get(key)) is None:
        known[key] = control = build()
        vars(control)["_settings"] = settings  # an id stays unique only while its object lives
    return control


def read_attribute(name: str, env: Any, observation: Any = None) -> np.ndarray:
    """An array that a built-in task holds, from one, from a native batch, or from each of many."""
    base = env.unwrapped
    return getattr(base, name) if hasattr(base, name) else np.array(base.get_attr(name))


def _keywords(*functions: Callable[..., Any]) -> list[str]:
    """The options that the functions take: their parameters that have a default."""
    parameters = [p for f in functions for p in inspect.signature(f).parameters.values()]
    return list(dict.fromkeys(p.name for p in parameters if p.default is not p.empty))


class Assembly:
    """What the wrappers need to know about an environment or a vector environment."""

    def __init__(self, env: AnyEnv) -> None:
        self.stack = Stack(env)
        self.task = self.stack.task
        prefix = "" if self.stack.rows is None else "single_"
        self.inputs = input_space(getattr(env, f"{prefix}action_space"))
        self.observations = getattr(env, f"{prefix}observation_space")
        self._input_limits = self.inputs.low, self.inputs.high, str(self.inputs.dtype)
        if self.task is not None and self.inputs.high[0] != 2 * self.task.input_limit:
            raise ValueError(
                "The task's actions have been changed by another wrapper. Apply only one of "
                "UBFSafetyFilter, CLFCBFFilter and InputRate, before any that alters actions."
            )

    def _built_in(self, remedy: str) -> Task:
        if self.task is None:
            raise ValueError(f"This is not one of the built-in UBF tasks: {remedy}.")
        return self.task

    def _actuator(self, dt: float, rate_limit: Any) -> Actuator:
        low, high = (side.astype(np.float64) for side in (self.inputs.low, self.inputs.high))
        limit = validation.bounds("rate_limit", rate_limit, len(low))
        return Actuator(validation.number("dt", dt), limit, low, high, self.inputs.dtype)

    def _nominal(self, nominal: Any, state_dim: int, params: np.ndarray) -> Bound | None:
        if nominal is None:
            return None
        law = Bound("nominal", nominal)
        example = Point(np.zeros(state_dim), np.zeros(self.inputs.shape), np.zeros(()), params)
        validation.probe("the nominal law", law, self.inputs.shape, example)
        return law

    def _loop(
        self,
        control: Control,
        sensors: Sensors | None,
        initial_input: Any,
        penalties: Penalties,
        status_codes: bool,
        referee: Referee | None = None,
    ) -> Loop:
        task, inputs = self.task, self.inputs
        if initial_input is None:
            initial_input = task.rest_input if task else np.clip(0.0, inputs.low, inputs.high)
        initial = validation.array("initial_input", initial_input, inputs.shape)
        initial = initial.astype(inputs.dtype)
        if not inputs.contains(initial):
            raise ValueError(f"initial_input {initial} lies outside the action space, {inputs}.")
        scaling = (task.rest_input, task.input_scale) if task else ()
        observer = None if control.takes_input else Observer(self.observations, inputs, *scaling)
        codes = validation.flag("status_codes", status_codes)
        return Loop(
            control, self.stack, sensors, inputs, observer, initial, penalties, codes, referee
        )

    def _task_sensors(self, task: Task, **readers: Reader | None) -> Sensors:
        return Sensors(self.stack, task.state_dim, None, task.default_params.shape, readers)

    def _own_sensors(self, safety: SafetyFilter, **readers: Reader | None) -> Sensors:
        size, params = safety.model.state_dim, safety._params
        if readers["state"] is None:
            self._check_default_state(size)
        return Sensors(self.stack, size, params, params.shape, readers)

    def _spec_sensors(self, spec: Constraint | SafetyFilter, **readers: Reader | None) -> Sensors:
        if isinstance(spec, SafetyFilter):
            return self._own_sensors(spec, **readers)
        validation.instance("spec", spec, Constraint, "give a Constraint or a SafetyFilter")
        if readers["state"] is None:
            self._check_default_state(None)
        return Sensors(self.stack, None, None if self.task else np.zeros(0), None, readers)

    def unfiltered(
        self,
        rate_limit: Any = None,
        dt: float | None = None,
        initial_input: Any = None,
        nominal: Any = None,
        violation_penalty: float = 0.0,
        *,
        spec: Constraint | SafetyFilter | None = None,
        state: Reader | None = None,
        params: Reader | None = None,
        time: Reader | None = None,
        status_codes: bool = False,
        **unknown: object,
    ) -> Loop:
        validation.options("option of InputRate", unknown, _keywords(self.unfiltered))
        if isinstance(spec, SafetyFilter):
            self._check_fit(spec, {})
            rate_limit = spec.rate_limit if rate_limit is None else rate_limit
            dt = spec.model.dt if dt is None else dt
        if rate_limit is None or dt is None or nominal is not None:
            task = self._built_in("pass rate_limit= and dt=, and no nominal=")
            rate_limit = task.rate_limit if rate_limit is None else rate_limit
            dt = task.dt if dt is None else dt
        actuator = self._actuator(dt, rate_limit)
        # Only a nominal law or a specification needs to see the state.
        sensors, referee, size, example = None, None, 0, np.zeros(0)
        if spec is not None:
            if nominal is not None:
                raise ValueError("Give nominal= or spec=, not both: a built-in task judges itself.")
            sensors = self._spec_sensors(spec, state=state, params=params, time=time)
            referee = referee_of(spec)
        elif any(reader is not None for reader in (state, params, time)):
            raise ValueError("state=, params= and time= serve a specification: pass spec= too.")
        elif nominal is not None:
            sensors, size, example = self._task_sensors(task), task.state_dim, task.default_params

        def build() -> Control:
            law = self._nominal(nominal, size, example)
            return Control(actuator, size, example.shape, False, law)

        key = self.task, self._input_limits, actuator.dt, actuator.rate_limit, nominal
        control, penalties = _shared(build, "none", *key), Penalties(0.0, violation_penalty)
        return self._loop(control, sensors, initial_input, penalties, status_codes, referee)

    def baseline(
        self,
        penalty: float = PENALTY,
        nominal: Any = None,
        status_codes: bool = False,
        **settings: Any,
    ) -> Loop:
        from ubf_gym.wrappers.baseline import CLFCBFControl  # OSQP and SciPy are slow to import

        valid = _keywords(CLFCBFControl, self.baseline)
        validation.options("option of CLFCBFFilter", settings, valid)
        if "clf" in settings:
            settings["clf"] = validation.flag("clf", settings["clf"])
        task = self._built_in(
            "CLFCBFFilter needs their CLF and input polytope; use UBFSafetyFilter"
        )
        self.stack.refuse_sticky_actions()

        def build() -> Control:
            law = self._nominal(nominal, task.state_dim, task.default_params)
            return CLFCBFControl(task, self._actuator(task.dt, task.rate_limit), law, **settings)

        control = _shared(build, "clf-cbf", task, nominal, settings)
        penalties = Penalties(penalty, 0.0)
        return self._loop(control, self._task_sensors(task), None, penalties, status_codes)

    def filtered(
        self,
        safety: SafetyFilter | None = None,
        *,
        state: Reader | None = None,
        params: Reader | None = None,
        time: Reader | None = None,
        action: str = "rate",
        nominal: Any = None,
        initial_input: Any = None,
        penalty: float = PENALTY,
        status_codes: bool = False,
        **options: Any,
    ) -> Loop:
        valid = _keywords(self.filtered, SafetyFilter)
        validation.options("option of UBFSafetyFilter", options, valid)
        takes_input = validation.one_of("action", action, ["rate", "input"]) == "input"
        if takes_input and nominal is not None:
            raise ValueError(
                "nominal= makes the action a residual rate, so it needs action='rate'."
            )
        self.stack.refuse_sticky_actions()
        if safety is None:
            task = self._built_in(
                "pass a SafetyFilter, as in UBFSafetyFilter(env, safety, state=...)"
            )
            sensors = self._task_sensors(task, state=state, params=params, time=time)
            if options.get("stability") is not None:
                options["stability"] = validation.flag("stability", options["stability"])
        else:
            self._check_fit(safety, options)
            sensors = self._own_sensors(safety, state=state, params=params, time=time)

        def build() -> Control:
            chosen = safety or task.safety_filter(**options)
            actuator = self._actuator(chosen.model.dt, chosen.rate_limit)
            law = self._nominal(nominal, chosen.model.state_dim, chosen._params)
            return UBFControl(chosen, safety is not None, actuator, takes_input, law)

        key = self.task, self._input_limits, safety, takes_input, nominal, options
        control = _shared(build, "ubf", *key)
        return self._loop(control, sensors, initial_input, Penalties(penalty, 0.0), status_codes)

    def _check_fit(self, safety: SafetyFilter, options: dict[str, Any]) -> None:
        validation.instance(
            "safety", safety, SafetyFilter, "build one with SafetyFilter(model, spec, ...)"
        )
        if options:
            raise TypeError(
                f"With your own filter, pass {', '.join(options)} to SafetyFilter instead."
            )
        if self.inputs.shape != (safety.model.input_dim,):
            raise ValueError(
                f"The model has input_dim={safety.model.input_dim}, but the environment's actions "
                f"have shape {self.inputs.shape}. They must agree."
            )

    def _check_default_state(self, size: int | None) -> None:
        """Without `state=`, it is a task's own or the observation. `size` is None for any."""
        if self.task is not None:
            source, shape = "The task's state", (self.task.state_dim,)
        else:
            self.stack.refuse_altered_observations()
            is_box = isinstance(self.observations, spaces.Box)
            source, shape = "The observation", self.observations.shape if is_box else ()
        if len(shape) != 1 or size not in (None, shape[0]):
            wanted = "a vector" if size is None else f"the model's state of length {size}"
            raise ValueError(
                f"{source} is not {wanted}. Pass state=lambda env, observation: ... to say where "
                "the state is."
            )
