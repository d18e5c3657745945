"""From an agent's action to the input that the system receives, and the books kept on the way.

A `Control` is immutable and holds the compiled code, so any number of environments share one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.filters import memory
from ubf_gym.filters.result import UNCERTIFIED_ADVICE, Status
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.model import Point
from ubf_gym.plant import Actuator
from ubf_gym.program import Program, Record, Shapes, Shared, Table
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.info import DECISION, REPORT, TOTALS
from ubf_gym.wrappers.referee import Referee

ROUNDING = 1e-4
"""The model error that goes unremarked, relative to 1 + |x|: float32 states, other integrators."""


class Control(Shared):
    """Integrates the agent's rate and filters nothing. Subclasses replace `_decide`.

    Args:
        actuator: The limits on the rate and the input.
        state_dim: The length of the state, or 0 if it is not needed.
        params_shape: The shape of the run-time parameters.
        takes_input: The action is the wanted input, not its scaled rate.
        nominal: A rate that the action is added to.
    """

    has_barrier = False
    advice = ""
    """What to tell the user at the first uncertified step."""
    referee: Referee | None = None
    """Names the constraints that a violation broke. A control that filters nothing has none."""
    uses_time = False

    def __init__(
        self,
        actuator: Actuator,
        state_dim: int,
        params_shape: tuple[int, ...],
        takes_input: bool,
        nominal: Callable[[Point], Array] | None,
    ) -> None:
        self.actuator, self.takes_input, self._nominal = actuator, takes_input, nominal
        self.state_dim, self._params_shape, self.backend = state_dim, params_shape, "auto"

    @property
    def fields(self) -> Shapes:
        m = len(self.actuator.rate_limit)
        books = {"decision": (len(DECISION),), "report": (len(REPORT),), "totals": (len(TOTALS),)}
        step = {"action": (m,), "proposed": (m,), "rate": (m,), "allowance": (self.state_dim,)}
        return {
            **memory.fields(self.state_dim, m, self._params_shape),
            **step,
            **books,
            "cost": (),
            "due": (),
        }

    @cached_property
    def decision(self) -> Program:
        def decide(row: Record) -> Record:
            proposed = self._proposed(row)
            due = row["t"] + self.actuator.dt
            return {"proposed": proposed, "due": due} | self._decide(row, proposed)

        return Program(decide, self.fields, self.backend)

    @cached_property
    def audit(self) -> Program:
        return Program(self._audit, self.fields, self.backend)

    def decide(self, table: Table) -> None:
        """Fill in `next_u` and `decision` for each row's `action`."""
        table.run()

    @cached_property
    def admission(self) -> Program:
        """Sets `known` to whether an episode may begin at the row's point."""
        return Program(self._admit, self.fields, self.backend)

    def _admit(self, row: Record) -> Record:
        return {"known": True}

    def explain(self, z: Point) -> str:
        """Why an episode may not begin at a point."""
        raise NotImplementedError

    def _proposed(self, row: Record) -> Array:
        actuator = self.actuator
        if self.takes_input:
            return (self._wanted_input(row) - row["u"]) / actuator.dt
        rate = jnp.clip(row["action"], -1.0, 1.0) * actuator.rate_limit
        if self._nominal is None:
            return rate
        return actuator.limit(self._nominal(memory.point(row)) + rate)

    def _wanted_input(self, row: Record) -> Array:
        return jnp.clip(row["action"], self.actuator.low, self.actuator.high)

    def _decide(self, row: Record, proposed: Array) -> Record:
        return {"rate": proposed, "next_u": self.actuator.next_input(row["u"], proposed)}

    def _inspect(self, row: Record, z: Point) -> tuple[Any, Any, Any]:
        """Whether the real next point violates, the model's error, and whether it is too large."""
        return False, 0.0, False

    def _audit(self, row: Record) -> Record:
        """Close the step, once `x` and `t` are the real ones and `cost` is the environment's."""
        z = memory.point(row)._replace(u=row["next_u"])
        violated, residual, off_model = self._inspect(row, z)
        cost, status = violated | (row["cost"] > 0), row["decision"][0]
        unit = 1 / self.actuator.dt if self.takes_input else self.actuator.rate_limit
        correction = jnp.linalg.norm((row["rate"] - row["proposed"]) / unit)
        counts = [
            status != Status.PASSED.code,
            status == Status.BACKUP.code,
            status == Status.UNCERTIFIED.code,
        ]
        totals = row["totals"] + jnp.array([cost, correction, *counts], float)
        off_clock = jnp.abs(z.t - row["due"]) > alarms.CLOCK_TOLERANCE * self.actuator.dt
        trouble = alarms.trouble(counts[2], off_model, off_clock, cost)
        return {"u": z.u, "report": [cost, correction, residual, trouble], "totals": totals}


