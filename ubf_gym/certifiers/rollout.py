"""The rollout UBF: the barrier from the paper's existence theorem, over a finite horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.backup import Backup, backup_step
from ubf_gym.barriers import tree
from ubf_gym.barriers.barrier import PointBarrier, is_finite
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Motion, Point
from ubf_gym.systems.system import System

P = ParamSpec("P")
S = TypeVar("S")
T = TypeVar("T")
Push = Array | None
"""A constant disturbance."""

CEILING = 0.3
"""A rollout that can end early counts no value above this, so far from danger it ends soon."""
SETTLED = 0.02
"""A rollout ends early once its value can change by no more than this share."""


class Witness(NamedTuple):
    """The term that decided a barrier's value, which alone gives its slope."""

    step: ArrayLike = 0
    is_terminal: ArrayLike = False
    manoeuvre: ArrayLike = 0
    push: Push = None


class Certificate(NamedTuple):
    """What is known of a point: its barrier, and the best plan from it."""

    barrier: Array
    certified: Array
    """From exact min and max alone, so it depends on neither the smoothing nor a solver."""
    steps: Array | int = 0
    """For how many steps the plan was seen to be safe."""
    backup: Array | int = 0
    manoeuvre: ArrayLike = 0
    ease: ArrayLike = 0.0
    """With manoeuvres, the margin that the gentlest of them would keep."""
    witness: Witness = Witness()
    """Only a trial needs one, so a kept certificate has the blank."""


class Progress(NamedTuple):
    step: Array
    point: Motion
    lowest: Array
    """The lowest value of the specification so far, reached at `lowest_step`."""
    lowest_step: Array
    safe: Array
    """Whether the exact specification has held so far."""
    best: Certificate
    decided: Array


def traced_once(method: Callable[Concatenate[S, P], T]) -> cached_property[Callable[P, T]]:
    """`jax.jit` for a method. Its traces last only as long as the object."""
    return cached_property(lambda self: jax.jit(partial(method, self)))


@dataclass(frozen=True, eq=False)
class RolloutBarrier:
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

    def policy(self, z: Point, gains: Array | None) -> Array:
        return self.backup.law(z)

    @traced_once
    def follow(self, step: Array, z: Point, push: Push, gains: Array | None = None) -> Motion:
        """The given step of the backup's trajectory."""
        if push is not None:
            push = jnp.where(step < self.pushed_steps, push, 0.0)
        return backup_step(self.system, self.actuator, z, self.policy(z, gains), push).motion

    @traced_once
    def read(self, z: Point, push: Push, floor: Array, least_ease: Array) -> Certificate:
        """It may stop short once the value is below `floor`, or the ease below `least_ease`."""
        return self.roll(z, push, floor)

    def roll(
        self, start: Point, push: Push, floor: Array, gains: Array | None = None
    ) -> Certificate:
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
        nothing = Certificate(jnp.asarray(-jnp.inf, real), no)
        ceiling = jnp.asarray(CEILING if self.backup.invariant else jnp.inf, real)
        return Progress(zero, start.motion, ceiling, zero, ~no, nothing, no)

    def value(self, z: Point, exact: Array, lowest: Array) -> Array:
        """S(z). The exponentials are needed only where it could be a new low."""
        spec = self.spec
        is_clear = exact - tree.gap(spec.spec, z, spec.beta, spec.smoothing) >= lowest
        return jax.lax.cond(is_clear, lambda: lowest, lambda: spec.smooth(z))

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

        def end_here() -> Certificate:
            terminal, arrived = self.terminal.exact(z)
            value, is_terminal = jnp.minimum(lowest, terminal), terminal < lowest
            witness = Witness(jnp.where(is_terminal, step, lowest_step), is_terminal)
            seen = best._replace(certified=best.certified | (safe & arrived & is_finite(z)))
            return choose(value > best.barrier, seen._replace(barrier=value, witness=witness), seen)

        best = jax.lax.cond(self.may_end(z, before), end_here, lambda: best)
        settled = (best.barrier >= lowest - SETTLED * jnp.abs(lowest)) & (best.certified | ~safe)
        # Past the bottom of a dip below the floor, the rest of the trajectory cannot mend it.
        failed = ~settled & (lowest < floor) & (step > lowest_step)
        cut_short = Certificate(lowest, ~failed, best.steps, witness=Witness(lowest_step, ~failed))
        best = choose(failed, cut_short, best)
        decided = settled | failed | (step >= self.last)
        return Progress(step, before.point, lowest, lowest_step, safe, best, decided)

    def slope(self, after: Callable[[Array], Point], rate: Array, witness: Witness) -> Array:
        """The gradient of the barrier at `after(rate)`."""
        return jax.jacfwd(lambda rate: self.retrace(after(rate), witness))(rate)

    def retrace(self, z: Point, witness: Witness) -> Array:
        """The value again, as a differentiable function of `z` that skips all other terms."""
        push, gains = witness.push, self.gains(witness.manoeuvre)
        point = jax.lax.fori_loop(
            0, witness.step, lambda k, point: self.follow(k, z.moved(point), push, gains), z.motion
        )
        end = z.moved(point)
        return jax.lax.cond(
            witness.is_terminal,
            lambda: self.terminal.exact(end)[0].astype(z.x.dtype),
            lambda: self.spec.smooth(end).astype(z.x.dtype),
        )
