"""The safety filter as users build and call it.

Any function gets the time or the parameters if it has an argument named `t` or `params`. Both
change without recompilation. The guarantee covers what a function predicts from `t`; a change of
`params` is a surprise, after which the state may no longer be certified.

Every other value that a function reads, such as `env.wall` or a global array, is **bound when the
filter is built**. If it changes later the filter keeps the old value, and a wrapper warns at its
next reset; a plain call does not look. `spec.contains` and `model.step` always use the present
values.

## Size

Balls, and more than 16 constraints under one `&` or `|` that differ only in their numbers, share
one piece of code that loops over a table. A step's cost grows linearly with each of these sizes,
and anything beyond a limit is refused when it is built.

- **A backup's `horizon`**: 100,000 steps.
- **`substeps`**: 1,000.
- **Levels of alternating `&` and `|`**: 100.
- **Separate constraints (all the rows of a `Ball` are one)**: 5,000.
- **Of those, constraints that need code of their own**: 300.

A list of backups may have 32, and costs as much as each. A model's `delay` may be 100 steps. The
filter then decides at the point that the pending inputs lead to, so a backup needs no change. The
wrappers take the pending inputs at a reset to be `initial_input`.

## Inside JAX

The same call works under `jax.jit`, `vmap` and `grad`. It computes in float64 and returns the
caller's precision. There, `status` is an integer to compare with `Status.PASSED.code`, nothing
warns, NaN arguments raise no error, and no plan is kept or tracked. Gradients are those of the
algorithm, so they jump where its decisions switch.
"""

import warnings
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.backups.backup import Backup
from ubf_gym.backups.level_set import level_sets
from ubf_gym.barriers import tightening
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.smoothing import SMOOTHINGS
from ubf_gym.barriers.tree import Alpha
from ubf_gym.certifiers.design import Design, Options, bound
from ubf_gym.certifiers.model import ModelCertifier
from ubf_gym.certifiers.tracking import certifier_for
from ubf_gym.filters.continuous import ContinuousFilter
from ubf_gym.filters.differentiable import differentiable
from ubf_gym.filters.filter import Filter, FilterState
from ubf_gym.filters.guided import Guide, GuidedStep
from ubf_gym.filters.result import STATUSES, FilterResult, SafetyWarning, Status
from ubf_gym.filters.stable import StableStep
from ubf_gym.runtime.precision import is_traced
from ubf_gym.runtime.program import BACKENDS, Program, Table
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Field, Point
from ubf_gym.validation import Numbers

MOST_BACKUPS = 32


class _Report(NamedTuple):
    status: ArrayLike
    barrier: ArrayLike
    stability_relaxed: ArrayLike
    is_finite: ArrayLike


class _Call(NamedTuple):
    point: Point
    rate: Field
    state: FilterState
    report: _Report


