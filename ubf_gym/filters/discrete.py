"""The checked step for discrete actions: keep a safe one, or else take the safest."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.filters import search
from ubf_gym.filters.checked import Choice, keep_plan, status_of
from ubf_gym.filters.lookahead import Certificate, Lookahead
from ubf_gym.filters.search import Trial
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point


@dataclass(frozen=True, eq=False)
class DiscreteStep:
    """The input is the action's number. An action is safe if the point after it is certified."""

    actuator: Actuator
    uncertain: bool = False

    def __call__(self, future: Lookahead, z: Point, proposed: Array, now: Certificate) -> Choice:
        first = self._check(future, z, now, proposed)

        def improve(best: Trial, rate: Array) -> tuple[Trial, None]:
            return search.better(self._check(future, z, now, rate), best), None

        best = jax.lax.cond(
            first.certified, lambda: first, lambda: jax.lax.scan(improve, first, self._rates(z))[0]
        )
        status = status_of(best, first.certified, jnp.asarray(False))
        return Choice(best.rate, status, best.detail.certificate)

    def masks(self, future: Lookahead, z: Point, now: Certificate) -> Array:
        """For each action, whether it would pass."""
        return jax.lax.map(lambda rate: self._check(future, z, now, rate).certified, self._rates(z))

    def _rates(self, z: Point) -> Array:
        low, high = np.asarray(self.actuator.low).item(), np.asarray(self.actuator.high).item()
        return (np.arange(low, high + 1)[:, None] - z.u) / self.actuator.dt

    def _check(self, future: Lookahead, z: Point, now: Certificate, rate: Array) -> Trial:
        trial = future.condition(z, jnp.zeros(())).check(rate, in_full=True)
        if self.uncertain or not future.has_plans:
            return trial
        own, planned = (
            self.actuator.next_input(z.u, r) for r in (rate, future.follow(z, now.plan))
        )
        return keep_plan(trial, now._replace(certified=now.certified & (own == planned).all()))
