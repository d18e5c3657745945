"""The union of a backup's manoeuvres, rolled out side by side in vector lanes.

Each built-in task has six harsher ways into its backup's terminal set: the same feedback law with
other gains, which brakes at the input's limit, favours the axis whose wall is near, or swerves. A
search chose each to certify the most states that those before it do not. They run side by side with
the backup, in groups of four, and the second group only if no manoeuvre of the first is good
enough. h is the highest of their values, with exact min and max; the smoothing shapes only its
slope. The guarantee's proof holds as it is, since a manoeuvre that has not arrived certifies the
next point too, and the backup certifies one that has.

At the edge of that union only full braking is left, and an aimless agent that is let straight there
needs larger corrections, not smaller. So a step must meet one more condition, on the *ease* g, the
least margin along the backup's own gentle trajectory:

    g(z⁺) ≥ g(z) − γ·max(g(z), 0) − daring·dt.

It gives way to safety, and has no part in what is certified. With `daring=None` an agent may go
anywhere that is certified at once.
"""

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
from ubf_gym.barriers.barrier import outranks
from ubf_gym.certifiers.rollout import (
    SETTLED,
    Certificate,
    Progress,
    Push,
    RolloutBarrier,
    Witness,
    traced_once,
)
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

    def policy(self, z: Point, gains: Array | None) -> Array:
        return self.backup.law(z) if gains is None else self.manoeuvres.policy(z, gains)

    def value(self, z: Point, exact: Array, lowest: Array) -> Array:
        return exact

    def may_end(self, z: Point, before: Progress) -> Array:
        is_worth_a_look = self.manoeuvres.is_slow(z) | (before.step >= self.last)
        return super().may_end(z, before) & ~before.decided & is_worth_a_look

    @traced_once
    def read(self, z: Point, push: Push, floor: Array, least_ease: Array) -> Certificate:
        """Further groups are run only while no manoeuvre is good enough."""

        def is_open(state: tuple[Array, Certificate]) -> Array:
            number, best = state
            falls_short = ~best.certified | (best.barrier < floor)
            return (number < len(self._groups)) & falls_short & (best.ease >= least_ease)

        def run(state: tuple[Array, Certificate]) -> tuple[Array, Certificate]:
            number, old = state
            new = self._group(jnp.asarray(self._groups)[number], z, push, floor, least_ease)
            wins = outranks((new.certified, new.barrier), (old.certified, old.barrier))
            return number + 1, choose(wins | (number == 0) | (new.ease < least_ease), new, old)

        nothing = self.begin(z).best._replace(ease=jnp.inf + 0 * z.t)
        return jax.lax.while_loop(is_open, run, (jnp.asarray(0), nothing))[1]

    def slope(self, after: Callable[[Array], Point], rate: Array, witness: Witness) -> Array:
        """Lanes suit a task's scalar code. They would only slow a user's dense layers down."""
        return gradient(lambda rate: self._rough.retrace(after(rate), witness), rate)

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
        self, numbers: Array, z: Point, push: Push, floor: Array, least_ease: Array
    ) -> Certificate:
        def run(row: tuple[Array, Array]) -> Progress:
            def visit(lane: _Lane) -> _Lane:
                return self._visit(lane.progress, z, push, (floor, least_ease), *row)

            first = _Lane(self.begin(z), jnp.asarray(True))
            return jax.lax.while_loop(lambda lane: lane.is_on, visit, first).progress

        ends = side_by_side(run, (self.gains(numbers), np.arange(len(numbers)) == 0))
        each, ease = ends.best, ends.lowest[0]
        is_rival = (each.certified | ~each.certified.any()) & ~jnp.isnan(each.barrier)
        # Not argmax, which JAX cannot compile in float64 inside a program that runs in float32.
        is_best = is_rival & (each.barrier >= jnp.where(is_rival, each.barrier, -jnp.inf).max())
        winner = jnp.where(is_best, np.arange(len(numbers)), len(numbers)).min() % len(numbers)
        # Only the backup is sure to stay in the terminal set, where a negative value may lie.
        winner = jnp.where(each.certified[0] & (each.barrier[winner] < 0), 0, winner)
        best = jax.tree.map(lambda column: column[winner], each)
        value = jnp.where(ease < least_ease, jnp.maximum(best.barrier, floor), best.barrier)
        best = best._replace(barrier=value, manoeuvre=numbers[winner], ease=ease)
        own = best.witness._replace(manoeuvre=best.manoeuvre)
        is_ease_nearer = ease - least_ease < value - floor
        return best._replace(witness=choose(is_ease_nearer, Witness(ends.lowest_step[0]), own))

    def _visit(
        self,
        before: Progress,
        start: Point,
        push: Push,
        floors: tuple[Array, Array],
        gains: Array,
        is_backup: Array,
    ) -> _Lane:
        """A lane stops once it cannot beat a certified one. The backup runs on, for its ease."""
        z = start.moved(before.point)
        now = self.score(before, z, floors[0])
        best = choose(before.decided, before.best, now.best)
        lead = highest(jnp.where(best.certified, best.barrier, -jnp.inf))
        decided = before.decided | now.decided | (now.lowest * (1 - SETTLED) <= lead) & (lead >= 0)
        is_falling = is_backup & (now.lowest_step == now.step) & (now.step < self.last)
        is_uneasy = is_backup & ~is_falling & (now.lowest < floors[1])
        point = choose(decided & ~is_backup, now.point, self.follow(now.step, z, push, gains))
        after = now._replace(step=now.step + 1, point=point, best=best, decided=decided)
        return _Lane(after, any_lane(~decided | is_falling) & ~any_lane(is_uneasy))
