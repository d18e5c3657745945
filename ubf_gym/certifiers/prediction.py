"""Look ahead with a model: the barrier is the union over backups of the worst disturbance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers.barrier import PointBarrier, outranks
from ubf_gym.certifiers.certifier import Condition, Trial
from ubf_gym.certifiers.rollout import Certificate, Push, RolloutBarrier, Witness
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import System


@dataclass(frozen=True, eq=False)
class Prediction:
    """There is a rollout for each backup. Without any, the barrier is that of `spec` itself."""

    system: System
    actuator: Actuator
    spec: PointBarrier
    rollouts: Sequence[RolloutBarrier] = ()
    pushes: np.ndarray | None = None
    """The disturbances that every check has to withstand."""
    uncertain: Array | bool = False
    """Whether the best failing trial may be applied, so that each has to be read in full."""
    pushed: Callable[[Point, Push], Point] = lambda z, push: z
    """Under a delay the point is itself a prediction, which a disturbance moves."""
    least_ease: ArrayLike = -np.inf
    """What the ease may fall to in this step."""

    def read(self, z: Point) -> Certificate:
        return self._best(partial(self.pushed, z), -jnp.inf, -jnp.inf)._replace(witness=Witness())

    def follow(self, z: Point, plan: Certificate) -> Array:
        """The rate that begins a certificate's plan."""
        rate = self._ask(plan, lambda rollout: rollout.policy(z, rollout.gains(plan.manoeuvre)))
        return self.actuator.limit(rate)

    def condition(self, z: Point, required: Array) -> Condition:
        """That a rate leads from `z` to a certified point, with a barrier of at least this.

        A rate that `is_planned` is checked in full. A trial's detail is its certificate.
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
            surplus = jnp.minimum(found.barrier - required, found.ease - least_ease)
            trial = Trial(rate, surplus, found.certified, found)
            if self.uncertain is not False and self.rollouts:
                # Steering back must not buy a better future with a violation now.
                harmless = self.spec.exact(after(rate, found.witness.push))[1]
                return trial._replace(harmless=harmless)
            return trial

        @jax.jit
        def slope(trial: Trial) -> Array:
            found, rate = trial.detail, trial.rate
            point = partial(after, push=found.witness.push)
            if not self.rollouts:
                return jax.jacfwd(lambda rate: self.spec.smooth(point(rate)))(rate)
            return self._ask(found, lambda rollout: rollout.slope(point, rate, found.witness))

        return Condition(lambda rate, is_planned=False: check(rate, is_planned), slope)

    def _ask(self, plan: Certificate, question: Callable[[RolloutBarrier], Array]) -> Array:
        """Ask the rollout that a plan follows."""
        branches = [partial(question, rollout) for rollout in self.rollouts]
        return jax.lax.switch(plan.backup, branches) if branches[1:] else branches[0]()

    def _best(
        self, point: Callable[[Push], Point], floor: ArrayLike, least_ease: ArrayLike
    ) -> Certificate:
        """The union: a certified plan before any other, and then the highest barrier."""

        def read(number: int, floor: ArrayLike, push: Push) -> Certificate:
            z = point(push)
            if not self.rollouts:
                witness = Witness(push=push)
                return Certificate(self.spec.smooth(z), self.spec.certifies(z), witness=witness)
            floors = (jnp.asarray(one, z.x.dtype) for one in (floor, least_ease))
            found = self.rollouts[number].read(z, push, *floors)
            return found._replace(backup=number, witness=found.witness._replace(push=push))

        best = self._worst(partial(read, 0, floor))
        for number in range(1, len(self.rollouts)):
            to_beat = jnp.where(best.certified, jnp.maximum(floor, best.barrier), floor)
            new = self._worst(partial(read, number, to_beat))
            wins = outranks((new.certified, new.barrier), (best.certified, best.barrier))
            best = choose(wins, new, best)
        return best

    def _worst(self, read: Callable[[Push], Certificate]) -> Certificate:
        """The lowest reading over all disturbances, certified only if each is."""
        if self.pushes is None:
            return read(None)
        each = jax.lax.map(read, self.pushes)
        index = jnp.argmin(each.barrier)
        worst = jax.tree.map(lambda column: column[index], each)
        return worst._replace(certified=each.certified.all())
