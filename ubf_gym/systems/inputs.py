"""An environment's action space, as the inputs of a system."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.systems.actuator import Actuator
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

    def initial(self, wanted: Numbers | None) -> np.ndarray:
        """The input at a reset: by default zero, or the nearest to it."""
        box = self.box
        given = np.clip(0, box.low, box.high) if wanted is None else wanted
        flat = np.ravel(validation.array("initial_input", given))
        initial = validation.array("initial_input", flat, box.shape).astype(box.dtype)
        if not box.contains(initial):
            raise ValueError(
                f"initial_input {initial} lies outside the action space, {self.space}."
            )
        return initial

    def taken(self, action: Numbers, batch: tuple[int, ...]) -> np.ndarray:
        """An agent's action for this space, checked, as one vector for each environment."""
        values = validation.array("The action", action, batch + self._shape)
        if len(self._shape) == 1:
            return values
        if (
            self.is_discrete
            and not ((values % 1 == 0) & (self.box.low <= values) & (values <= self.box.high)).all()
        ):
            raise ValueError(f"The action must be in {self.space}, but is {values}.")
        return values.reshape(*batch, -1)

    def given(self, u: np.ndarray) -> Any:
        """Inputs as the environment takes them."""
        if len(self._shape) == 1:
            return u.astype(self._dtype)
        if self.is_discrete and u.ndim == 1:
            return int(u[0])
        return u.astype(self._dtype).reshape((*u.shape[:-1], *self._shape))
