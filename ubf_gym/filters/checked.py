"""The checked step: h(z⁺) ≥ (1−γ)·h(z) on the predicted next point, which must be certified."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.barrier import Barrier, Reading
from ubf_gym.barriers.rollout import RolloutBarrier, choose
from ubf_gym.barriers.sizing import Sizing
from ubf_gym.filters import search
from ubf_gym.filters.result import FilterResult, Status
from ubf_gym.filters.search import Box, Condition, Trial
from ubf_gym.model import Model, Point
from ubf_gym.plant import Actuator, advance


class _Detail(NamedTuple):
    value: Array
    witness: Any
    push: Array | None


@dataclass(frozen=True, eq=False)
class CheckedStep:
    """One filter step. `pushes` lists the disturbances that every check has to withstand."""

    model: Model
    actuator: Actuator
    barrier: Barrier
    gamma: float
    stability: Barrier | None
    pushes: np.ndarray | None
    uncertain: bool
    """Whether a disturbance or noise is declared, so that the barrier can fall by itself."""
    sizing: Sizing | None = None
    resized: Callable[[Array], Barrier] | None = None

    def under(self, params: Array) -> "CheckedStep":
        """With terminal sets that hold for these parameters."""
        if self.sizing is None or self.resized is None or not self.sizing.follows_params:
            return self
        return replace(self, barrier=self.resized(self.sizing.extents(params)), sizing=None)

    def read(self, z: Point) -> tuple[Array, Array]:
        """The barrier at a point, and whether the point is certified."""
        barrier = self.under(z.params).barrier
        return _worst(lambda push: barrier.read(z, push), self.pushes)[0][:2]

    def __call__(self, z: Point, proposed: Array, now: tuple[Array, Array]) -> FilterResult:
        """Filter a proposed rate at `z`, where `read` gives `now`."""
        if (sized := self.under(z.params)) is not self:
            return sized(z, proposed, now)
        value, certified = now
        box = Box(*self.actuator.rate_box(z.u), self.actuator.rate_limit)
        start = jnp.clip(proposed, box.low, box.high)
        required = (1 - self.gamma) * value
        if not self.uncertain:
            # A certified point can have a smooth value just below 0, which then only must not fall.
            required = jnp.where(certified, jnp.minimum(value, required), 0.0)
        safety = self._condition(self.barrier, z, required, self.pushes)
        if self.stability is None:
            trial, is_backup = self._nearest_safe(safety, box, z, start)
            relaxed = jnp.asarray(False)
        else:
            trial, is_backup, relaxed = self._nearest_stable(self.stability, safety, box, z, start)

        untouched = (trial.rate == start).all() & (jnp.abs(proposed) <= box.scale).all()
        status = jnp.where(untouched, Status.PASSED.code, Status.CORRECTED.code)
        status = jnp.where(is_backup, Status.BACKUP.code, status)
        status = jnp.where(trial.certified, status, Status.UNCERTIFIED.code)
        rate = jnp.where(status == Status.PASSED.code, proposed, trial.rate)
        # With nothing to go by, hold the input rather than follow the agent.
        lost = ~jnp.isfinite(rate.sum())
        if not isinstance(self.barrier, RolloutBarrier):
            lost |= jnp.isnan(trial.surplus)
        return FilterResult(jnp.where(lost, 0.0, rate), status, trial.detail.value, relaxed)

    def _condition(
        self, barrier: Barrier, z: Point, required: Array, pushes: np.ndarray | None
    ) -> Condition:
        def after(rate: Array, push: Array | None) -> Point:
            return advance(
                self.model, z, self.actuator.next_input(z.u, rate, transparent=True), push
            )

        @jax.jit  # traced once, however often it is used
        def check(rate: Array, in_full: Any) -> Trial:
            # Under uncertainty the best failing trial may be applied, so each is read in full.
            floor = jnp.where(in_full | self.uncertain, -jnp.inf, required)
            worst, push = _worst(lambda push: barrier.read(after(rate, push), push, floor), pushes)
            detail = _Detail(worst.value, worst.witness, push)
            trial = Trial(rate, worst.value - required, worst.certified, detail)
            if self.uncertain and isinstance(barrier, RolloutBarrier):
                # Steering back must not buy a better future with a violation now.
                return trial._replace(harmless=barrier.spec.exact(after(rate, push))[1])
            return trial

        @jax.jit
        def slope(trial: Trial) -> Array:
            _, witness, push = trial.detail
            return jax.jacfwd(lambda r: barrier.retrace(after(r, push), push, witness))(trial.rate)

        return Condition(lambda rate, in_full=False: check(rate, in_full), slope)

    def _nearest_safe(
        self, safety: Condition, box: Box, z: Point, start: Array
    ) -> tuple[Trial, Array]:
        """The trial to apply, and whether it is the backup's."""
        first, no = safety.check(start), jnp.asarray(False)

        def correct() -> tuple[Trial, Array]:
            best = search.linearise(safety, box, first)
            if not isinstance(self.barrier, RolloutBarrier):
                return search.approach(safety, box, start, first, best, no), no
            failed = ~best.acceptable
            rate = jnp.clip(self.barrier.backup_rate(z), box.low, box.high)
            good = jax.lax.cond(failed, lambda: safety.check(rate, in_full=True), lambda: best)
            if self.uncertain:  # a backup only brakes, so a steady push would carry it off
                good = search.better(best, search.linearise(safety, box, good))
            trial = search.approach(safety, box, start, choose(failed, best, first), good, failed)
            return trial, failed & (trial.rate == rate).all()

        return jax.lax.cond(first.acceptable, lambda: (first, no), correct)

    def _nearest_stable(
        self, barrier: Barrier, safety: Condition, box: Box, z: Point, start: Array
    ) -> tuple[Trial, Array, Array]:
        """As `_nearest_safe`, with stability in the barrier; also whether it had to give way."""
        required = (1 - self.gamma) * barrier.read(z, None).value
        inexact = self._condition(barrier, z, required, None)
        # A start outside the stable set is no fault: the condition draws the point into it.
        stability = inexact._replace(
            check=lambda rate: inexact.check(rate)._replace(certified=jnp.asarray(True))
        )
        both = _intersection(safety, stability)
        joint = search.linearise(both, box, both.check(start))

        def give_way() -> tuple[Trial, Array]:
            steady = search.linearise(stability, box, stability.check(start))
            return self._nearest_safe(safety, box, z, steady.rate)

        keep = joint.detail[0], jnp.asarray(False)
        trial, is_backup = jax.lax.cond(joint.acceptable, lambda: keep, give_way)
        return trial, is_backup, ~stability.check(trial.rate).acceptable


def _intersection(a: Condition, b: Condition) -> Condition:
    def check(rate: Array) -> Trial:
        one, two = a.check(rate), b.check(rate)
        surplus = jnp.minimum(one.surplus, two.surplus)
        return Trial(rate, surplus, one.certified & two.certified, (one, two))

    def slope(trial: Trial) -> Array:
        one, two = trial.detail
        return jax.lax.cond(two.surplus < one.surplus, lambda: b.slope(two), lambda: a.slope(one))

    return Condition(check, slope)


def _worst(read: Any, pushes: np.ndarray | None) -> tuple[Reading, Array | None]:
    """The lowest reading over all disturbances, certified only if each is, and its disturbance."""
    if pushes is None:
        return read(None), None
    readings = jax.lax.map(read, pushes)
    index = jnp.argmin(readings.value)
    worst = jax.tree.map(lambda column: column[index], readings)
    return worst._replace(certified=readings.certified.all()), jnp.asarray(pushes)[index]
