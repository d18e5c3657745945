"""A system that plain Python can step, save and restore: a twin, or a simulated model."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ubf_gym.systems.actuator import Actuator

Margins = list[float]
"""The value of each constraint: all are at least 0 where it is safe."""


Leaves = dict[Any, Any]
"""All the numbers and texts that a simulator holds, each under the path that leads to it."""


class Inventory(Protocol):
    """`systems/twins/inventory.py` says what each of these does."""

    def leaves(self) -> Leaves: ...

    def alter(self, leaves: Leaves) -> None: ...

    def spell(self, path: Any) -> str: ...

    def constants(self) -> list[float]: ...


class Simulator(Protocol):
    """`Twin` says what each of these does. A snapshot means nothing to anyone but its maker."""

    observation: Any

    @property
    def seconds(self) -> float: ...

    @property
    def is_random(self) -> bool: ...

    @property
    def by_sight(self) -> bool: ...

    def draw(self, seed: int, anew: bool = True) -> Any: ...

    def save(self) -> Any: ...

    def load(self, snapshot: Any) -> None: ...

    def step(self, action: Any, exact: bool = False) -> tuple[Margins, bool]: ...

    def allowed(self) -> np.ndarray | None: ...

    def vector(self) -> np.ndarray: ...

    def place(self, vector: np.ndarray) -> None: ...

    @property
    def inventory(self) -> Inventory: ...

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
        self.scale = actuator.dt * actuator.scale
        """The unit in which changes of the input are compared."""
        self.is_limited = bool(np.isfinite(self.stride).any())
        self.with_input = with_input or self.is_limited
        self.u = self._initial = initial
        self._vector: np.ndarray | None = None

    def reach(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest input that can follow this one."""
        return np.maximum(self.low, u - self.stride), np.minimum(self.high, u + self.stride)

    def fit(self, wanted: np.ndarray) -> np.ndarray:
        """The nearest input that can be applied now."""
        if self.is_discrete:
            return self._nearest_action(wanted.item())
        if self.is_limited:
            wanted = np.minimum(np.maximum(wanted, self.u - self.stride), self.u + self.stride)
        return np.minimum(np.maximum(wanted, self.low), self.high).astype(self.dtype)

    def _nearest_action(self, wanted: float) -> np.ndarray:
        low, high = self.low.item(), self.high.item()
        action = min(wanted, high) if wanted > low else low
        if (mask := self.allowed()) is not None:
            actions = low + np.flatnonzero(mask)
            action = actions[np.abs(actions - action).argmin()]
        return np.array([round(action)], self.dtype)

    def allowed(self) -> np.ndarray | None:
        """The simulator's own mask, unless it is for other actions or leaves none."""
        mask = self.simulator.allowed()
        fits = mask is not None and len(mask) == self.high[0] - self.low[0] + 1 and mask.any()
        return mask if fits else None

    def step(self, u: np.ndarray, exact: bool = False) -> tuple[Margins, bool]:
        """Apply an input that fits. Returns the margins, and whether the episode has ended."""
        self.u, self._vector = u, None
        if len(self._shape) == 1:
            return self.simulator.step(u, exact)
        return self.simulator.step(int(u[0]) if self.is_discrete else u.reshape(self._shape), exact)

    def draw(self, seed: int, anew: bool = True) -> tuple[Any, np.ndarray]:
        self.u, self._vector = self._initial, None
        return self.simulator.draw(seed, anew), self.u

    def save(self) -> tuple[Any, np.ndarray]:
        return self.simulator.save(), self.u

    def load(self, snapshot: tuple[Any, np.ndarray]) -> None:
        self.simulator.load(snapshot[0])
        self.u, self._vector = snapshot[1], None

    def vector(self) -> np.ndarray:
        """The state. The next call may overwrite it."""
        if self._vector is None:
            own = self.simulator.vector()
            self._vector = np.concatenate((own, self.u)) if self.with_input else own
        return self._vector

    def place(self, vector: np.ndarray) -> None:
        if self.with_input:
            vector, u = np.split(vector, [len(vector) - len(self.low)])
            self.u = np.clip(u, self.low, self.high)
        self.simulator.place(vector)
        self._vector = None
