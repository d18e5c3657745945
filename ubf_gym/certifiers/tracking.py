"""Certify under model error: plan for an exact model, and track the plan in a tube.

The planned point has to meet a smaller problem:

- Each constraint must hold all over a box of radius R round the point. Interval arithmetic gives
  its least value there: exactly for the ready-made shapes, and from below for other functions.
- A backup runs in miniature, scaled about its point of rest, so that the feedback has room in the
  rate limit and the input's constraints. On a linear model it then settles just as it did.
- The terminal set gives way by R along components that neither the model nor the backup looks at,
  such as a position.

K is an LQR gain for the model's linearisation A, B where the backup rests. Of a range of
stiffnesses, the filter takes the one that best trades R against the rate that tracking needs, at
most half the limit.

The filter tests linearity on 200 random points of all sizes, and adds 5% to each sum. That a backup
stays safe from its terminal set holds by construction on the integrators, is sampled again for
`lqr_backup` and `find_backup`, and for a `Backup` of your own is your claim, which `check_filter`
samples on the smaller problem.

In these cases the guarantee is `"horizon"`:

- **A nonlinear model**: The tube is the linearisation's, 2.5 times as wide (twice, in the inputs),
  and nothing proves that the error stays in it. Beyond 1.5 times, the filter plans again from the
  measured point; if that fails and a position has drifted that far, the backup takes over until it
  is back. A step is `uncertified` unless the planned point is certified and the constraints hold
  all round the predicted one, as far as the declared errors reach in one step by that
  linearisation, and half as far again.
- **A constraint with a loop, or an operation without an interval rule, such as `arctan2`**: That
  constraint is tightened to first order.
- **A problem that depends on time**: The terminal set is not tightened for where things will be.
- **No tube: discrete actions; a model that no linear feedback holds, such as a car at rest in a
  side wind; errors too large for the actuator; or a call under `jit`, which keeps no planned
  point**: Each check rolls out every corner of the disturbance box, as a constant push for ¾ of the
  horizon, after which the backup must still settle. Noise tightens each constraint to first order:
  once to certify, three times in the barrier. Pushes that vary are not covered, and a step that
  falls short is `uncertified` and steers back. The cost doubles with each component, so more than
  six are refused; under `jit` they get the tube's margins alone.

Without a backup, only the next step is checked, under those corners.

A start nearer to a constraint than R is not certified. A wrapper warns once when a prediction errs
by more than was declared, beyond a rounding allowance of 1e-4·(1 + |x|).
"""

from dataclasses import replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tightening, tree
from ubf_gym.certifiers.certifier import Condition, Lookahead, Trial
from ubf_gym.certifiers.design import Design
from ubf_gym.certifiers.model import ROUNDING, Kept, ModelCertifier
from ubf_gym.certifiers.nominal import NominalProblem, nominal
from ubf_gym.certifiers.prediction import Prediction
from ubf_gym.certifiers.rollout import Certificate
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Motion, Point

LOST = 8.0
"""A plan is given up, even for none, after a surprise or an error of this many times its bound."""


def certifier_for(design: Design, actuator: Actuator) -> ModelCertifier:
    """The one for a caller who keeps its state from step to step."""
    if planned := nominal(design, actuator):
        return TubeCertifier(design, actuator, planned)
    return ModelCertifier(design, actuator)


