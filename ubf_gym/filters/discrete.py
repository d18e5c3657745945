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
        check = future.condition(z, jnp.zeros(())).check

        def improve(best: Trial, rate: Array) -> tuple[Trial, None]:
            return search.better(check(rate), best), None

        first = check(proposed)
        best = jax.lax.cond(
            first.certified, lambda: first, lambda: jax.lax.scan(improve, first, self._rates(z))[0]
        )
        trial = self._or_plan(best, future, z, now)
        u = self.actuator.next_input(z.u, trial.rate)
        untouched = (u == self.actuator.next_input(z.u, proposed)).all()
        status = status_of(trial, untouched, ~best.certified & ~untouched)
        return Choice((u - z.u) / self.actuator.dt, status, trial.detail.certificate)

    def masks(self, future: Lookahead, z: Point, now: Certificate) -> Array:
        """For each action, whether it would pass."""
        trials = jax.lax.map(future.condition(z, jnp.zeros(())).check, self._rates(z))
        best = jax.tree.map(lambda column: column[trials.certified.argmax()], trials)
        last = self._or_plan(best, future, z, now)
        is_last = self._actions == self.actuator.next_input(z.u, last.rate)
        return trials.certified | (is_last & last.certified)

    @property
    def _actions(self) -> np.ndarray:
        return np.arange(
            np.asarray(self.actuator.low).item(), np.asarray(self.actuator.high).item() + 1
        )

    def _rates(self, z: Point) -> Array:
        return (self._actions[:, None] - z.u) / self.actuator.dt

    def _or_plan(self, best: Trial, future: Lookahead, z: Point, now: Certificate) -> Trial:
        """The best action if it is certified, and else the kept plan's."""
        if self.uncertain or not future.has_plans:
            return best

        def follow() -> Trial:
            check = future.condition(z, jnp.zeros(())).check
            return keep_plan(check(future.follow(z, now.plan), is_planned=True), now)

        return jax.lax.cond(best.certified, lambda: best, follow)
