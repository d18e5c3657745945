"""How the current input joins an observation."""

from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym.systems.actions import Actions
from ubf_gym.systems.point import Field
from ubf_gym.validation import Numbers


class Observer:
    """Appends the input to a vector. Any other observation becomes a Dict with the key "input"."""

    def __init__(
        self, inner: spaces.Space, inputs: Actions, rest: Numbers = 0.0, scale: Numbers = 1.0
    ) -> None:
        self._rest, self._scale = np.asarray(rest, float), np.asarray(scale, float)
        self._is_centred = not self._rest.any()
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
            scaled = (u if self._is_centred else u - self._rest) / self._scale
            return np.concatenate((observation, scaled), -1, dtype=self._dtype)
        return (dict(observation) if self._is_dict else {"observation": observation}) | {
            "input": self.scaled(u)
        }
