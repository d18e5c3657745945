"""The UBF filter on a model, as one pure step that keeps its plan."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import EVIDENCE
from ubf_gym.backups.sizing import Sizing
from ubf_gym.barriers import tree
from ubf_gym.barriers.blame import violated
from ubf_gym.certifiers.terminal import FORESEEN
from ubf_gym.filters import diagnosis
from ubf_gym.filters.checked import CheckedStep, Choice
from ubf_gym.filters.continuous import ContinuousStep
from ubf_gym.filters.design import Design
from ubf_gym.filters.discrete import DiscreteStep
from ubf_gym.filters.lookahead import Certificate, Plan
from ubf_gym.filters.prediction import Prediction
from ubf_gym.filters.result import UNCERTIFIED_ADVICE, FilterResult, Status
from ubf_gym.filters.search import QUICK
from ubf_gym.filters.step import Audit, Filter, Outcome
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Motion, Point

ROUNDING = 1e-4
"""The model error that goes unremarked, relative to 1 + |x|: float32 states, other integrators."""


class FilterState(NamedTuple):
    """What one step leaves for the next. Only `pending` is needed: the rest is found again."""

    expected: Motion
    certificate: Certificate
    """That of the expected point, with the plan that is kept."""
    params: Field
    """Those for which the certificate and the extents hold, if `is_set`."""
    extents: tuple[Field, ...]
    is_set: Field
    pending: Field
    """The inputs that were sent and do not act yet, oldest first."""
    chart: Field
    """That of the guide, if stability has one, for `params`."""
    predicted: Field = ()
    """In a tube, where `expected` is the planned point, this is the one that should be measured."""


class UBFFilter(Filter[FilterState]):
    """A design, driven through one actuator."""

    has_barrier = True
    advice = UNCERTIFIED_ADVICE

    def __init__(self, design: Design, actuator: Actuator) -> None:
        self.design, self.actuator = design, actuator
        self.example, self.backend = design.problem.example, design.options.backend
        if all(sizing.is_empty for sizing in self.sizings) and self.sizings:
            raise ValueError(
                "The backup's terminal set does not hold here, however small it is made. Its "
                "equilibrium must be one of this model, inside this specification by more than "
                "the margin, with an input inside the action space. Derive the backup for those."
            )
        _ = design.pushes  # too many of them are a fault of the constructor
        z, nothing = self.example, Certificate(0.0, False, Plan(0, 0))
        extents = tuple(np.zeros_like(sizing.initial) for sizing in self.sizings)
        pending = np.zeros((design.problem.system.delay, len(z.u)))
        chart = np.zeros(design.guide.chart_size if design.guide else 0)
        self.blank = FilterState(z.motion, nothing, 0 * z.params, extents, False, pending, chart)

    @cached_property
    def sizings(self) -> list[Sizing]:
        design, margin = self.design, self.design.options.margin
        return [
            Sizing(design.problem, backup, self.actuator, margin, self.backend)
            for backup in design.backups
        ]

    @property
    def planned(self) -> Design:
        """The design that rollouts follow."""
        return self.design

    @property
    def reads_time(self) -> bool:  # type: ignore[override]
        return self.design.reads_time

    @property
    def guarantee(self) -> str:  # type: ignore[override]
        if not self.sizings:
            return "none"
        lasts = all(sizing.backup.lasts for sizing in self.sizings)
        return "forever" if lasts and not self.design.options.uncertain else "horizon"

    @property
    def evidence(self) -> str:  # type: ignore[override]
        return min((backup.evidence for backup in self.design.given_backups), key=EVIDENCE.index)

    def is_running_out(self, state: FilterState) -> Field:
        """Only a rollout that goes the whole horizon leaves a plan that is long as a rule."""
        is_whole = np.array([x.is_sampled and not x.backup.invariant for x in self.sizings])
        if self.guarantee != "forever" or not is_whole.any():
            return False
        certificate = state.certificate
        is_short = certificate.certified & (certificate.plan.steps < FORESEEN)
        return is_short & jnp.asarray(is_whole)[certificate.plan.backup]

    # The step

    def start(self, state: FilterState, z: Point) -> tuple[FilterState, Certificate]:
        state = state._replace(pending=jnp.broadcast_to(z.u, state.pending.shape))
        state, _, now = self.recall(state, z, anew=True)
        if self.sizings:
            return state, now
        # Without a backup no start is safe for ever; a safe one is all that can be asked for.
        margin = tree.exact(self.design.problem.spec, self.as_seen(z))
        return state, Certificate.without_plan(margin, margin >= 0)

    def step(
        self, state: FilterState, z: Point, proposed: Array, wanted: Array | None = None
    ) -> tuple[FilterState, Outcome]:
        system, z = self.design.problem.system, self.as_seen(z)
        state, future, now = self.recall(state, z)
        ahead, on_the_way = self.ahead(state.pending, z)
        choice = self.choose(state, future, ahead, proposed, now)
        rate, status, certificate, relaxed = choice
        status = jnp.where(on_the_way, status, Status.UNCERTIFIED.code)
        u = self.actuator.next_input(z.u, rate)
        if wanted is not None:  # u + dt·(wanted − u)/dt can differ from it in the last bit
            u = jnp.where(status == Status.PASSED.code, wanted, u)
        expected, queue = system.advance(ahead, u), jnp.vstack([state.pending, u])
        predicted = system.advance(z, queue[0]) if system.delay else expected
        result = FilterResult(rate, status, certificate.barrier, relaxed)
        allowance = self._allowance(z._replace(u=predicted.u), predicted.x)
        state = self.remember(state, ahead, choice, expected)
        if system.delay:
            state = state._replace(pending=queue[1:])
        return state, Outcome(result, u, predicted.motion, allowance)

    def choose(
        self, state: FilterState, future: Prediction, z: Point, proposed: Array, now: Certificate
    ) -> Choice:
        return self._rule(state)(future, z, proposed, now)

    def remember(self, state: FilterState, z: Point, choice: Choice, after: Point) -> FilterState:
        return state._replace(expected=after.motion, certificate=choice.certificate)

    def masks(self, state: FilterState, z: Point) -> tuple[FilterState, Array]:
        """For each discrete action, whether it would pass."""
        state, future, now = self.recall(state, z)
        rule = self._rule(state)
        assert isinstance(rule, DiscreteStep)
        return state, rule.masks(future, self.ahead(state.pending, self.as_seen(z))[0], now)

    def afresh(self, z: Point) -> tuple[FilterState, Prediction, Certificate]:
        """`recall` with nothing remembered, and every pending input the same as the latest."""
        blank = jax.tree.map(jnp.asarray, self.blank)
        return self.recall(blank._replace(pending=blank.pending + z.u), z, anew=True)

    def recall(
        self, state: FilterState, z: Point, *, anew: bool = False
    ) -> tuple[FilterState, Prediction, Certificate]:
        """The kept certificate if the system went just where predicted, and else a new one."""
        design, z = self.design, self.as_seen(z)
        same_params = state.is_set & _equal(z.params, state.params)
        extents = tuple(
            jax.lax.cond(same_params, lambda old=old: old, partial(sizing.extents, z.params))
            if sizing.follows_params
            else old
            for sizing, old in zip(self.sizings, state.extents, strict=True)
        )
        future = self._future(extents)
        ahead, on_the_way = self.ahead(state.pending, z)
        if design.problem.system.delay:
            future = replace(future, pushed=lambda _, push: self.ahead(state.pending, z, push)[0])
        # Under a disturbance the certificate belongs to the worst case, not to the prediction.
        if anew or design.pushes is not None or design.problem.looks_ahead_of_params:
            now = future.read(ahead)
        else:
            x, u, t = state.expected
            as_predicted = (
                same_params & (ahead.x == x).all() & (ahead.u == u).all() & (ahead.t == t)
            )
            kept = as_predicted & state.certificate.certified
            now = jax.lax.cond(kept, lambda: state.certificate, lambda: future.read(ahead))
        if own := design.manoeuvres:
            fall = design.options.gamma * jnp.maximum(now.ease, 0.0) + own.daring * self.actuator.dt
            future = replace(future, least_ease=now.ease - fall)
        chart = state.chart
        if design.guide and chart.size:
            chart = jax.lax.cond(same_params, lambda: chart, partial(design.guide.chart, z.params))
        state = FilterState(
            ahead.motion, now, z.params, extents, jnp.asarray(True), state.pending, chart
        )
        return state, future, now._replace(certified=now.certified & on_the_way)

    def _rule(self, state: FilterState) -> CheckedStep | ContinuousStep | DiscreteStep:
        design, actuator, options = self.design, self.actuator, self.design.options
        if options.continuous:
            return ContinuousStep(design.problem.system, actuator, design.guard, options.gamma)
        if actuator.is_whole.any():
            return DiscreteStep(actuator, options.uncertain)
        return self.checked_step(state, options.uncertain)

    def checked_step(self, state: FilterState, uncertain: bool) -> CheckedStep:
        design, actuator = self.design, self.actuator
        stability = design.convergence(actuator, state.chart)
        step = CheckedStep(actuator, design.options.gamma, uncertain, stability)
        if design.manoeuvres is None or uncertain:
            return step
        # With many inputs a correction meets many constraints, and each costs a rollout to find.
        effort = QUICK if len(actuator.scale) > 2 else step.effort
        return replace(step, effort=effort, has_manoeuvres=True)

    @cached_property
    def _initial_future(self) -> Prediction:
        return self.design.prediction(self.actuator, [s.sized(s.initial) for s in self.sizings])

    def _future(self, extents: tuple[Array, ...]) -> Prediction:
        if not any(sizing.follows_params for sizing in self.sizings):
            return self._initial_future
        pairs = zip(self.sizings, extents, strict=True)
        backups = [s.sized(own if s.follows_params else s.initial) for s, own in pairs]
        return self.design.prediction(self.actuator, backups)

    def as_seen(self, z: Point) -> Point:
        return Point.at(self.design.problem.system.wrap(z.x), z.u, z.t, z.params)

    def ahead(
        self, pending: Array, z: Point, push: Array | None = None, spec: tree.Tree | None = None
    ) -> tuple[Point, Field]:
        """Where a new input will begin to act, and whether the way there is safe."""
        system, spec = self.design.problem.system, spec or self.design.problem.spec
        if not system.delay:
            return z, True

        def wait(before: tuple[Motion, Array], u: Array) -> tuple[tuple[Motion, Array], None]:
            after = system.advance(z.moved(before[0]), u, push)
            return (after.motion, before[1] & (tree.exact(spec, after) >= 0)), None

        motion, safe = jax.lax.scan(wait, (z.motion, jnp.asarray(True)), pending)[0]
        return z.moved(motion), safe

    def _allowance(self, held: Point, predicted: Array) -> Array:
        system, bounds = self.design.problem.system, self.design.options.disturbance
        allowance = ROUNDING * (1 + jnp.abs(predicted))
        if bounds.any():
            pushes = np.diag(bounds)[bounds > 0]
            moved = jax.lax.map(
                lambda p: system.wrap(system.next_state(held, p) - predicted),
                np.vstack([pushes, -pushes]),
            )
            allowance += jnp.abs(moved).reshape(2, len(pushes), -1).max(axis=0).sum(axis=0)
        if (noise := self.design.options.noise).any():
            spread = jax.jacfwd(lambda x: system.next_state(held._replace(x=x)))(held.x)
            allowance += noise + jnp.abs(spread) @ noise
        return allowance

    # The real trajectory

    def audit(self, outcome: Outcome, z: Point) -> Audit:
        system, spec = self.design.problem.system, self.design.problem.spec
        holds = tree.exact(spec, self.as_seen(z)) >= 0
        ambiguous = holds & ~(tree.exact(spec, z) >= 0) if system.angles else False
        return Audit(~holds, system.wrap(z.x - outcome.predicted.x), ambiguous)

    def culprits(self, z: Point) -> str:
        return violated(self.design.problem.spec, z, self.backend, self.as_seen)

    def explain(self, z: Point) -> str:
        def locate(z: Point) -> tuple[Prediction, Point]:
            state, future, _ = self.afresh(z)
            return future, z.moved(state.expected)

        return diagnosis.explain(self.design, self.planned, z, self.as_seen, locate)

    def changed(self) -> list[str]:
        return self.design.problem.changed()


def _equal(a: Array, b: Array) -> Array:
    """A long vector is compared in a loop, which the native back end does not unroll."""
    if a.size <= 64:
        return (a == b).all()
    pairs = a.ravel(), b.ravel()
    return jax.lax.scan(lambda so, p: (so & (p[0] == p[1]), None), jnp.asarray(True), pairs)[0]
