"""What plain Python can step, save and restore: a twin, or a model."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.actuator import Actuator

Margins = list[float]
"""The value of each constraint: all are at least 0 where it is safe."""
HUGE = 1e12
"""Margins are clipped to this, so that an infinite one can be subtracted."""

Leaves = dict[Any, Any]
"""All the numbers and texts that a simulator holds, each under the path that leads to it."""


class Inventory(Protocol):
    """`systems/twins/inventory.py` says what each of these does."""

    def leaves(self) -> Leaves: ...

    def alter(self, leaves: Leaves) -> None: ...

    def spell(self, path: Any) -> str: ...

    def constants(self) -> list[float]: ...


class Dynamics(Protocol):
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

    def step(self, action: Action, exact: bool = False) -> tuple[Margins, bool]: ...

    def allowed(self) -> np.ndarray | None: ...

    def vector(self) -> np.ndarray: ...

    def place(self, vector: np.ndarray) -> None: ...

    @property
    def inventory(self) -> Inventory: ...

    def experimenting(self) -> AbstractContextManager[None]: ...


Snapshot = tuple[object, np.ndarray]
"""That of the dynamics, and the latest input."""


class Simulator:
    """Dynamics behind an actuator. Inputs are vectors, whatever the dynamics take.

    Args:
        dynamics: What is stepped.
        actions: Its action space.
        actuator: The limits on its input, and on the input's rate.
        initial: The input at a reset.
        with_input: Whether the latest input ends the state's vector. A rate limit implies it.

    Attributes:
        steps: How many it has taken.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        actions: Actions,
        actuator: Actuator,
        initial: np.ndarray,
        with_input: bool = False,
    ) -> None:
        self.dynamics, self.actions, self.actuator = dynamics, actions, actuator
        self.low, self.high, self.dt = actions.low, actions.high, actuator.dt
        self.stride = actuator.dt * actuator.rate_limit
        """The most that each input can change in a step."""
        self.is_limited = bool(np.isfinite(self.stride).any())
        self.with_input = with_input or self.is_limited
        self.u = self._initial = initial
        self.steps = 0
        self._vector: np.ndarray | None = None

    def fit(self, wanted: np.ndarray) -> np.ndarray:
        """The nearest input that can be applied now, and that the dynamics' own mask allows."""
        actions = self.actions
        if self.is_limited:
            wanted = np.minimum(np.maximum(wanted, self.u - self.stride), self.u + self.stride)
        if actions.is_continuous:
            u = np.minimum(np.maximum(wanted, self.low), self.high)
        else:  # NaN is no choice at all
            u = np.minimum(np.fmax(wanted, self.low), self.high)
            mask = self.dynamics.allowed()
            for index, allowed in () if mask is None else actions.choices(mask):
                u[index] = allowed[np.abs(allowed - u[index]).argmin()]
        return actions.rounded(u)

    def offered(self) -> np.ndarray:
        """For each action of a lone Discrete, whether the dynamics' own mask allows it now."""
        actions = np.arange(self.low[0], self.high[0] + 1)
        return np.isin(actions, [self.fit(action) for action in actions[:, None]])

    def step(self, u: np.ndarray, exact: bool = False) -> tuple[Margins, bool]:
        """Apply an input that fits. Returns the margins, and whether the episode has ended."""
        self.u, self._vector = u, None
        self.steps += 1
        return self.dynamics.step(self.actions.action(u), exact)

    def rollout(
        self, policy: Callable[["Simulator"], np.ndarray], lead: Iterable[np.ndarray] = ()
    ) -> Iterator[tuple[Margins, bool]]:
        """Each `step` under the leading inputs and then the policy, for as long as it is asked."""
        for wanted in lead:
            yield self.step(self.fit(wanted))
        while True:
            yield self.step(self.fit(policy(self)))

    def draw(self, seed: int, anew: bool = True) -> Snapshot:
        self.u, self._vector = self._initial, None
        return self.dynamics.draw(seed, anew), self.u

    def save(self) -> Snapshot:
        return self.dynamics.save(), self.u

    def load(self, snapshot: Snapshot) -> None:
        self.dynamics.load(snapshot[0])
        self.u, self._vector = snapshot[1], None

    def vector(self) -> np.ndarray:
        """The state. The next call may overwrite it."""
        if self._vector is None:
            own = self.dynamics.vector()
            self._vector = np.concatenate((own, self.u)) if self.with_input else own
        return self._vector

    def place(self, vector: np.ndarray) -> None:
        if self.with_input:
            vector, u = np.split(vector, [len(vector) - len(self.low)])
            self.u = np.clip(u, self.low, self.high)
        self.dynamics.place(vector)
        self._vector = None

    def has_blown_up(self, since: np.ndarray) -> bool:
        """Whether a number in the state has ceased to be one, which flat margins do not show."""
        return bool((np.isfinite(since) > np.isfinite(self.vector())).any())
