"""A system that plain Python can step, save and restore: a twin, or a simulated model."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ubf_gym.systems.actuator import Actuator

Margins = list[float]
"""The value of each constraint: all are at least 0 where it is safe."""


class Simulator(Protocol):
    """`Twin` says what each of these does. A snapshot means nothing to anyone but its maker."""

    observation: Any
    seconds: float

    def draw(self, seed: int) -> Any: ...

    def save(self) -> Any: ...

    def load(self, snapshot: Any) -> None: ...

    def step(self, action: Any) -> tuple[Margins, bool]: ...

    def vector(self) -> np.ndarray: ...

    def place(self, vector: np.ndarray) -> None: ...

    def isolated(self) -> AbstractContextManager[None]: ...

    def experimenting(self) -> AbstractContextManager[None]: ...


class Sandbox:
    """A simulator behind an actuator. Inputs are vectors, whatever the simulator takes.

    Args:
        simulator: What is stepped.
        actuator: The limits on its input, and on the input's rate.
        shape: That of the simulator's actions.
        initial: The input at a reset.
        with_input: Whether the latest input ends the state's vector. A rate limit implies it.
    """

    def __init__(
        self,
        simulator: Simulator,
        actuator: Actuator,
        shape: tuple[int, ...],
        initial: np.ndarray,
        with_input: bool = False,
    ) -> None:
        assert actuator.low is not None
        assert actuator.high is not None
        self.simulator, self.low, self.high = simulator, actuator.low, actuator.high
        self.is_discrete, self.dtype, self._shape = actuator.is_discrete, actuator.dtype, shape
        self.dt, self.rate_limit = actuator.dt, actuator.rate_limit
        self.stride = actuator.dt * actuator.rate_limit
        """The most that each input can change in a step."""
        self.is_limited = bool(np.isfinite(self.stride).any())
        self.with_input = with_input or self.is_limited
        self.u = self._initial = initial

    def fit(self, wanted: np.ndarray) -> np.ndarray:
        """The nearest input that can be applied now."""
        if self.is_limited:
            wanted = np.minimum(np.maximum(wanted, self.u - self.stride), self.u + self.stride)
        clipped = np.minimum(np.maximum(wanted, self.low), self.high)
        return (np.rint(clipped) if self.is_discrete else clipped).astype(self.dtype)

    def step(self, u: np.ndarray) -> tuple[Margins, bool]:
        """Apply an input that fits. Returns the margins, and whether the episode has ended."""
        self.u = u
        if len(self._shape) == 1:
            return self.simulator.step(u)
        return self.simulator.step(int(u[0]) if self.is_discrete else u.reshape(self._shape))

    def draw(self, seed: int) -> tuple[Any, np.ndarray]:
        self.u = self._initial
        return self.simulator.draw(seed), self.u

    def save(self) -> tuple[Any, np.ndarray]:
        return self.simulator.save(), self.u

    def load(self, snapshot: tuple[Any, np.ndarray]) -> None:
        self.simulator.load(snapshot[0])
        self.u = snapshot[1]

    def vector(self) -> np.ndarray:
        """The state. The next call may overwrite it."""
        own = self.simulator.vector()
        return np.concatenate((own, self.u)) if self.with_input else own

    def place(self, vector: np.ndarray) -> None:
        if self.with_input:
            vector, u = np.split(vector, [len(vector) - len(self.low)])
            self.u = np.clip(u, self.low, self.high)
        self.simulator.place(vector)
