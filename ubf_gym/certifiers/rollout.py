"""The rollout UBF: the barrier from the paper's existence theorem, over a finite horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.backup import Backup
from ubf_gym.barriers import tree
from ubf_gym.barriers.barrier import Barrier, BarrierValue, PointBarrier, is_finite
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Motion, Point
from ubf_gym.systems.system import System

CEILING = 0.3
"""A rollout that can end early counts no value above this, so far from danger it ends soon."""
SETTLED = 0.02
"""A rollout ends early once its value can change by no more than this share."""


class Witness(NamedTuple):
    step: Array
    is_terminal: Array
    manoeuvre: Array


class Progress(NamedTuple):
    step: Array
    point: Motion
    lowest: Array
    """The lowest value of the specification so far, reached at `lowest_step`."""
    lowest_step: Array
    safe: Array
    """Whether the exact specification has held so far."""
    best: BarrierValue
    decided: Array


@dataclass(frozen=True, eq=False)
class RolloutBarrier(Barrier):
    """h(z) = max over k of min(S(z₀), …, S(z_k), T(z_k)), along the backup's trajectory from z.

    S is the specification's UBF, T the terminal condition, and k runs from `earliest` to `last`.
    """

    system: System
    actuator: Actuator
    backup: Backup
    spec: PointBarrier
    terminal: PointBarrier
    pushed_steps: int
    """For how many steps a disturbance lasts. The backup's horizon begins after them."""

    @property
    def last(self) -> int:
        return self.pushed_steps + self.backup.horizon

    @property
    def earliest(self) -> int:
        return self.pushed_steps if self.backup.invariant else self.last

    def gains(self, manoeuvre: ArrayLike) -> Array | None:
        """Those of a manoeuvre, for a backup that has some."""
        return None

    def backup_rate(self, z: Point, gains: Array | None = None) -> Array:
        return self.actuator.limit(self.backup.law(z))

    @cached_property
    def follow(self) -> Callable[..., Motion]:
        """The given step of the backup's trajectory."""

        @jax.jit  # traced once, however often it is used
        def follow(step: Array, z: Point, push: Array | None, gains: Array | None = None) -> Motion:
            if push is not None:
                push = jnp.where(step < self.pushed_steps, push, 0.0)
            u = self.actuator.next_input(z.u, self.backup_rate(z, gains))
            return self.system.advance(z, u, push).motion

        return follow

    def read(
        self,
        z: Point,
        push: Array | None,
        floor: ArrayLike = -jnp.inf,
        least_ease: ArrayLike = -jnp.inf,
    ) -> BarrierValue:
        return self._read(z, push, *(jnp.asarray(one, z.x.dtype) for one in (floor, least_ease)))

    @cached_property
    def _read(self) -> Callable[[Point, Array | None, Array, Array], BarrierValue]:
        return jax.jit(self.evaluate)

    def evaluate(
        self, z: Point, push: Array | None, floor: Array, least_ease: Array
    ) -> BarrierValue:
        return self.roll(z, push, floor)

    def roll(
        self, start: Point, push: Array | None, floor: Array, gains: Array | None = None
    ) -> BarrierValue:
        """The reading of one trajectory."""

        def visit(before: Progress) -> Progress:
            z = start.moved(before.point)
            now = self.score(before, z, floor)
            point = jax.lax.cond(
                now.decided, lambda: now.point, lambda: self.follow(now.step, z, push, gains)
            )
            return now._replace(step=now.step + 1, point=point)

        return jax.lax.while_loop(lambda p: ~p.decided, visit, self.begin(start)).best

    def begin(self, start: Point) -> Progress:
        zero, no, real = jnp.asarray(0), jnp.asarray(False), start.x.dtype
        nothing = BarrierValue(jnp.asarray(-jnp.inf, real), no, zero, Witness(zero, no, zero))
        ceiling = jnp.asarray(CEILING if self.backup.invariant else jnp.inf, real)
        return Progress(zero, start.motion, ceiling, zero, ~no, nothing, no)

    def value(self, z: Point, exact: Array, lowest: Array) -> Array:
        """S(z). The exponentials are needed only where it could be a new low."""
        spec = self.spec
        is_clear = exact - tree.gap(spec.spec, z, spec.beta, spec.smoothing) >= lowest
        return jax.lax.cond(is_clear, lambda: lowest, lambda: spec.retrace(z, None, ()))

    def may_end(self, z: Point, before: Progress) -> Array:
        return before.step >= self.earliest

    def score(self, before: Progress, z: Point, floor: Array) -> Progress:
        """Take one point of the trajectory into account."""
        step = before.step
        exact, holds = self.spec.exact(z)
        safe, smooth = before.safe & holds, self.value(z, exact, before.lowest)
        best = before.best._replace(steps=jnp.where(safe, step, before.best.steps))
        lowest = jnp.minimum(before.lowest, smooth)
        lowest_step = jnp.where(smooth < before.lowest, step, before.lowest_step)

        def end_here() -> BarrierValue:
            terminal, arrived = self.terminal.exact(z)
            value, is_terminal = jnp.minimum(lowest, terminal), terminal < lowest
            at = jnp.where(is_terminal, step, lowest_step)
            witness = best.witness._replace(step=at, is_terminal=is_terminal)
            certified = best.certified | (safe & arrived & is_finite(z))
            seen = best._replace(certified=certified)
            return choose(value > best.value, seen._replace(value=value, witness=witness), seen)

        best = jax.lax.cond(self.may_end(z, before), end_here, lambda: best)
        settled = (best.value >= lowest - SETTLED * jnp.abs(lowest)) & (best.certified | ~safe)
        # Past the bottom of a dip below the floor, the rest of the trajectory cannot mend it.
        failed = ~settled & (lowest < floor) & (step > lowest_step)
        dip = best.witness._replace(step=lowest_step, is_terminal=~failed)
        cut_short = BarrierValue(lowest, ~failed, best.steps, dip)
        best = choose(failed, cut_short, best)
        decided = settled | failed | (step >= self.last)
        return Progress(step, before.point, lowest, lowest_step, safe, best, decided)

    def retrace(self, z: Point, push: Array | None, witness: Witness) -> Array:
        gains = self.gains(witness.manoeuvre)
        point = jax.lax.fori_loop(
            0, witness.step, lambda k, point: self.follow(k, z.moved(point), push, gains), z.motion
        )
        end = z.moved(point)
        return jax.lax.cond(
            witness.is_terminal,
            lambda: self.terminal.exact(end)[0].astype(z.x.dtype),
            lambda: self.spec.retrace(end, None, ()).astype(z.x.dtype),
        )
