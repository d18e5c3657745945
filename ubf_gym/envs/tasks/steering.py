"""What the tasks' backups and manoeuvres are made of."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ubf_gym.backups.backup import Backup, Fallback, Manoeuvres
from ubf_gym.barriers.problem import Problem
from ubf_gym.barriers.shapes import length
from ubf_gym.systems.point import Field, Point

EFFORT = 0.9
"""The share of the rate limit that a backup uses. The rest is the filter's room to steer."""


class TaskBackup(Backup):
    """A backup with an invariant terminal set, and what only a task knows: see `Fallback`."""

    def __init__(
        self,
        plain: Backup,
        manoeuvres: Manoeuvres | None,
        aligned: Callable[[Point, Array], Array],
    ) -> None:
        super().__init__(plain.policy, plain.horizon, plain.terminal, invariant=True)
        self._manoeuvres, self._aligned = manoeuvres, aligned

    def bound(self, problem: Problem) -> Fallback:
        return super().bound(problem)._replace(manoeuvres=self._manoeuvres, aligned=self._aligned)


def capped(vector: Array, limit: float) -> Array:
    """The vector, shortened to at most `limit`."""
    return vector * (limit / jnp.maximum(length(vector), limit))


def mixed(gains: Any, vector: Array) -> Array:
    """The product of the matrix in a record's fields xx, xy, yx and yy with a plane vector."""
    x, y = vector
    return jnp.stack([gains.xx * x + gains.xy * y, gains.yx * x + gains.yy * y])


def limited(rate: Array, limit: Field, apart: Field) -> Array:
    """A rate scaled into its limit as a whole, or with `apart` = 1 cut off in each component."""
    whole = rate * (1 / jnp.maximum((jnp.abs(rate) * (1 / limit)).max(), 1.0))
    return whole + apart * (jnp.clip(rate, -limit, limit) - whole)
