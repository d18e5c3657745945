"""The running state of a control, shared by the single and the vector wrappers."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from ubf_gym import validation
from ubf_gym.filters import memory
from ubf_gym.filters.result import SafetyWarning
from ubf_gym.model import Point
from ubf_gym.program import Shared, Table
from ubf_gym.wrappers.control import Control
from ubf_gym.wrappers.spaces import Observer

Sensor = Callable[[Any, Any], Any]
"""`(env, observation) -> array`."""


@dataclass(eq=False)
class Sensors(Shared):
    """How to read the state and the parameters off an environment."""

    state: Sensor | None = None
    params: Sensor | None = None
    params_change: bool = True
    """Whether the parameters can change within an episode."""


class UncertifiedStart(ValueError):
    """An episode would begin where the filter cannot promise safety."""


class Loop:
    """One environment (`rows=None`) or many under a control."""

    def __init__(
        self,
        control: Control,
        rows: int | None,
        sensors: Sensors,
        inputs: spaces.Box,
        observer: Observer | None,
        initial_input: np.ndarray,
        penalty: float,
        violation_penalty: float = 0.0,
    ) -> None:
        self.control, self.sensors, self.observer = control, sensors, observer
        self.table = Table(control.decision, rows)
        self._penalty = validation.number("penalty", penalty, zero=True)
        self._fine = validation.number("violation_penalty", violation_penalty, zero=True)
        self.action_space = (
            inputs if control.takes_input else spaces.Box(-1, 1, inputs.shape, np.float32)
        )
        self._initial_input, self._dtype = initial_input, inputs.dtype
        self._warnings: set[str] = set()

    def sense(self, env: Any, observation: Any, at_start: bool = False) -> None:
        table, sensors = self.table, self.sensors
        if sensors.state is not None:
            table.x[...] = validation.array(
                "The state", sensors.state(env, observation), table.x.shape
            )
        if sensors.params is not None and (at_start or sensors.params_change):
            params = validation.array("params", sensors.params(env, observation))
            if params.shape not in (table.params.shape, self.control.decision.fields["params"]):
                raise ValueError(
                    f"params must have shape {table.params.shape}, not {params.shape}."
                )
            memory.set_params(table, params)

    def begin(self, rows: Sequence[Any]) -> list[Any]:
        """Start episodes in rows whose state has been sensed. Returns those that are refused."""
        table, index = self.table, rows if self.table.t.ndim else ...
        table.u[index] = self._initial_input
        for field in (table.t, table.decision, table.report, table.totals):
            field[index] = 0.0
        table.run(self.control.admission, rows)
        return [row for row in rows if not table.known[row]]

    def refusal(self, row: Any) -> UncertifiedStart:
        """The error for a row that was not admitted."""
        z = Point(*(getattr(self.table, part)[row] for part in Point._fields))
        where = "" if row is ... else f" of environment {row}"
        return UncertifiedStart(
            f"The start{where}, x = {z.x}, is not certified safe. {self.control.explain(z)}"
        )

    def decide(self, action: Any) -> np.ndarray:
        """The input to apply, in the environment's dtype."""
        table = self.table
        table.action[...] = validation.array("The action", action, table.u.shape)
        self.control.decide(table)
        return table.next_u.astype(self._dtype)

    def close_step(self, cost: Any) -> None:
        """Book the step, after the new state has been sensed."""
        self.table.cost[...] = cost
        self.table.run(self.control.audit)

    def reward(self, inner: Any, correction: Any, cost: Any) -> Any:
        return inner - self._penalty * correction**2 - self._fine * cost

    def observation(self, inner: Any) -> Any:
        return inner if self.observer is None else self.observer(inner, self.table.u)

    def warn_uncertified(self) -> None:
        self._warn_once("uncertified", self.control.advice)

    def warn_off_model(self, residual: float) -> None:
        self._warn_once(
            "model",
            f"The real state is {residual:.3g} away from the model's prediction, more than was "
            "declared, so safety is not guaranteed. Correct the model, or declare the error with "
            "disturbance= and noise=. info['residual'] reports it at each step.",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings:
            self._warnings.add(topic)
            warnings.warn(message, SafetyWarning, stacklevel=4)
