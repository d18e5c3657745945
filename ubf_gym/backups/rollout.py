"""The rollout UBF: the barrier from the paper's existence theorem, over a finite horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.backups.backup import Fallback
from ubf_gym.barriers import tree
from ubf_gym.barriers.barrier import PointBarrier, Reading, choose, is_finite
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


class _Progress(NamedTuple):
    step: Array
    point: Motion
    lowest: Array
    """The lowest value of the specification so far, reached at `lowest_step`."""
    lowest_step: Array
    safe: Array
    """Whether the exact specification has held so far."""
    best: Reading
    decided: Array


@dataclass(frozen=True, eq=False)
class RolloutBarrier:
    """h(z) = max over k of min(S(z₀), …, S(z_k), T(z_k)), along the backup's trajectory from z.

    S is the specification's UBF, T the terminal condition, and k runs from `earliest` to `last`.
    """

    system: System
    actuator: Actuator
    backup: Fallback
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

    def backup_rate(self, z: Point) -> Array:
        return self.actuator.limit(self.backup.policy(z))

    @cached_property
    def follow(self) -> Callable[[Array, Point, Array | None], Motion]:
        """The given step of the backup's trajectory."""

        @jax.jit  # traced once, however often it is used
        def follow(step: Array, z: Point, push: Array | None) -> Motion:
            if push is not None:
                push = jnp.where(step < self.pushed_steps, push, 0.0)
            u = self.actuator.next_input(z.u, self.backup_rate(z))
            return self.system.advance(z, u, push).motion

        return follow

    def read(self, z: Point, push: Array | None, floor: Array | float = -jnp.inf) -> Reading:
        return self._read(z, push, jnp.asarray(floor, z.x.dtype))

    @cached_property
    def _read(self) -> Callable[[Point, Array | None, Array], Reading]:
        return jax.jit(self._roll)

    def _roll(self, start: Point, push: Array | None, floor: Array) -> Reading:
        def visit(before: _Progress) -> _Progress:
            z = start.moved(before.point)
            now = self._score(before, z, floor)
            point = jax.lax.cond(
                now.decided, lambda: now.point, lambda: self.follow(now.step, z, push)
            )
            return now._replace(step=now.step + 1, point=point)

        zero, no, real = jnp.asarray(0), jnp.asarray(False), start.x.dtype
        nothing = Reading(jnp.asarray(-jnp.inf, real), no, zero, Witness(zero, no))
        ceiling = jnp.asarray(CEILING if self.backup.invariant else jnp.inf, real)
        first = _Progress(zero, start.motion, ceiling, zero, ~no, nothing, no)
        return jax.lax.while_loop(lambda progress: ~progress.decided, visit, first).best

    def _score(self, before: _Progress, z: Point, floor: Array) -> _Progress:
        """Take one point of the trajectory into account."""
        spec, step, best = self.spec, before.step, before.best
        exact, holds = spec.exact(z)
        safe = before.safe & holds
        # The exponentials are needed only where the smooth value could be a new low.
        is_clear = exact - tree.gap(spec.spec, z, spec.beta, spec.smoothing) >= before.lowest
        smooth = jax.lax.cond(is_clear, lambda: before.lowest, lambda: spec.retrace(z, None, ()))
        lowest = jnp.minimum(before.lowest, smooth)
        lowest_step = jnp.where(smooth < before.lowest, step, before.lowest_step)

        def end_here() -> Reading:
            terminal, arrived = self.terminal.exact(z)
            value, is_terminal = jnp.minimum(lowest, terminal), terminal < lowest
            witness = Witness(jnp.where(is_terminal, step, lowest_step), is_terminal)
            certified = best.certified | (safe & arrived & is_finite(z))
            seen = best._replace(certified=certified, steps=jnp.where(safe, step, best.steps))
            return choose(value > best.value, seen._replace(value=value, witness=witness), seen)

        best = jax.lax.cond(step >= self.earliest, end_here, lambda: best)
        settled = (best.value >= lowest - SETTLED * jnp.abs(lowest)) & (best.certified | ~safe)
        # Past the bottom of a dip below the floor, the rest of the trajectory cannot mend it.
        failed = ~settled & (lowest < floor) & (step > lowest_step)
        cut_short = Reading(lowest, ~failed, best.steps, Witness(lowest_step, ~failed))
        best = choose(failed, cut_short, best)
        decided = settled | failed | (step >= self.last)
        return _Progress(step, before.point, lowest, lowest_step, safe, best, decided)

    def retrace(self, z: Point, push: Array | None, witness: Witness) -> Array:
        point = jax.lax.fori_loop(
            0, witness.step, lambda k, point: self.follow(k, z.moved(point), push), z.motion
        )
        end = z.moved(point)
        return jax.lax.cond(
            witness.is_terminal,
            lambda: self.terminal.exact(end)[0].astype(z.x.dtype),
            lambda: self.spec.retrace(end, None, ()).astype(z.x.dtype),
        )
