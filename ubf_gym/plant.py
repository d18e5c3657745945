"""A model together with its actuator: the system whose control is the rate of the input."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.model import Model, Point


@dataclass(frozen=True, eq=False)
class Actuator:
    """What becomes of a rate: it is limited and integrated, and the input clipped and rounded."""

    dt: float
    rate_limit: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    dtype: Any = np.float64

    def limit(self, rate: Array) -> Array:
        return jnp.clip(rate, -self.rate_limit, self.rate_limit)

    def rate_box(self, u: Array) -> tuple[Array, Array]:
        """The lowest and highest rate that still has an effect."""
        if self.low is None or self.high is None:
            return jnp.asarray(-self.rate_limit), jnp.asarray(self.rate_limit)
        return self.limit((self.low - u) / self.dt), self.limit((self.high - u) / self.dt)

    def next_input(self, u: Array, rate: Array, *, transparent: bool = False) -> Array:
        """u⁺ = u + dt·rate, as the system receives it.

        Derivatives ignore the rounding, and with `transparent` the clipping too.
        """
        wanted = u + self.dt * rate
        clipped = wanted if self.low is None else jnp.clip(wanted, self.low, self.high)
        received = clipped
        if self.dtype != np.float64:
            received = clipped.astype(self.dtype).astype(wanted.dtype)
        return _with_slope_of(wanted if transparent else clipped, received)


@jax.custom_jvp
def _with_slope_of(smooth: Array, value: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


def advance(model: Model, z: Point, u: Array, push: Array | None) -> Point:
    """One control step: x⁺ = step(x, u⁺), with the new input `u` held."""
    held = z._replace(u=u)
    return held._replace(x=model._advance(held, push), t=z.t + model.dt)
