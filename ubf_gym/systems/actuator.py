"""What becomes of a rate: it is limited and integrated, and the input clipped and rounded."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True, eq=False)
class Actuator:
    """The rate limit may be infinite. With an integer `dtype`, the input is a discrete action."""

    dt: float
    rate_limit: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    dtype: np.dtype | type = np.float64

    @property
    def is_discrete(self) -> bool:
        return np.dtype(self.dtype).kind in "iu"

    @cached_property
    def scale(self) -> np.ndarray:
        """The unit in which rates are compared: their limit, or else the inputs' range per step."""
        reach = np.inf if self.low is None or self.high is None else self.high - self.low
        reach = np.where((reach > 0) & (reach < 1e9), reach, 1.0)
        return np.where(np.isfinite(self.rate_limit), self.rate_limit, reach / self.dt)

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
        if self.is_discrete:
            received = jnp.round(clipped)
        elif self.dtype != np.float64:
            received = clipped.astype(self.dtype).astype(wanted.dtype)
        return _with_slope_of(wanted if transparent else clipped, received)


@jax.custom_jvp
def _with_slope_of(smooth: Array, value: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
