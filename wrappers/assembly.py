"""Turn a wrapper's arguments and its inner environment into a `Loop`."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.envs.tasks import Task
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.model import Bound, Point
from ubf_gym.plant import Actuator
from ubf_gym.wrappers.control import Control, UBFControl
from ubf_gym.wrappers.loop import Loop, Sensor, Sensors
from ubf_gym.wrappers.spaces import Observer, input_space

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


def _attribute(name: str) -> Sensor:
    return partial(read_attribute, name)


class Assembly:
    """What the wrappers need to know about an environment or a vector environment."""

    def __init__(self, env: Any) -> None:
        self.rows: int | None = env.num_envs if isinstance(env, gym.vector.VectorEnv) else None
        prefix = "" if self.rows is None else "single_"
        self.inputs = input_space(getattr(env, f"{prefix}action_space"))
        self.observations = getattr(env, f"{prefix}observation_space")
        self._input_limits = self.inputs.low, self.inputs.high, str(self.inputs.dtype)
        base = env.unwrapped
        task = getattr(base, "task", None)
        if hasattr(base, "call") and base.call("has_wrapper_attr", "measured_state")[0]:
            task = base.get_attr("task")[0]
        self.task = task if isinstance(task, Task) else None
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
        self, control: Control, sensors: Sensors, initial_input: Any, *penalties: float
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
        return Loop(control, self.rows, sensors, inputs, observer, initial, *penalties)

    def _task_sensors(self) -> Sensors:
        return Sensors(_attribute("measured_state"), _attribute("params"), params_change=False)

    def unfiltered(
        self,
        rate_limit: Any = None,
        dt: float | None = None,
        initial_input: Any = None,
        nominal: Any = None,
        violation_penalty: float = 0.0,
    ) -> Loop:
        if rate_limit is None or dt is None or nominal is not None:
            task = self._built_in("pass rate_limit= and dt=, and no nominal=")
            rate_limit = task.rate_limit if rate_limit is None else rate_limit
            dt = task.dt if dt is None else dt
        actuator = self._actuator(dt, rate_limit)
        # Only a nominal law needs to see the state.
        sensors, size, params = Sensors(), 0, np.zeros(0)
        if nominal is not None:
            sensors, size, params = self._task_sensors(), task.state_dim, task.default_params

        def build() -> Control:
            law = self._nominal(nominal, size, params)
            return Control(actuator, size, params.shape, False, law)

        key = self.task, self._input_limits, actuator.dt, actuator.rate_limit, nominal
        control = _shared(build, "none", *key)
        return self._loop(control, sensors, initial_input, 0.0, violation_penalty)

    def baseline(self, penalty: float = PENALTY, nominal: Any = None, **settings: Any) -> Loop:
        from ubf_gym.wrappers.baseline import CLFCBFControl  # OSQP and SciPy are slow to import

        task = self._built_in(
            "CLFCBFFilter needs their CLF and input polytope; use UBFSafetyFilter"
        )

        def build() -> Control:
            law = self._nominal(nominal, task.state_dim, task.default_params)
            return CLFCBFControl(task, self._actuator(task.dt, task.rate_limit), law, **settings)

        control = _shared(build, "clf-cbf", task, nominal, settings)
        return self._loop(control, self._task_sensors(), None, penalty)

    def filtered(
        self,
        safety: SafetyFilter | None = None,
        *,
        state: Sensor | None = None,
        params: Sensor | None = None,
        action: str = "rate",
        nominal: Any = None,
        initial_input: Any = None,
        penalty: float = PENALTY,
        **options: Any,
    ) -> Loop:
        takes_input = validation.one_of("action", action, ["rate", "input"]) == "input"
        if takes_input and nominal is not None:
            raise ValueError(
                "nominal= makes the action a residual rate, so it needs action='rate'."
            )
        for name, sensor in (("state", state), ("params", params)):
            if sensor is not None and not callable(sensor):
                raise TypeError(f"{name}= must be a function (env, observation) -> array.")
        if safety is None:
            task = self._built_in(
                "pass a SafetyFilter, as in UBFSafetyFilter(env, safety, state=...)"
            )
            sensors = self._task_sensors()
        else:
            self._check_fit(safety, options)
            sensors = Sensors(
                state or self._default_state(safety), lambda *_: safety._params, False
            )
        sensors.state = state or sensors.state
        if params is not None:
            sensors.params, sensors.params_change = params, True

        def build() -> Control:
            chosen = safety or task.safety_filter(**options)
            actuator = self._actuator(chosen.model.dt, chosen.rate_limit)
            law = self._nominal(nominal, chosen.model.state_dim, chosen._params)
            return UBFControl(chosen, safety is not None, actuator, takes_input, law)

        key = self.task, self._input_limits, safety, takes_input, nominal, options
        control = _shared(build, "ubf", *key)
        return self._loop(control, sensors, initial_input, penalty)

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

    def _default_state(self, safety: SafetyFilter) -> Sensor:
        if self.task is not None:
            return _attribute("measured_state")
        space = self.observations
        if isinstance(space, spaces.Box) and space.shape == (safety.model.state_dim,):
            return lambda env, observation: observation
        raise ValueError(
            f"The observation is not the model's state of length {safety.model.state_dim}. Pass "
            "state=lambda env, observation: ... to say where the state is."
        )
