"""The spaces that the wrappers show, and how the current input joins an observation."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field
from ubf_gym.validation import Numbers


class Inputs:
    """An inner action space as a vector of numbers. A discrete action is one whole number."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space, self.is_discrete = space, isinstance(space, spaces.Discrete)
        self.box: spaces.Box[Any]
        if isinstance(space, spaces.Discrete):
            first, count = int(space.start), int(space.n)
            self.box = spaces.Box(first, first + count - 1, (1,), np.int64)
        elif isinstance(space, spaces.Box) and space.dtype.kind == "f":
            self.box = spaces.Box(space.low.ravel(), space.high.ravel(), dtype=space.dtype.type)
        else:
            raise TypeError(
                f"The action space is {space}, but the wrappers need a Box of floats or a "
                "Discrete. Convert it with gymnasium.wrappers.TransformAction."
            )
        self._shape, self._dtype = space.shape or (), self.box.dtype

    def actuator(self, dt: float, rate_limit: np.ndarray) -> Actuator:
        low, high = self.box.low.astype(float), self.box.high.astype(float)
        return Actuator(validation.number("dt", dt), rate_limit, low, high, self._dtype)

    def taken(self, action: Numbers, batch: tuple[int, ...]) -> np.ndarray:
        """An agent's action for this space, checked, as one vector for each environment."""
        values = validation.array("The action", action, (*batch, *self._shape))
        if (
            self.is_discrete
            and not ((values % 1 == 0) & (self.box.low <= values) & (values <= self.box.high)).all()
        ):
            raise ValueError(f"The action must be in {self.space}, but is {values}.")
        return values if len(self._shape) == 1 else values.reshape(*batch, -1)

    def given(self, u: np.ndarray) -> Any:
        """Inputs as the environment takes them."""
        if len(self._shape) == 1:
            return u.astype(self._dtype)
        if self.is_discrete and u.ndim == 1:
            return int(u[0])
        return u.astype(self._dtype).reshape((*u.shape[:-1], *self._shape))


class Observer:
    """Appends the input to a vector. Any other observation becomes a Dict with the key "input"."""

    def __init__(
        self, inner: spaces.Space, inputs: spaces.Box, rest: Numbers = 0.0, scale: Numbers = 1.0
    ) -> None:
        self._rest, self._scale = np.asarray(rest, float), np.asarray(scale, float)
        dtype: Any = inner.dtype
        self._is_vector = (
            isinstance(inner, spaces.Box) and len(inner.shape) == 1 and dtype.kind == "f"
        )
        self._is_dict = isinstance(inner, spaces.Dict)
        self._dtype: Any = dtype if self._is_vector else np.float32
        low, high = self.scaled(inputs.low), self.scaled(inputs.high)
        self.space: spaces.Space
        if isinstance(inner, spaces.Box) and self._is_vector:
            self.space = spaces.Box(
                np.append(inner.low, low), np.append(inner.high, high), dtype=self._dtype
            )
            return
        parts = dict(inner.spaces) if isinstance(inner, spaces.Dict) else {"observation": inner}
        if "input" in parts:
            raise ValueError(
                "The observation has a key 'input' already, which the wrapper needs. Rename it."
            )
        self.space = spaces.Dict(parts | {"input": spaces.Box(low, high, dtype=self._dtype)})

    def scaled(self, u: Field) -> Field:
        return ((u - self._rest) / self._scale).astype(self._dtype)

    def __call__(self, observation: Any, u: np.ndarray) -> Any:
        """Works on one observation or on a batch."""
        if self._is_vector:
            return np.concatenate((observation, self.scaled(u)), axis=-1, dtype=self._dtype)
        return (dict(observation) if self._is_dict else {"observation": observation}) | {
            "input": self.scaled(u)
        }
