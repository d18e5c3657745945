"""Read the state, the parameters and the time off an environment."""

import copy
import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any

import numpy as np

from ubf_gym import validation
from ubf_gym.envs.world import Gauges
from ubf_gym.runtime.sharing import Portable, Shared
from ubf_gym.systems.twins.layers import unwrap
from ubf_gym.validation import Numbers
from ubf_gym.wrappers.inner.plant import Reading
from ubf_gym.wrappers.inner.protocol import Observation
from ubf_gym.wrappers.inner.stack import AnyEnv, Stack

Reader = Callable[..., Numbers]
"""`(env, observation) -> array`, or a bound method that takes those two or nothing."""


class _EnvMethod(Shared):
    """A method of an environment or of one of its wrappers, without that object."""

    def __init__(self, function: Reader, owner: str) -> None:
        self.function, self.owner = function, owner

    def bound(self, env: AnyEnv) -> MethodType:
        for layer in unwrap(env):
            if type(layer).__qualname__ == self.owner:
                return MethodType(self.function, layer)
        raise ValueError(
            f"{self.function.__name__} is a method of {self.owner}, which this environment lacks. "
            "Pass a function (env, observation) -> array."
        )


def recordable(env: AnyEnv, settings: dict[str, Any]) -> dict[str, Any]:
    """A wrapper's arguments for its `spec`, from which it is built round another environment."""

    def record(value: object) -> object:
        if inspect.ismethod(value) and any(value.__self__ is layer for layer in unwrap(env)):
            return _EnvMethod(value.__func__, type(value.__self__).__qualname__)
        return value if callable(value) or hasattr(value, "predict") else copy.deepcopy(value)

    return {name: record(value) for name, value in settings.items()}


class Sensor:
    """A user's `state=`, `params=` or `time=`.

    A method is held apart from its object, which is then copied together with the environment.
    """

    def __init__(self, name: str, reader: Reader | _EnvMethod, env: AnyEnv) -> None:
        if isinstance(reader, _EnvMethod):
            reader = reader.bound(env)
        self.takes_arguments = callable(reader) and _accepts(reader, 2)
        if not (self.takes_arguments or (inspect.ismethod(reader) and _accepts(reader, 0))):
            raise TypeError(
                f"{name}= must be a function (env, observation) -> array, or a bound method that "
                "takes those two arguments or none."
            )
        self._owner = (reader.__self__,) if inspect.ismethod(reader) else ()
        self._function = Portable(reader.__func__ if inspect.ismethod(reader) else reader)

    def __call__(self, env: object, observation: Observation) -> object:
        if self.takes_arguments:
            return self._function.value(*self._owner, env, observation)
        return self._function.value(*self._owner)


def _accepts(function: Reader, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature
        pass
    return True


class Sensors:
    """Takes each part of a `Reading` from the user's function, or else from where it is by default.

    Args:
        stack: The environment.
        readers: Those of `state`, `params` and `time` that the user has given.
        state_dim: The length of the state, None for any, or 0 if nothing needs reading.
        params: The parameters if nothing reads them, or None for a built-in task's own.
        params_shape: Their shape, or None for any.

    Attributes:
        observed: Whether the observation is taken as the state.
    """

    def __init__(
        self,
        stack: Stack,
        readers: dict[str, Reader],
        state_dim: int | None,
        params: np.ndarray | None = None,
        params_shape: tuple[int, ...] | None = None,
    ) -> None:
        self.stack, self._batch = stack, () if stack.rows is None else (stack.rows,)
        self._state_shape = None if state_dim is None else (*self._batch, state_dim)
        self._params, self._params_shape = params, params_shape
        self.given = {name: Sensor(name, reader, stack.env) for name, reader in readers.items()}
        self.is_blind = state_dim == 0
        self.observed = not self.is_blind and stack.task is None and "state" not in readers

    def read(self, observation: Observation, gauges: Gauges | None) -> Reading:
        """`gauges` are those of a built-in task."""
        if gauges is None:
            state = self.checked("state", observation) if self.observed else None
            params, time = self._params, None
        else:
            state, time = gauges.measured, gauges.t
            params = gauges.params if self._params is None else self._params
        if not self.given:
            return Reading(state, params, time, gauges)
        found = {"state": state, "params": params, "time": time}
        for name, sensor in self.given.items():
            found[name] = self.checked(name, sensor(self.stack.env, observation)).copy()
        return Reading(**found, gauges=gauges)

    def checked(self, name: str, value: object) -> np.ndarray:
        """The "state", "params" or "time" as finite numbers of the right shape."""
        if name == "state":
            x = validation.array("The state", value, self._state_shape)
            if x.ndim != len(self._batch) + 1:
                raise ValueError(f"Each state must be a vector, but state= has shape {x.shape}.")
            return x
        result = validation.array(name, value)
        shape = () if name == "time" else self._params_shape
        if shape is None:
            shape = result.shape[len(self._batch) :]
        if result.shape == (*self._batch, *shape):
            return result
        if result.shape != shape:
            raise ValueError(
                f"{name} must have shape {(*self._batch, *shape)}, not {result.shape}."
            )
        return np.broadcast_to(result, (*self._batch, *shape))