class SafetyFilter(Shared):
    """Corrects the rate of the input as little as the Universal Barrier Function allows.

    The method is from Zinage and Bakolas, "Universal Barrier Functions for Safety and Stability of
    Constrained Nonlinear Systems". `docs/method.md` states what is guaranteed.

    Args:
        model: The system.
        spec: What must hold, on state and input.
        rate_limit: The largest rate of each input, per second. It is the unit of corrections.
            With None there is no limit.
        backup: With one, the barrier is the rollout UBF, and safety holds by induction. Without,
            it is the high-order UBF: each step is checked, but a safe step may cease to exist.
            A list gives the union of their barriers.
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
        rate_limit: Numbers | None = None,
        backup: Backup | Iterable[Backup] | None = None,
        *,
        stability: Constraint | Guide | None = None,
        params: Numbers = (),
        beta: float = 100.0,
        gamma: float = 0.3,
        alpha: Alpha = 2.0,
        margin: float = 0.0,
        substeps: int = 1,
        disturbance: Numbers = 0.0,
        noise: Numbers = 0.0,
        smoothing: str = "log-sum-exp",
        mode: str = "checked",
        backend: str = "auto",
    ) -> None:
        validation.instance("model", model, Model, "build one with Model(dynamics=...)")
        self.model, self.spec, self.backup, n = model, spec, backup, model.state_dim
        self.rate_limit = validation.rate_limit(rate_limit, model.input_dim)
        options = Options(
            self.rate_limit,
            validation.number("beta", beta),
            validation.number("gamma", gamma, most=1),
            alpha,
            validation.number("margin", margin, zero=True),
            validation.count("substeps", substeps, most=tightening.MOST_SUBSTEPS),
            validation.bounds("disturbance", disturbance, n, zero=True),
            validation.bounds("noise", noise, n, zero=True),
            validation.one_of("smoothing", smoothing, SMOOTHINGS),
            validation.one_of("mode", mode, ["checked", "continuous"]) == "continuous",
            validation.one_of("backend", backend, BACKENDS),
        )
        backups = list(backup) if isinstance(backup, Iterable) else [backup] if backup else []
        if backup is not None:
            validation.count("The number of backups", len(backups), most=MOST_BACKUPS)
        if options.continuous and (backups or options.disturbance.any()):
            raise ValueError(
                "mode='continuous' is the paper's QP: give no backup and no disturbance."
            )
        if options.substeps > 1 and not model.continuous:
            raise ValueError(
                "substeps needs a model with dynamics=. With step=, use margin instead."
            )
        self.params = validation.array("params", params).copy()
        for one in backups:
            validation.instance("backup", one, Backup, "use Backup(policy, horizon, terminal)")
        if not isinstance(stability, Guide | None):
            validation.instance("stability", stability, Constraint, "use Stability(model, V)")
        self.stability, clf = stability, None if isinstance(stability, Guide) else stability
        self.design = Design(partial(bound, model, spec, backups, clf, self.params), options)
        self._ideal, self._warned = Actuator(model.dt, self.rate_limit), False
        self._certifier: ModelCertifier | None = None  # no cached property: pickle is to keep it
        # A wrapper builds its own certifier, so this one is built now only if it could refuse.
        example = self.design.problem.example
        is_sampled = any(level_sets(one.terminal_set, example) for one in self.design.backups)
        if is_sampled or not options.has_few_corners:
            _ = self.certifier
        _ = self.design.survey  # its faults belong to the constructor too

    @property
    def certifier(self) -> ModelCertifier:
        """For the library: that of an ideal actuator, which takes any input."""
        self._certifier = self._certifier or certifier_for(self.design, self._ideal)
        return self._certifier

    def on(self, certifier: ModelCertifier) -> Filter:
        """For the library: the pure filter on a certifier of its design."""
        design, actuator, gamma = self.design, certifier.actuator, self.design.options.gamma
        if design.options.continuous:
            return ContinuousFilter(certifier)
        if isinstance(guide := self.stability, Guide):
            system = design.problem.system
            return Filter(certifier, GuidedStep(system, actuator, guide, gamma, self.params))
        barrier = design.stability(actuator)
        return Filter(certifier, StableStep(barrier, gamma) if barrier else None)

    @property
    def backend(self) -> str:
        """The back end that calls run on: "native" or "xla". Asking compiles the filter."""
        return self._filtering.backend

    def __call__(
        self,
        x: Numbers,
        u: Numbers,
        rate: Numbers,
        t: Numbers = 0.0,
        params: Numbers | None = None,
        *,
        pending: Numbers | None = None,
    ) -> FilterResult:
        """Filter one proposed rate. It also works under `jax.jit`, `vmap` and `grad`.

        Args:
            x: The state, shape (state_dim,).
            u: The latest input, shape (input_dim,).
            rate: The proposed rate of the input, shape (input_dim,).
            t: The time, for functions that take it.
            params: New values for this call, of the initial ones' shape. Nothing is recompiled.
            pending: Under a delay of more than 1, the inputs that were sent and do not act yet,
                shape (delay, input_dim), oldest first. The last is `u`.
        """
        initial = self.params
        params = initial if params is None else params
        if self.model.delay or pending is not None:
            pending = self._pending(u, pending)
        plain = type(x) is type(u) is type(rate) is type(params) is np.ndarray and type(t) is float
        if not plain and is_traced(x, u, rate, t, params, pending):
            return self._traceable(Point.at(x, u, t, params), rate, pending)
        try:
            table, report = self._idle.pop()
        except IndexError:
            table = Table(self._example)
            report = table.block(lambda row: row.report)
        try:
            row, z = table.view, table.view.point
            if not (plain and x.shape == z.x.shape and u.shape == rate.shape == z.u.shape):  # type: ignore[union-attr]
                x, u, rate = self._checked(x, u, rate)
            if params is not initial:
                params = validation.array("params", params, initial.shape)
            z.x[...], z.u[...], z.t[()], z.params[...], row.rate[...] = x, u, t, params, rate
            if pending is not None:
                queue = row.state.kept.pending
                queue[...] = validation.array("pending", pending, queue.shape)
            table.run(self._filtering)
            filtered, (code, barrier, relaxed, is_finite) = row.rate.copy(), report.tolist()
        finally:
            self._idle.append((table, report))
        if not is_finite:
            self._checked(x, u, rate)
        status = STATUSES[int(code)]
        if status is Status.UNCERTIFIED and not self._warned:
            self._warned = True
            warnings.warn(self.certifier.advice, SafetyWarning, stacklevel=2)
        return FilterResult(filtered, status, barrier, relaxed > 0)

    def certifies(
        self, x: Numbers, u: Numbers, t: float = 0.0, params: Numbers | None = None
    ) -> Field:
        """Whether the guarantee holds from a point, or from each of many (one per row).

        Under a delay, it takes every pending input to be `u`.
        """
        x, u = validation.array("x", x), validation.array("u", u)
        table = Table((self.certifier.example, False), len(x) if x.ndim == 2 else None)
        (z, certified), params = table.view, self.params if params is None else params
        z.x[...] = validation.array("x", x, z.x.shape)
        z.u[...], z.t[...] = validation.array("u", u, z.u.shape[-max(u.ndim, 1) :]), t
        z.params[...] = validation.array("params", params, self.params.shape)
        table.run(self._certifying)
        return certified > 0 if x.ndim == 2 else bool(certified)

    def _checked(self, x: Numbers, u: Numbers, rate: Numbers) -> list[np.ndarray]:
        n, m = (self.model.state_dim,), (self.model.input_dim,)
        return list(map(validation.array, ("x", "u", "rate"), (x, u, rate), (n, m, m)))

    def _pending(self, u: Numbers, pending: Numbers | None) -> Numbers:
        if pending is None and self.model.delay == 1:
            return [u]  # type: ignore[return-value]
        if pending is None or not self.model.delay:
            raise ValueError(
                f"The model has delay={self.model.delay}. Pass pending=, the inputs that were sent "
                "and do not act yet, if and only if there is a delay."
            )
        return pending

    @cached_property
    def _filter(self) -> Filter:
        return self.on(self.certifier)

    @property
    def _example(self) -> _Call:
        z = self.certifier.example
        return _Call(z, z.u, self._filter.blank, _Report(0, 0.0, False, False))

    @cached_property
    def _filtering(self) -> Program[_Call]:
        def run(row: _Call) -> _Call:
            z, kept = row.point, row.state.kept
            is_finite = jnp.isfinite(jnp.concatenate([z.x, z.u, row.rate])).all()
            if not self.design.reads_time:  # so a caller who leaves the time out keeps the plan
                kept = kept._replace(expected=kept.expected._replace(t=z.t))
            state, outcome = self._filter.step(row.state._replace(kept=kept), z, row.rate)
            rate, status, barrier, relaxed = outcome.result
            return _Call(z, rate, state, _Report(status, barrier, relaxed, is_finite))

        return Program(run, self._example, self.certifier.backend)

    @cached_property
    def _certifying(self) -> Program[tuple[Point, Field]]:
        z, afresh = self.certifier.example, self.certifier.afresh
        return Program(
            lambda row: (row[0], afresh(row[0])[2].certified), (z, False), self.certifier.backend
        )

    @cached_property
    def _idle(self) -> list[tuple[Table[_Call], np.ndarray]]:
        """Memory that no call is using, with its view of the report. It holds the kept plan."""
        return []

    @cached_property
    def _traceable(self) -> Callable[[Point, Numbers, Numbers | None], FilterResult]:
        """Without a memory no plan can be tracked, so the disturbance's corners serve better."""
        if self.design.options.has_few_corners:
            return differentiable(self.on(ModelCertifier(self.design, self._ideal)))
        return differentiable(self._filter)