def referee_of(judged: Constraint | SafetyFilter) -> Referee:
    """A filter's specification is judged on that filter's back end."""
    if isinstance(judged, SafetyFilter):
        return Referee(judged._problem.spec, judged._backend)
    return Referee(judged._tree, "auto")


def _decision(status: ArrayLike, barrier: Array, relaxed: ArrayLike) -> list[ArrayLike]:
    return [status, jnp.nan_to_num(barrier, nan=-1e30, posinf=1e30, neginf=-1e30), relaxed, 0.0]


class UBFControl(Control):
    """Filters the rate. With `judges`, it also checks the real states for violations."""

    has_barrier = True
    advice = UNCERTIFIED_ADVICE

    def __init__(
        self,
        safety: SafetyFilter,
        judges: bool,
        actuator: Actuator,
        takes_input: bool,
        nominal: Callable[[Point], Array] | None,
    ) -> None:
        super().__init__(
            actuator, safety.model.state_dim, safety._params.shape, takes_input, nominal
        )
        self.safety, self._judges, self.backend = safety, judges, safety._backend
        self.referee = referee_of(safety)
        _ = self._step  # sizes the terminal set for this actuator

    @cached_property
    def uses_time(self) -> bool:  # type: ignore[override]
        return self.safety._uses_time()

    @cached_property
    def _step(self) -> memory.Step:
        return self.safety._step(self.actuator)

    def _admit(self, row: Record) -> Record:
        if self.safety.backup is not None:
            start = memory.start(self._step, row)
            return start | {"decision": _decision(Status.PASSED.code, start["next_barrier"], False)}
        # Without a backup no start is safe for ever; a safe one is all that can be asked for.
        margin = tree.exact(self.safety._problem.spec, memory.point(row))
        decision = _decision(Status.PASSED.code, margin, False)
        return {"known": margin >= 0, "next_t": jnp.nan, "decision": decision}

    def explain(self, z: Point) -> str:
        return self.safety._explain(*z)

    def _decide(self, row: Record, proposed: Array) -> Record:
        result, updates = memory.step(self._step, row, proposed)
        if self.takes_input:  # u + dt·(wanted − u)/dt can differ from it in the last bit
            wanted = self._wanted_input(row).astype(self.actuator.dtype).astype(float)
            updates["next_u"] = jnp.where(
                result.status == Status.PASSED.code, wanted, updates["next_u"]
            )
        allowance = self._allowance(
            memory.point(row)._replace(u=updates["next_u"]), updates["next_x"]
        )
        decision = _decision(result.status, result.barrier, result.stability_relaxed)
        return updates | {"rate": result.rate, "decision": decision, "allowance": allowance}

    def _allowance(self, held: Point, predicted: Array) -> Array:
        """How far the declared disturbance and noise can put the next state from the prediction."""
        model, pushes, noise = self.safety._problem.model, self.safety._pushes, self.safety._noise
        allowance = ROUNDING * (1 + jnp.abs(predicted))
        if pushes is not None:
            pushed = jax.lax.map(lambda push: model._advance(held, push), pushes)
            allowance += jnp.abs(pushed - predicted).max(axis=0)
        if noise.any():
            spread = jax.jacfwd(lambda x: model._advance(held._replace(x=x)))(held.x)
            allowance += noise + jnp.abs(spread) @ noise
        return allowance

    def _inspect(self, row: Record, z: Point) -> tuple[Any, Any, Any]:
        error = jnp.nan_to_num(jnp.abs(z.x - row["next_x"]), nan=1e30, posinf=1e30)
        violated = self._judges and ~(tree.exact(self.safety._problem.spec, z) >= 0)
        return violated, error.max(), ~(error <= row["allowance"]).all()
