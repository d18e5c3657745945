"""The checked step: h(z⁺) ≥ (1−γ)·h(z) on the predicted next point, which must be certified."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers.barrier import choose
from ubf_gym.filters import search
from ubf_gym.filters.guided import GuidedStep
from ubf_gym.filters.lookahead import Certificate, Evidence, Lookahead, Plan
from ubf_gym.filters.result import Status
from ubf_gym.filters.search import Box, Trial
from ubf_gym.filters.stable import StableStep
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Point


class Choice(NamedTuple):
    """The rate to apply, and the certificate of the point that it leads to."""

    rate: Array
    status: Array
    certificate: Certificate
    stability_relaxed: Field = False


@dataclass(frozen=True, eq=False)
class CheckedStep:
    """Solve, then check. Nothing here depends on how the future is predicted."""

    actuator: Actuator
    gamma: float
    uncertain: bool = False
    """Whether a disturbance or noise is declared, so that no plan is sure to be followed."""
    stability: StableStep | GuidedStep | None = None
    effort: search.Effort = search.THOROUGH
    has_manoeuvres: bool = False
    """Whether the plan may be a harsh one, so that the backup itself is tried before it."""
    recovers: bool = False
    """Whether, without a certificate, a rate that raises the barrier goes before the backup's."""

    def __call__(
        self, future: Lookahead, z: Point, proposed: Array, now: Certificate, box: Box | None = None
    ) -> Choice:
        """Filter a proposed rate at `z`, whose certificate is `now`, into `box` if one is given."""
        whole = Box(*self.actuator.rate_box(z.u), self.actuator.scale)
        box = box or whole
        start = jnp.clip(proposed, box.low, box.high)
        required = (1 - self.gamma) * now.barrier
        if not self.uncertain:
            # A certified point can have a smooth value just below 0, which then only must not fall.
            required = jnp.where(now.certified, jnp.minimum(now.barrier, required), 0.0)
        safety = future.condition(z, required)

        def follow(plan: Plan, is_planned: bool) -> Trial:
            return safety.check(jnp.clip(future.follow(z, plan), box.low, box.high), is_planned)

        def fall_back() -> Trial:
            def planned() -> Trial:
                trial = follow(now.plan, True)
                return trial if self.uncertain else keep_plan(trial, now)

            if not self.has_manoeuvres:
                return planned()
            gentle = follow(now.plan._replace(manoeuvre=0), False)
            return jax.lax.cond(gentle.acceptable, lambda: gentle, planned)

        def nearest_safe(start: Array) -> tuple[Trial, Array]:
            """The trial to apply, and whether it is the plan's."""
            first, no = safety.check(start), jnp.asarray(False)

            def correct() -> tuple[Trial, Array]:
                best = search.linearise(safety, box, first, self.effort)
                if not future.has_plans:
                    return search.approach(safety, box, start, first, best, no, self.effort), no
                failed = ~best.acceptable
                good = plan = jax.lax.cond(failed, fall_back, lambda: best)
                if self.uncertain:  # a backup only brakes, so a steady push would carry it off
                    good = search.better(best, search.linearise(safety, box, good))
                elif self.recovers:
                    good = choose(good.certified, good, search.better(best, good))
                bad = choose(failed, best, first)
                trial = search.approach(safety, box, start, bad, good, failed, self.effort)
                return trial, failed & (trial.rate == plan.rate).all()

            return jax.lax.cond(first.acceptable, lambda: (first, no), correct)

        if self.stability is None:
            (trial, is_backup), relaxed = nearest_safe(start), jnp.asarray(False)
        else:
            trial, is_backup, relaxed = self.stability(z, start, box, safety, nearest_safe)

        has_same_effect = trial.rate == jnp.clip(proposed, whole.low, whole.high)
        untouched = (has_same_effect & (jnp.abs(proposed) <= self.actuator.rate_limit)).all()
        status = status_of(trial, untouched, is_backup)
        rate = jnp.where(status == Status.PASSED.code, proposed, trial.rate)
        # With nothing to go by, hold the input rather than follow the agent.
        lost = ~jnp.isfinite(rate.sum())
        if not future.has_plans:
            lost |= jnp.isnan(trial.surplus)
        return Choice(jnp.where(lost, 0.0, rate), status, trial.detail.certificate, relaxed)


def keep_plan(trial: Trial, now: Certificate) -> Trial:
    """The trial of a plan's own rate. If no new plan passes after it, the rest of this one does."""
    rest = now._replace(plan=now.plan._replace(steps=now.plan.steps - 1))
    detail = Evidence(rest, trial.detail.trace)
    kept = trial._replace(
        surplus=jnp.zeros_like(trial.surplus), certified=now.certified, detail=detail
    )
    return choose(~trial.certified & now.certified & (now.plan.steps > 0), kept, trial)


def status_of(trial: Trial, untouched: Array, is_backup: Array) -> Array:
    status = jnp.where(untouched, Status.PASSED.code, Status.CORRECTED.code)
    status = jnp.where(is_backup, Status.BACKUP.code, status)
    return jnp.where(trial.certified, status, Status.UNCERTIFIED.code)
