"""The CLF-CBF-QP with slacks, as a control."""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.stability import Stability
from ubf_gym.envs.tasks import Task
from ubf_gym.filters import clf_cbf, memory
from ubf_gym.filters.least_norm import LeastNorm
from ubf_gym.filters.result import Status
from ubf_gym.model import Point
from ubf_gym.plant import Actuator
from ubf_gym.program import Record, Shapes, Table
from ubf_gym.wrappers.control import Control, referee_of

FALLBACK_WEIGHT = 100.0
"""Where the QP fails, it is solved again with slacks of at most this weight everywhere."""


class CLFCBFControl(Control):
    """Minimises ‖v‖² + p·δ₁² + q·‖δ₂‖², with u = u₀ + dt·limit·v inside the input polytope."""

    advice = "The CLF-CBF-QP was infeasible or did not converge, so this step used looser slacks."

    def __init__(
        self,
        task: Task,
        actuator: Actuator,
        nominal: Callable[[Point], Array] | None,
        *,
        clf: bool = True,
        alpha: Any = 3.0,
        clf_decay: float | None = None,
        clf_weight: float | None = 0.1,
        barrier_weight: float | None = 1e3,
    ) -> None:
        example = task.model._example(task.default_params)
        super().__init__(actuator, task.state_dim, example.params.shape, False, nominal)
        weights = [
            math.inf if weight is None else validation.number(name, weight)
            for name, weight in (("barrier_weight", barrier_weight), ("clf_weight", clf_weight))
        ]
        decay = task.stability_decay if clf_decay is None else clf_decay
        decay = validation.number("clf_decay", decay)
        # The paper's CLF condition has a slack where the UBF's has ε.
        stability = Stability(task.cbf_model, task.lyapunov, decay=decay, epsilon=1e-12)._tree
        spec, self._task = task.state_spec(guarded=True)._tree, task
        self._conditions = clf_cbf.conditions(
            task.cbf_model, spec, stability if clf else None, example, alpha
        )
        with jax.enable_x64(True):
            self._count = len(jax.eval_shape(self._conditions, example)[1])
        self._barriers = self._count - bool(clf)
        self._weights = np.repeat(weights, [self._barriers, bool(clf)])
        self._polytope, self._exact = task.input_polytope(), task.state_spec(guarded=False)
        self.referee = referee_of(self._exact)

    @property
    def fields(self) -> Shapes:
        rows = self._count + len(self._polytope[1])
        return {
            **super().fields,
            "matrix": (rows, self._task.input_dim),
            "bound": (rows,),
        }

    def _decide(self, row: Record, proposed: Array) -> Record:
        """Pass the action, and write `matrix·v ≥ bound` for `decide` to check."""
        wanted = row["u"] + self.actuator.dt * proposed
        slopes, values = self._conditions(memory.point(row)._replace(u=wanted))
        normals, offsets = self._polytope
        matrix = jnp.vstack([slopes, -normals]) * (self.actuator.dt * self.actuator.rate_limit)
        bound = jnp.concatenate([-values, normals @ wanted - offsets])
        status = jnp.where((bound <= 0).all(), Status.PASSED.code, Status.CORRECTED.code)
        qp = {"matrix": matrix, "bound": bound, "decision": [status, 0.0, 0.0, 0.0]}
        return super()._decide(row, proposed) | qp

    @cached_property
    def _solver(self) -> tuple[LeastNorm, threading.Lock]:
        rows, size = self.fields["matrix"]
        pattern = np.hstack([np.ones((rows, size)), np.eye(rows, self._count)])
        return LeastNorm(pattern > 0), threading.Lock()

    @cached_property
    def _slack_columns(self) -> list[np.ndarray]:
        """A slack's variable is √weight·δ, which makes the cost a plain squared norm."""
        attempts = self._weights, np.minimum(self._weights, FALLBACK_WEIGHT)
        return [np.eye(self.fields["bound"][0], self._count) / np.sqrt(w) for w in attempts]

    def decide(self, table: Table) -> None:
        table.run()
        pending = table.decision[..., 0] != Status.PASSED.code
        with self._solver[1]:
            for row in np.flatnonzero(pending).tolist():
                self._solve(table, row if pending.ndim else ...)

    def _solve(self, table: Table, row: Any) -> None:
        actuator, size, decision = self.actuator, self._task.input_dim, table.decision[row]
        for slacks in self._slack_columns:
            solution = self._solver[0](np.hstack([table.matrix[row], slacks]), table.bound[row])
            if solution is not None:
                rate = table.proposed[row] + actuator.rate_limit * solution[:size]
                decision[3] = max((slacks[: self._barriers] @ solution[size:]).max(), 0.0)
                break
            decision[0] = Status.UNCERTIFIED.code
        else:
            rate = (self._task.rest_input - table.u[row]) / actuator.dt
        table.rate[row], table.next_u[row] = rate, table.u[row] + actuator.dt * rate

    def _admit(self, row: Record) -> Record:
        return {"known": tree.exact(self._exact._tree, memory.point(row)) >= 0}

    def explain(self, z: Point) -> str:
        return f"It violates {self._exact._violated(*z)}. Start inside the safe set."
