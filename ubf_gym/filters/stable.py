"""Stability in the checked step: a second condition on the rate, which gives way to safety."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ubf_gym.certifiers.certifier import Condition, Lookahead, Trial
from ubf_gym.certifiers.prediction import Prediction
from ubf_gym.filters import search
from ubf_gym.filters.search import RateBox
from ubf_gym.systems.point import Point

NearestSafe = Callable[[Array], tuple[Trial, Array]]
"""From a rate to the safe trial nearest to it, and whether that is the backup's."""


class Route(NamedTuple):
    """A guide's chart, and the parameters that it was worked out for, if it `is_set`."""

    values: ArrayLike = np.zeros(0)
    params: ArrayLike = np.zeros(0)
    is_set: ArrayLike = False


@dataclass(frozen=True, eq=False)
class StableStep:
    """Meet both conditions if possible, and else take the safe rate nearest to a stable one."""

    stability: Prediction
    gamma: float
    blank = Route()

    def routed(self, route: Route, params: Array) -> Route:
        return route

    def __call__(
        self, route: Route, ahead: Lookahead, start: Array, box: RateBox, nearest_safe: NearestSafe
    ) -> tuple[Trial, Array, Array]:
        """The trial to apply, whether it is the backup's, and whether stability gave way."""
        stable = self._condition(ahead.point)
        both = search.intersection(ahead.condition, stable)
        joint = search.linearise(both, box, both.check(start))
        trial, is_backup = lax.cond(
            joint.acceptable,
            lambda: (joint.detail[0], jnp.asarray(False)),
            lambda: nearest_safe(search.linearise(stable, box, stable.check(start)).rate),
        )
        return trial, is_backup, ~stable.check(trial.rate).acceptable

    def _condition(self, z: Point) -> Condition:
        condition = self.stability.condition(z, (1 - self.gamma) * self.stability.read(z).barrier)
        # A start outside the stable set is no fault: the condition draws the point into it.
        return condition._replace(
            check=lambda rate: condition.check(rate)._replace(certified=jnp.asarray(True))
        )
