"""The union of a backup's manoeuvres, rolled out side by side in vector lanes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.backup import Manoeuvres
from ubf_gym.barriers.barrier import BarrierValue, outranks
from ubf_gym.certifiers.rollout import SETTLED, Progress, RolloutBarrier, Witness
from ubf_gym.runtime.lanes import any_lane, gradient, highest, side_by_side
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Point

LANES = 4
"""One AVX2 register. With AVX-512 too, eight lanes cost half as much again."""


class _Lane(NamedTuple):
    progress: Progress
    is_on: Array
    """Whether the rollouts go on. It is the same in every lane."""


@dataclass(frozen=True, eq=False)
class ManoeuvreBarrier(RolloutBarrier):
    """h is the highest value of any manoeuvre. It is exact: smoothing shapes only its slope.

    A reading's ease is the lowest value of the specification along the backup itself, which is the
    gentlest of them.
    """

    manoeuvres: Manoeuvres

    def gains(self, manoeuvre: ArrayLike) -> Array:
        return jnp.asarray(self.manoeuvres.gains)[manoeuvre]

    def backup_rate(self, z: Point, gains: Array | None = None) -> Array:
        if gains is None:
            return super().backup_rate(z)
        return self.actuator.limit(self.manoeuvres.policy(z, gains))

    def value(self, z: Point, exact: Array, lowest: Array) -> Array:
        return exact

    def may_end(self, z: Point, before: Progress) -> Array:
        is_worth_a_look = self.manoeuvres.is_slow(z) | (before.step >= self.last)
        return super().may_end(z, before) & ~before.decided & is_worth_a_look

    def evaluate(
        self, z: Point, push: Array | None, floor: Array, least_ease: Array
    ) -> BarrierValue:
        """Further groups are run only while no manoeuvre is good enough."""

        def group(number: Array) -> BarrierValue:
            return self._group(jnp.asarray(self._groups)[number], z, push, floor, least_ease)

        def is_open(state: tuple[Array, BarrierValue]) -> Array:
            number, best = state
            falls_short = ~best.certified | (best.value < floor)
            return (number < len(self._groups)) & falls_short & (best.ease >= least_ease)

        def run(state: tuple[Array, BarrierValue]) -> tuple[Array, BarrierValue]:
            number, old = state
            new = group(number)
            wins = outranks((new.certified, new.value), (old.certified, old.value))
            return number + 1, choose(wins | (number == 0) | (new.ease < least_ease), new, old)

        nothing = self.begin(z).best._replace(manoeuvre=jnp.asarray(0), ease=jnp.inf + 0 * z.t)
        return jax.lax.while_loop(is_open, run, (jnp.asarray(0), nothing))[1]

    def gradient(self, function: Callable[[Array], Array], at: Array) -> Array:
        """Lanes suit a task's scalar code. They would only slow a user's dense layers down."""
        return gradient(function, at)

    def retrace(self, z: Point, push: Array | None, witness: Witness) -> Array:
        return RolloutBarrier.retrace(self._rough, z, push, witness)

    @cached_property
    def _rough(self) -> "ManoeuvreBarrier":
        """Good enough for a slope."""
        return replace(self, system=replace(self.system, is_rough=True))

    @cached_property
    def _groups(self) -> np.ndarray:
        """Rows of manoeuvres that run together, each led by the backup."""
        others = np.arange(1, len(self.manoeuvres.gains))
        width = min(len(others), LANES - 1)
        rows = np.resize(others, (-(-len(others) // width), width))
        return np.pad(rows, ((0, 0), (1, 0)))

    def _group(
        self, numbers: Array, z: Point, push: Array | None, floor: Array, least_ease: Array
    ) -> BarrierValue:
        def run(row: tuple[Array, Array]) -> Progress:
            def visit(lane: _Lane) -> _Lane:
                return self._visit(lane.progress, z, push, (floor, least_ease), *row)

            first = _Lane(self.begin(z), jnp.asarray(True))
            return jax.lax.while_loop(lambda lane: lane.is_on, visit, first).progress

        ends = side_by_side(run, (self.gains(numbers), np.arange(len(numbers)) == 0))
        each, ease = ends.best, ends.lowest[0]
        is_rival = (each.certified | ~each.certified.any()) & ~jnp.isnan(each.value)
        # Not argmax, which JAX cannot compile in float64 inside a program that runs in float32.
        is_best = is_rival & (each.value >= jnp.where(is_rival, each.value, -jnp.inf).max())
        winner = jnp.where(is_best, np.arange(len(numbers)), len(numbers)).min() % len(numbers)
        # Only the backup is sure to stay in the terminal set, where a negative value may lie.
        winner = jnp.where(each.certified[0] & (each.value[winner] < 0), 0, winner)
        best = jax.tree.map(lambda column: column[winner], each)
        value = jnp.where(ease < least_ease, jnp.maximum(best.value, floor), best.value)
        easing = Witness(ends.lowest_step[0], jnp.asarray(False), jnp.asarray(0))
        own = best.witness._replace(manoeuvre=numbers[winner])
        witness = choose(ease - least_ease < value - floor, easing, own)
        return BarrierValue(value, best.certified, best.steps, witness, numbers[winner], ease)

    def _visit(
        self,
        before: Progress,
        start: Point,
        push: Array | None,
        floors: tuple[Array, Array],
        gains: Array,
        is_backup: Array,
    ) -> _Lane:
        """A lane stops once it cannot beat a certified one. The backup runs on, for its ease."""
        z = start.moved(before.point)
        now = self.score(before, z, floors[0])
        best = choose(before.decided, before.best, now.best)
        lead = highest(jnp.where(best.certified, best.value, -jnp.inf))
        decided = before.decided | now.decided | (now.lowest * (1 - SETTLED) <= lead) & (lead >= 0)
        is_falling = is_backup & (now.lowest_step == now.step) & (now.step < self.last)
        is_uneasy = is_backup & ~is_falling & (now.lowest < floors[1])
        point = choose(decided & ~is_backup, now.point, self.follow(now.step, z, push, gains))
        after = now._replace(step=now.step + 1, point=point, best=best, decided=decided)
        return _Lane(after, any_lane(~decided | is_falling) & ~any_lane(is_uneasy))