class TubeCertifier(ModelCertifier):
    """`state.expected` is the planned point. It moves by the applied rate less the feedback."""

    recovers = True

    def __init__(self, design: Design, actuator: Actuator, planned: NominalProblem) -> None:
        super().__init__(design, actuator, (planned.design, planned.actuator))
        self._survey, self.tube = planned.found, planned.tube

    def covers_the_error(self) -> bool:
        """Only if the tube and the constraints' tightening are exact."""
        problem, tube = self.design.problem, self.tube
        is_exact = tube.is_exact and not self.reads_time
        return is_exact and tightening.shrinks_exactly(problem.spec, tube.radius, problem.example)

    def recall(
        self, state: Kept, z: Point, *, anew: bool = False
    ) -> tuple[Kept, Prediction, Certificate]:
        """The kept plan while all is as declared, and else one from the measured point."""
        ahead, tube = self.ahead(state.pending, z)[0], self.tube

        def is_tracked(slack: float) -> Array:
            is_foreseen = self._is_within(ahead, state.predicted, slack * tube.surprise)
            is_near = self._is_within(ahead, state.expected, slack * tube.error)
            return state.is_set & is_foreseen & is_near

        def restart() -> Kept:
            fresh, _ = self.planned_from(state, ahead, True)
            return choose(fresh.certificate.certified | ~is_tracked(LOST), fresh, state)

        if anew:
            own, future = self.planned_from(state, ahead, True)
            on_the_way = self.ahead(state.pending, z, spec=self._within_reach)[1]
        else:
            kept = jax.lax.cond(
                is_tracked(1.0) & state.certificate.certified, lambda: state, restart
            )
            planned, on_the_way = ahead.moved((*kept.expected[:2], ahead.t)), True
            own, future = self.planned_from(kept, self.as_seen(planned), False)
        now = own.certificate._replace(certified=own.certificate.certified & on_the_way)
        return own._replace(predicted=ahead.motion), future, now

    def lookahead(self, state: Kept, future: Prediction, z: Point, now: Certificate) -> Lookahead:
        """For the real system, by asking about the planned one."""
        planned, feedback = z.moved(state.expected), self._feedback(z, state.expected)
        inner = replace(future, uncertain=~now.certified).condition(planned, self.required(now))

        def check(rate: Array, is_planned: bool = False) -> Trial:
            trial = inner.check(rate - feedback, is_planned)._replace(rate=rate)
            if self.tube.is_exact:
                return trial
            return trial._replace(certified=trial.certified & self.is_harmless(z, rate))

        def follow(plan: Certificate) -> Array:
            return future.follow(planned, plan) + feedback

        condition = Condition(
            check, lambda trial: inner.slope(trial._replace(rate=trial.rate - feedback))
        )
        # Only a backup has to leave room for the feedback: this rate is known with it.
        unhurried = replace(self._steered, rate_limit=np.inf * self.actuator.scale)
        real = self.actuator.rate_box(z.u)
        low, high = (jnp.clip(end + feedback, *real) for end in unhurried.rate_box(planned.u))
        # What has drifted out of the tube waits for the feedback, which is at its best near rest.
        drift = np.where(self._survey.is_neutral, self.tube.error, np.inf)
        waiting = ~self._is_within(z, state.expected, drift), follow(now._replace(manoeuvre=0))
        fall_back = partial(self.fall_back, condition, follow, now, (low, high))
        return Lookahead(z, condition, fall_back, bounds=(low, high), override=waiting)

    def moved_on(
        self, state: Kept, z: Point, rate: Array, after: Motion
    ) -> tuple[Kept, Array | bool]:
        is_sure = self.is_harmless(z, rate)
        if self.tube.is_exact:
            is_sure &= self._is_within(z, state.expected, self.tube.error)
        planned, own = z.moved(state.expected), rate - self._feedback(z, state.expected)
        u = self._steered.next_input(planned.u, own)
        expected = self.design.problem.system.advance(planned, u).motion
        return state._replace(expected=expected, predicted=after), is_sure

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
        room = np.where(self._survey.weights[n:] > 0, tube.radius[n:], np.inf)
        ends = ((side * room - error[n:]) / self.actuator.dt for side in (-1, 1))
        return jnp.clip(rate, *ends)

    def _is_within(self, z: Point, other: Motion, bound: np.ndarray) -> Array:
        """Of a nonlinear model, only the components that its linearisation moves have a bound."""
        bound = bound if self.tube.is_exact else np.where(bound > 0, bound, np.inf)
        rounding = ROUNDING * (1 + jnp.abs(jnp.concatenate([z.x, z.u])))
        return (jnp.abs(self._error(z, other)) <= bound + rounding).all()
