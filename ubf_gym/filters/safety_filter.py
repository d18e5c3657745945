"""The safety filter as users build and call it."""

import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import high_order, tightening, tree
from ubf_gym.barriers.barrier import PointBarrier
from ubf_gym.barriers.blame import violated
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.problem import Problem
from ubf_gym.barriers.rollout import Backup, RolloutBarrier
from ubf_gym.barriers.sizing import Sizing
from ubf_gym.barriers.smoothing import SMOOTHINGS
from ubf_gym.filters import memory
from ubf_gym.filters.checked import CheckedStep
from ubf_gym.filters.continuous import ContinuousStep
from ubf_gym.filters.differentiable import differentiable
from ubf_gym.filters.result import (
    CHANGED_COPY_ADVICE,
    STATUSES,
    UNCERTIFIED_ADVICE,
    FilterResult,
    SafetyWarning,
    Status,
)
from ubf_gym.model import Model, Point
from ubf_gym.plant import Actuator
from ubf_gym.precision import is_traced
from ubf_gym.program import BACKENDS, Program, Record, Shapes, Shared, Table

PUSHED_SHARE = 0.75
"""A rollout is disturbed for this share of the backup's horizon, and must then still settle."""


class SafetyFilter(Shared):
    """Corrects the rate of the input as little as the Universal Barrier Function allows.

    The method is from Zinage and Bakolas, "Universal Barrier Functions for Safety and Stability of
    Constrained Nonlinear Systems". `docs/method.md` states what is guaranteed.

    Args:
        model: The system.
        spec: What must hold, on state and input.
        rate_limit: The largest rate of each input, per second. It is the unit of corrections.
        backup: With one, the barrier is the rollout UBF, and safety holds by induction. Without,
            it is the high-order UBF: each step is checked, but a safe step may cease to exist.
        stability: A `Stability` constraint. It gives way where it conflicts with `spec`.
        params: The initial values of the array that functions receive as `params`.
        beta: The sharpness of the smooth minimum. n constraints lose up to ln(n)/β to it.
        gamma: The share of the barrier that one step may use up, in (0, 1].
        alpha: Without a backup, the class-K functions: a gain per second, a function, or a list
            with one for each derivative.
        margin: Taken off each constraint, as room for the states between samples.
        substeps: Also check a continuous model at each `dt / substeps`.
        disturbance: A bound on the error in each component of ẋ.
        noise: A bound on the error in each component of the measured state.
        smoothing: "log-sum-exp", "mellowmax", "boltzmann" or "beta-norm".
        mode: "checked", or "continuous" for the paper's UBF-QP as printed, with α(h) = γ·h/dt, no
            rate limit, no check and no guarantee.
        backend: "native", "xla", or "auto" for native code wherever the functions allow it.
    """

    def __init__(
        self,
        model: Model,
        spec: Constraint,
        rate_limit: Any,
        backup: Backup | None = None,
        *,
        stability: Constraint | None = None,
        params: Any = (),
        beta: float = 100.0,
        gamma: float = 0.3,
        alpha: Any = 2.0,
        margin: float = 0.0,
        substeps: int = 1,
        disturbance: Any = 0.0,
        noise: Any = 0.0,
        smoothing: str = "log-sum-exp",
        mode: str = "checked",
        backend: str = "auto",
    ) -> None:
        validation.instance("model", model, Model, "build one with Model(dynamics=...)")
        self.model, self.spec, self.backup, self._stability = model, spec, backup, stability
        self.rate_limit = validation.bounds("rate_limit", rate_limit, model.input_dim)
        self._params = validation.array("params", params).copy()
        self._beta = validation.number("beta", beta)
        self._gamma = validation.number("gamma", gamma, most=1)
        self._margin = validation.number("margin", margin, zero=True)
        self._substeps = validation.count("substeps", substeps, most=tightening.MOST_SUBSTEPS)
        self._disturbance = validation.bounds(
            "disturbance", disturbance, model.state_dim, zero=True
        )
        self._noise = validation.bounds("noise", noise, model.state_dim, zero=True)
        self._smoothing = validation.one_of("smoothing", smoothing, SMOOTHINGS)
        self._continuous = validation.one_of("mode", mode, ["checked", "continuous"]) != "checked"
        self._backend = validation.one_of("backend", backend, BACKENDS)
        self._pushes = tightening.corners(self._disturbance)
        self._warned = False
        self._alpha = alpha
        if self._continuous and (backup is not None or self._pushes is not None):
            raise ValueError(
                "mode='continuous' is the paper's QP: give no backup and no disturbance."
            )
        if self._substeps > 1 and not model.continuous:
            raise ValueError(
                "substeps needs a model with dynamics=. With step=, use margin instead."
            )
        self._digests: list[str] = []
        self._digests = self._problem.digests
        _ = self._ideal_step

    @cached_property
    def _problem(self) -> Problem:
        problem = Problem(self.model, self.spec, self._params, self.backup, self._stability)
        if self._digests and problem.digests != self._digests:
            warnings.warn(CHANGED_COPY_ADVICE, SafetyWarning, stacklevel=2)
        return problem

    @cached_property
    def _guard(self) -> PointBarrier:
        return self._barrier(self._enforced)

    def _barrier(self, tightened: Callable[[np.ndarray], tree.Tree]) -> PointBarrier:
        """A reading is certified if the noise can hide no violation.

        The barrier keeps twice the noise further off, because this reading and the next can err in
        opposite directions.
        """
        certificate = tightened(self._noise)
        spec = tightened(3 * self._noise) if self._noise.any() else certificate
        return PointBarrier(spec, certificate, self._beta, self._smoothing)

    def _enforced(self, noise: np.ndarray) -> tree.Tree:
        """The specification as the filter enforces it."""
        problem = self._problem
        guard = spec = tightening.tightened(problem.spec, self._margin, noise)
        if self.backup is None:
            guard = high_order.lift(
                spec, problem.model, problem.example, self._alpha, tops=self._continuous
            )
        if self._continuous and problem.stability is not None:
            guard = tree.join(False, [guard, problem.stability])
        between = tightening.between_samples(spec, problem.model, self._substeps)
        return tree.join(False, [guard, *between])

    def _step(self, actuator: Actuator) -> memory.Step:
        """The pure filter step, for a system driven through the given actuator."""
        problem, model = self._problem, self._problem.model
        if self._continuous:
            return ContinuousStep(model, actuator, self._guard, self._gamma)
        stability = None
        if (clf := problem.stability) is not None:
            stability = PointBarrier(clf, clf, self._beta, self._smoothing)
        uncertain = bool(self._disturbance.any() or self._noise.any())
        step = CheckedStep(
            model, actuator, self._guard, self._gamma, stability, self._pushes, uncertain
        )
        if problem.backup is None:
            return step
        sizing = Sizing(problem, actuator, self._margin, self._backend)

        def rollout(extents: Array) -> RolloutBarrier:
            backup = sizing.backup(extents)
            # Only an invariant terminal set stands in for the specification, and needs its margins.
            share = float(backup.invariant)
            terminal = self._barrier(
                lambda e: tightening.tightened(backup.terminal, share * self._margin, share * e)
            )
            pushed_steps = 0 if self._pushes is None else math.ceil(PUSHED_SHARE * backup.horizon)
            return RolloutBarrier(model, actuator, backup, self._guard, terminal, pushed_steps)

        return replace(step, barrier=rollout(sizing.initial), sizing=sizing, resized=rollout)

    @cached_property
    def _ideal_step(self) -> memory.Step:
        return self._step(Actuator(self.model.dt, self.rate_limit))

    @cached_property
    def _program(self) -> Program:
        def run(row: Record) -> Record:
            is_finite = jnp.isfinite(jnp.concatenate([row["x"], row["u"], row["rate"]])).all()
            # If nothing depends on time, a caller who leaves it out can still reuse the last step.
            timeless = {} if self._uses_time() else dict.fromkeys(["t", "next_t"], jnp.zeros(()))
            result, updates = memory.step(self._ideal_step, row | timeless, row["rate"])
            return updates | {"rate": result.rate, "report": [*result[1:], is_finite]}

        return Program(run, self._fields, self._backend)

    def _uses_time(self) -> bool:
        return self._problem.reads_time

    @property
    def _fields(self) -> Shapes:
        n, m = self.model.state_dim, self.model.input_dim
        return {**memory.fields(n, m, self._params.shape), "rate": (m,), "report": (4,)}

    @cached_property
    def _local(self) -> threading.local:
        return threading.local()

    @cached_property
    def _traceable(self) -> Any:
        return differentiable(self._ideal_step)

    @property
    def backend(self) -> str:
        """The back end that calls run on: "native" or "xla". Asking compiles the filter."""
        return self._program.backend

    def __call__(self, x: Any, u: Any, rate: Any, t: Any = 0.0, params: Any = None) -> FilterResult:
        """Filter one proposed rate. It also works under `jax.jit`, `vmap` and `grad`.

        Args:
            x: The state, shape (state_dim,).
            u: The input that is being applied, shape (input_dim,).
            rate: The proposed rate of the input, shape (input_dim,).
            t: The time, for functions that take it.
            params: New values for this call, of the initial ones' shape. Nothing is recompiled.
        """
        params = self._params if params is None else params
        plain = type(x) is type(u) is type(rate) is type(params) is np.ndarray and type(t) is float
        if not plain and is_traced(x, u, rate, t, params):
            return self._traceable(Point(x, u, t, params), rate)
        if (table := getattr(self._local, "table", None)) is None:
            table = self._local.table = Table(self._program)
        if not (plain and x.shape == table.x.shape and u.shape == rate.shape == table.u.shape):
            x, u, rate = self._checked(x, u, rate)
        table.x[...], table.u[...], table.rate[...], table.t[()] = x, u, rate, t
        if params is not self._params:
            params = validation.array("params", params, self._params.shape)
        memory.set_params(table, params)
        table.run()
        code, barrier, relaxed, is_finite = table.report.tolist()
        if not is_finite:
            self._checked(x, u, rate)
        status = STATUSES[int(code)]
        if status is Status.UNCERTIFIED and not self._warned:
            self._warned = True
            warnings.warn(UNCERTIFIED_ADVICE, SafetyWarning, stacklevel=2)
        return FilterResult(table.rate.copy(), status, barrier, relaxed > 0)

    def _checked(self, x: Any, u: Any, rate: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n, m = (self.model.state_dim,), (self.model.input_dim,)
        return (
            validation.array("x", x, n),
            validation.array("u", u, m),
            validation.array("rate", rate, m),
        )

    def certifies(self, x: Any, u: Any, t: float = 0.0, params: Any = None) -> Any:
        """Whether the guarantee holds from a point, or from each of many (one per row)."""
        x, u = validation.array("x", x), validation.array("u", u)
        table = Table(self._certifier, len(x) if x.ndim == 2 else None)
        table.x[...] = validation.array("x", x, table.x.shape)
        table.u[...] = validation.array("u", u, table.u.shape[-max(u.ndim, 1) :])
        table.t[...] = t
        params = self._params if params is None else params
        table.params[...] = validation.array("params", params, self._params.shape)
        table.run()
        return table.known > 0 if x.ndim == 2 else bool(table.known)

    @cached_property
    def _certifier(self) -> Program:
        return Program(lambda row: memory.start(self._ideal_step, row), self._fields, self._backend)

    def _explain(self, *point: Any) -> str:
        """Why a point is not certified, and what to do about it."""
        if names := violated(self._problem.spec, Point(*point), self._backend):
            return f"It violates {names}, or that constraint's margin. Start inside the safe set."
        if names := violated(self._guard.certificate, Point(*point), self._backend):
            return f"It is too close to {names}, or heads there too fast. Start further inside."
        return (
            "From there the backup breaks a constraint, returns NaN, or misses its terminal set. "
            "Start slower or further inside, or give the backup a longer horizon."
        )
