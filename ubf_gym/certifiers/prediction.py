"""Look ahead with a model: the barrier is the union over backups of the worst disturbance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers.barrier import Barrier, outranks
from ubf_gym.certifiers.certifier import Condition, Trial
from ubf_gym.certifiers.rollout import RolloutBarrier
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import System

T = TypeVar("T")
Push = Array | None


class Plan(NamedTuple):
    """A way on from a point: follow a backup, which was seen to be safe for so many steps."""

    backup: Array | int
    steps: Array | int
    manoeuvre: ArrayLike = 0


class Certificate(NamedTuple):
    """What is known of a point: the best plan from it, and that plan's barrier."""

    barrier: Array
    certified: Array
    plan: Plan
    ease: ArrayLike = 0.0
    """See `BarrierValue.ease`."""

    @classmethod
    def without_plan(cls, barrier: Array, certified: bool) -> "Certificate":
        return cls(barrier, jnp.asarray(certified), Plan(jnp.asarray(0), jnp.asarray(0)))


class Finding(NamedTuple):
    """The `detail` of a trial: its certificate, and where to find that barrier's slope."""

    certificate: Certificate
    witness: object = ()
    push: Push = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """`barriers` are one rollout for each backup, or one that needs none."""

    system: System
    actuator: Actuator
    barriers: Sequence[Barrier]
    pushes: np.ndarray | None = None
    """The disturbances that every check has to withstand."""
    uncertain: Array | bool = False
    """Whether the best failing trial may be applied, so that each has to be read in full."""
    pushed: Callable[[Point, Push], Point] = lambda z, push: z
    """Under a delay the point is itself a prediction, which a disturbance moves."""
    least_ease: ArrayLike = -np.inf
    """What the ease may fall to in this step."""

    @property
    def rollouts(self) -> list[RolloutBarrier]:
        return [barrier for barrier in self.barriers if isinstance(barrier, RolloutBarrier)]

    def read(self, z: Point) -> Certificate:
        return self._best(partial(self.pushed, z), -jnp.inf, -jnp.inf).certificate

    def follow(self, z: Point, plan: Plan) -> Array:
        """The rate that begins a plan."""

        def rate(rollout: RolloutBarrier) -> Array:
            return rollout.backup_rate(z, rollout.gains(plan.manoeuvre))

        return _switch(plan, [partial(rate, rollout) for rollout in self.rollouts])

    def condition(self, z: Point, required: Array) -> Condition:
        """That a rate leads from `z` to a certified point, with a barrier of at least this.

        A rate that `is_planned` is checked in full.
        """

        def after(rate: Array, push: Push) -> Point:
            u = self.actuator.next_input(z.u, rate, transparent=True)
            return self.system.advance(self.pushed(z, push), u, push)

        @jax.jit  # traced once, however often it is used
        def check(rate: Array, is_planned: bool) -> Trial:
            in_full = is_planned | self.uncertain
            floor, least_ease = (
                jnp.where(in_full, -jnp.inf, f) for f in (required, self.least_ease)
            )
            found = self._best(partial(after, rate), floor, least_ease)
            barrier, certified, _, ease = found.certificate
            trial = Trial(
                rate, jnp.minimum(barrier - required, ease - least_ease), certified, found
            )
            if self.uncertain is not False and self.rollouts:
                # Steering back must not buy a better future with a violation now.
                harmless = self.rollouts[0].spec.exact(after(rate, found.push))[1]
                return trial._replace(harmless=harmless)
            return trial

        @jax.jit
        def slope(trial: Trial) -> Array:
            certificate, witness, push = trial.detail

            def of(barrier: Barrier) -> Array:
                retrace = partial(barrier.retrace, push=push, witness=witness)
                return barrier.gradient(lambda rate: retrace(after(rate, push)), trial.rate)

            return _switch(certificate.plan, [partial(of, barrier) for barrier in self.barriers])

        return Condition(lambda rate, is_planned=False: check(rate, is_planned), slope)

    def _best(
        self, point: Callable[[Push], Point], floor: ArrayLike, least_ease: ArrayLike
    ) -> Finding:
        """The union: a certified plan before any other, and then the highest barrier."""
        best = self._worst(0, point, floor, least_ease)
        for number in range(1, len(self.barriers)):
            old = best.certificate
            to_beat = jnp.where(old.certified, jnp.maximum(floor, old.barrier), floor)
            found = self._worst(number, point, to_beat, least_ease)
            new = found.certificate
            wins = outranks((new.certified, new.barrier), (old.certified, old.barrier))
            best = choose(wins, found, best)
        return best

    def _worst(
        self, number: int, point: Callable[[Push], Point], floor: ArrayLike, least_ease: ArrayLike
    ) -> Finding:
        """One barrier's lowest reading over all disturbances, certified only if each is."""

        def read(push: Push) -> Finding:
            found = self.barriers[number].read(point(push), push, floor, least_ease)
            plan = Plan(jnp.asarray(number), found.steps, found.manoeuvre)
            certificate = Certificate(found.value, found.certified, plan, found.ease)
            return Finding(certificate, found.witness, push)

        if self.pushes is None:
            return read(None)
        each = jax.lax.map(read, self.pushes)
        index = jnp.argmin(each.certificate.barrier)
        worst = jax.tree.map(lambda column: column[index], each)
        certificate = worst.certificate._replace(certified=each.certificate.certified.all())
        return worst._replace(certificate=certificate)


def _switch(plan: Plan, branches: list[Callable[[], T]]) -> T:
    return jax.lax.switch(plan.backup, branches) if branches[1:] else branches[0]()
