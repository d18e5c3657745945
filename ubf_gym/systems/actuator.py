"""What becomes of a rate: it is limited and integrated, and the input clipped and rounded."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.runtime.staging import is_staged, namespace


@dataclass(frozen=True, eq=False)
class Actuator:
    """The rate limit may be infinite. An input whose dtype is no float is a discrete choice."""

    dt: float
    rate_limit: np.ndarray
    low: np.ndarray | None = None
    high: np.ndarray | None = None
    dtypes: tuple[np.dtype, ...] = ()
    """In which the system receives each input. By default float64."""

    @cached_property
    def is_whole(self) -> np.ndarray:
        whole = [dtype.kind != "f" for dtype in self.dtypes]
        return np.array(whole or [False] * len(self.rate_limit))

    @cached_property
    def scale(self) -> np.ndarray:
        """The unit in which rates are compared: their limit, or else the inputs' range per step.

        For a discrete choice it is that to the next one.
        """
        reach = np.inf if self.low is None or self.high is None else self.high - self.low
        reach = np.where((reach > 0) & (reach < 1e9) & ~self.is_whole, reach, 1.0)
        return np.where(np.isfinite(self.rate_limit), self.rate_limit, reach / self.dt)

    def limit(self, rate: Array) -> Array:
        return clip(rate, -self.rate_limit, self.rate_limit)

    def rate_box(self, u: Array) -> tuple[Array, Array]:
        """The lowest and highest rate that still has an effect."""
        if self.low is None or self.high is None:
            return namespace(u).asarray(-self.rate_limit), namespace(u).asarray(self.rate_limit)
        return self.limit((self.low - u) / self.dt), self.limit((self.high - u) / self.dt)

    def next_input(self, u: Array, rate: Array, *, transparent: bool = False) -> Array:
        """u⁺ = u + dt·rate, as the system receives it.

        Derivatives ignore the rounding, and with `transparent` the clipping too.
        """
        wanted = u + self.dt * rate
        clipped = self.clipped(wanted)
        received = self.rounded(clipped)
        smooth = wanted if transparent else clipped
        return _with_slope_of(smooth, received) if is_staged(wanted) else received

    def clipped(self, u: Array) -> Array:
        return u if self.low is None or self.high is None else clip(u, self.low, self.high)

    def rounded(self, u: Array) -> Array:
        """To the nearest that each input's dtype holds, but still as doubles."""
        for dtype, where in self._roundings:
            near = u.astype(dtype).astype(u.dtype) if dtype.kind == "f" else u.round()
            u = near if where is None else namespace(u).where(where, near, u)
        return u

    @cached_property
    def _roundings(self) -> list[tuple[np.dtype, np.ndarray | None]]:
        each = {kind: np.array([x == kind for x in self.dtypes]) for kind in self.dtypes}
        return [(kind, None if at.all() else at) for kind, at in each.items() if kind != np.float64]


def clip(values: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """NumPy's own takes several times as long."""
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, low), high)


@jax.custom_jvp
def _with_slope_of(smooth: Array, value: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
