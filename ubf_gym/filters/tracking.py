"""The UBF filter under model error: it plans for an exact model, and tracks the plan in a tube."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.sizing import Sizing
from ubf_gym.barriers import tightening, tree
from ubf_gym.barriers.barrier import choose
from ubf_gym.filters.checked import Choice
from ubf_gym.filters.design import Design
from ubf_gym.filters.lookahead import Certificate, Plan
from ubf_gym.filters.nominal import NominalDesign
from ubf_gym.filters.prediction import Prediction
from ubf_gym.filters.result import Status
from ubf_gym.filters.search import Box, Condition, Trial
from ubf_gym.filters.ubf import ROUNDING, FilterState, UBFFilter
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Motion, Point

LOST = 8.0
"""A plan is given up, even for none, after a surprise or an error of this many times its bound."""


def filter_for(design: Design, actuator: Actuator) -> UBFFilter:
    """The filter for a caller who keeps its state from step to step."""
    if nominal := NominalDesign.of(design, actuator):
        return TrackingFilter(design, actuator, nominal)
    return UBFFilter(design, actuator)


class TrackingFilter(UBFFilter):
    """`state.expected` is the planned point. It moves by the applied rate less the feedback."""

    def __init__(self, design: Design, actuator: Actuator, nominal: NominalDesign) -> None:
        self.design, self.actuator, self.tube = design, actuator, nominal.tube
        self._nominal, self._planner = nominal, UBFFilter(nominal, nominal.actuator)
        self.example, self.backend = design.problem.example, design.options.backend
        pending = np.zeros((design.problem.system.delay, len(self.example.u)))
        self.blank = self._planner.blank._replace(pending=pending, predicted=self.example.motion)

    @property
    def sizings(self) -> list[Sizing]:
        return self._planner.sizings

    @property
    def planned(self) -> Design:
        return self._nominal

    @property
    def guarantee(self) -> str:  # type: ignore[override]
        is_proved = self._nominal.is_proved and not self.reads_time
        return self._planner.guarantee if is_proved else "horizon"

    def recall(
        self, state: FilterState, z: Point, *, anew: bool = False
    ) -> tuple[FilterState, Prediction, Certificate]:
        """The kept plan while all is as declared, and else one from the measured point."""
        z, tube, planner = self.as_seen(z), self.tube, self._planner
        ahead = self.ahead(state.pending, z)[0]
        own = state._replace(pending=planner.blank.pending, predicted=())

        def is_tracked(slack: float) -> Array:
            is_foreseen = self._is_within(ahead, state.predicted, slack * tube.surprise)
            is_near = self._is_within(ahead, state.expected, slack * tube.error)
            return state.is_set & is_foreseen & is_near

        def restart() -> FilterState:
            fresh = planner.recall(own, ahead, anew=True)[0]
            return choose(fresh.certificate.certified | ~is_tracked(LOST), fresh, own)

        if anew:
            own, future, now = planner.recall(own, ahead, anew=True)
            on_the_way = self.ahead(state.pending, z, spec=self._within_reach)[1]
            now = now._replace(certified=now.certified & on_the_way)
        else:
            kept = jax.lax.cond(is_tracked(1.0) & state.certificate.certified, lambda: own, restart)
            own, future, now = planner.recall(kept, ahead.moved((*kept.expected[:2], ahead.t)))
        return own._replace(pending=state.pending, predicted=ahead.motion), future, now

    def choose(
        self, state: FilterState, future: Prediction, z: Point, proposed: Array, now: Certificate
    ) -> Choice:
        planned, real = z.moved(state.expected), self.actuator.rate_box(z.u)
        feedback = self._feedback(z, state.expected)
        tracking = _Tracking(replace(future, uncertain=~now.certified), planned, feedback, self)
        # Only a backup has to leave room for the feedback: this rate is known with it.
        unhurried = replace(self._planner.actuator, rate_limit=np.inf * self.actuator.scale)
        low, high = (jnp.clip(end + feedback, *real) for end in unhurried.rate_box(planned.u))
        # What has drifted out of the tube waits for the feedback, which is at its best near rest.
        drift = np.where(self._nominal.found.is_neutral, self.tube.error, np.inf)
        is_astray = ~self._is_within(z, state.expected, drift)
        waiting = tracking.follow(z, now.plan._replace(manoeuvre=0))
        step = replace(self.checked_step(state, uncertain=False), recovers=True)
        box = Box(low, high, self.actuator.scale)
        choice = step(tracking, z, jnp.where(is_astray, waiting, proposed), now, box)
        is_own = is_astray & (choice.status == Status.PASSED.code)
        status = jnp.where(is_own, Status.BACKUP.code, choice.status)
        is_sure = self.is_harmless(z, choice.rate)
        if self.tube.is_exact:
            is_sure &= self._is_within(z, state.expected, self.tube.error)
        return choice._replace(status=jnp.where(is_sure, status, Status.UNCERTIFIED.code))

    def remember(self, state: FilterState, z: Point, choice: Choice, after: Point) -> FilterState:
        planned, rate = z.moved(state.expected), choice.rate - self._feedback(z, state.expected)
        u = self._planner.actuator.next_input(planned.u, rate)
        expected = self.design.problem.system.advance(planned, u).motion
        return state._replace(
            expected=expected, certificate=choice.certificate, predicted=after.motion
        )

    def is_harmless(self, z: Point, rate: Array) -> Array:
        """Whether the true point after this rate is safe. In an exact tube it always is."""
        after = self.design.problem.system.advance(z, self.actuator.next_input(z.u, rate))
        return tree.exact(self._within_reach, after) >= 0

    @cached_property
    def _within_reach(self) -> tree.Tree:
        return tightening.shrunk(self.design.problem.spec, self.tube.reach)

    def _error(self, z: Point, other: Motion) -> Array:
        return jnp.concatenate([self.design.problem.system.wrap(z.x - other.x), z.u - other.u])

    def _feedback(self, z: Point, planned: Motion) -> Array:
        """A constrained input stops at the tube's edge, which only a nonlinear model reaches."""
        tube, error, n = self.tube, self._error(z, planned), len(z.x)
        rate = tube.gain @ self.design.backups[0].aligned(z, error)
        room = np.where(self._nominal.found.weights[n:] > 0, tube.radius[n:], np.inf)
        ends = ((side * room - error[n:]) / self.actuator.dt for side in (-1, 1))
        return jnp.clip(rate, *ends)

    def _is_within(self, z: Point, other: Motion, bound: np.ndarray) -> Array:
        """Of a nonlinear model, only the components that its linearisation moves have a bound."""
        bound = bound if self.tube.is_exact else np.where(bound > 0, bound, np.inf)
        rounding = ROUNDING * (1 + jnp.abs(jnp.concatenate([z.x, z.u])))
        return (jnp.abs(self._error(z, other)) <= bound + rounding).all()


@dataclass(frozen=True, eq=False)
class _Tracking:
    """A `Lookahead` for the real system, which asks about the planned one."""

    future: Prediction
    planned: Point
    feedback: Array
    filter: TrackingFilter
    has_plans = True

    def read(self, z: Point) -> Certificate:
        return self.future.read(z)

    def follow(self, z: Point, plan: Plan) -> Array:
        return self.future.follow(self.planned, plan) + self.feedback

    def condition(self, z: Point, required: Array) -> Condition:
        inner = self.future.condition(self.planned, required)

        def check(rate: Array, is_planned: bool = False) -> Trial:
            trial = inner.check(rate - self.feedback, is_planned)._replace(rate=rate)
            if self.filter.tube.is_exact:
                return trial
            return trial._replace(certified=trial.certified & self.filter.is_harmless(z, rate))

        def slope(trial: Trial) -> Array:
            return inner.slope(trial._replace(rate=trial.rate - self.feedback))

        return Condition(check, slope)
