"""Look ahead with a model: the barrier is the union over backups of the worst disturbance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.barrier import Barrier, choose, outranks
from ubf_gym.certifiers.rollout import RolloutBarrier
from ubf_gym.filters.lookahead import Certificate, Evidence, Plan
from ubf_gym.filters.search import Condition, Trial
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Point
from ubf_gym.systems.system import System

T = TypeVar("T")
Push = Array | None


class _Trace(NamedTuple):
    witness: Any
    push: Push


@dataclass(frozen=True, eq=False)
class Prediction:
    """A `Lookahead`. `barriers` are one rollout for each backup, or one that needs none."""

    system: System
    actuator: Actuator
    barriers: Sequence[Barrier]
    pushes: np.ndarray | None = None
    """The disturbances that every check has to withstand."""
    uncertain: Field = False
    """Whether the best failing trial may be applied, so that each has to be read in full."""
    pushed: Callable[[Point, Push], Point] = lambda z, push: z
    """Under a delay the point is itself a prediction, which a disturbance moves."""
    least_ease: Field = -np.inf
    """What the ease may fall to in this step."""

    @property
    def rollouts(self) -> list[RolloutBarrier]:
        return [barrier for barrier in self.barriers if isinstance(barrier, RolloutBarrier)]

    @property
    def has_plans(self) -> bool:
        return bool(self.rollouts)

    def read(self, z: Point) -> Certificate:
        return self._best(partial(self.pushed, z), -jnp.inf, -jnp.inf).certificate

    def follow(self, z: Point, plan: Plan) -> Array:
        def rate(rollout: RolloutBarrier) -> Array:
            return rollout.backup_rate(z, rollout.gains(plan.manoeuvre))

        return _switch(plan, [partial(rate, rollout) for rollout in self.rollouts])

    def condition(self, z: Point, required: Array) -> Condition:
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
            if self.uncertain is not False and self.has_plans:
                # Steering back must not buy a better future with a violation now.
                harmless = self.rollouts[0].spec.exact(after(rate, found.trace.push))[1]
                return trial._replace(harmless=harmless)
            return trial

        @jax.jit
        def slope(trial: Trial) -> Array:
            certificate, (witness, push) = trial.detail

            def of(barrier: Barrier) -> Array:
                retrace = partial(barrier.retrace, push=push, witness=witness)
                return barrier.gradient(lambda rate: retrace(after(rate, push)), trial.rate)

            return _switch(certificate.plan, [partial(of, barrier) for barrier in self.barriers])

        return Condition(lambda rate, is_planned=False: check(rate, is_planned), slope)

    def _best(self, point: Callable[[Push], Point], floor: Field, least_ease: Field) -> Evidence:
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
        self, number: int, point: Callable[[Push], Point], floor: Field, least_ease: Field
    ) -> Evidence:
        """One barrier's lowest reading over all disturbances, certified only if each is."""

        def read(push: Push) -> Evidence:
            found = self.barriers[number].read(point(push), push, floor, least_ease)
            plan = Plan(jnp.asarray(number), found.steps, found.manoeuvre)
            certificate = Certificate(found.value, found.certified, plan, found.ease)
            return Evidence(certificate, _Trace(found.witness, push))

        if self.pushes is None:
            return read(None)
        each = jax.lax.map(read, self.pushes)
        index = jnp.argmin(each.certificate.barrier)
        certificate, trace = jax.tree.map(lambda column: column[index], each)
        return Evidence(certificate._replace(certified=each.certificate.certified.all()), trace)


def _switch(plan: Plan, branches: list[Callable[[], T]]) -> T:
    return jax.lax.switch(plan.backup, branches) if branches[1:] else branches[0]()
