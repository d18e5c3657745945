"""A model and its specification as a simulator, so that one search serves models and twins."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from ubf_gym.runtime.program import Program, Table
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.point import Function, Point
from ubf_gym.systems.simulator import Leaves, Margins
from ubf_gym.systems.system import System


class _Row(NamedTuple):
    point: Point
    value: Array | np.ndarray


class Simulated:
    """`Dynamics`. `margin` is the specification's exact value, and `start` draws a state."""

    observation = None
    seconds = 5e-6
    is_random = by_sight = False

    def __init__(
        self,
        system: System,
        actions: Actions,
        margin: Function,
        example: Point,
        start: Callable[[np.random.Generator], np.ndarray],
    ) -> None:
        def step(row: _Row) -> _Row:
            after = system.advance(row.point, row.point.u)
            return _Row(after, margin(after))

        first = _Row(example, np.zeros(()))
        self._table, self._step, self._start = Table(first), Program(step, first, "auto"), start
        self._table.write(first)
        self._z, self._actions, self.angles = self._table.view.point, actions, system.angles
        if self._step.backend == "xla":
            self.seconds = 2e-4

    def draw(self, seed: int, anew: bool = True) -> tuple[np.ndarray, float]:
        self.load((self._start(np.random.default_rng(seed)), 0.0))
        return self.save()

    def save(self) -> tuple[np.ndarray, float]:
        return self._z.x.copy(), float(self._z.t)

    def load(self, snapshot: tuple[np.ndarray, float]) -> None:
        self._z.x[:], self._z.t[()] = snapshot

    def step(self, action: Action, exact: bool = False) -> tuple[Margins, bool]:
        is_vector = type(action) is np.ndarray and action.ndim == 1
        self._z.u[:] = action if is_vector else self._actions.vector(action)
        self._table.run(self._step)
        value = float(self._table.view.value)
        return [value if value == value else -np.inf], False

    def vector(self) -> np.ndarray:
        return self._z.x

    def place(self, vector: np.ndarray) -> None:
        self._z.x[:] = vector

    def allowed(self) -> None:
        return None

    @property
    def inventory(self) -> Self:
        return self

    def leaves(self) -> Leaves:
        return {"t": float(self._z.t)} | {f"x[{i}]": x for i, x in enumerate(self._z.x.tolist())}

    def alter(self, leaves: Leaves) -> None:
        self._z.t[()], *self._z.x[:] = (self.leaves() | leaves).values()

    def spell(self, path: str) -> str:
        return path

    def constants(self) -> list[float]:
        return []

    def experimenting(self) -> AbstractContextManager[None]:
        return nullcontext()
