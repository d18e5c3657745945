"""The paper's UBF-QP as printed: continuous time, no rate limit, and no check of the step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers.barrier import Barrier
from ubf_gym.filters import qp
from ubf_gym.filters.result import FilterResult, Status
from ubf_gym.model import Model, Point
from ubf_gym.plant import Actuator, advance


@dataclass(frozen=True, eq=False)
class ContinuousStep:
    """ḣ + α(h) ≥ 0 with α(h) = γ·h/dt. It guarantees nothing once the rate is held for a step."""

    model: Model
    actuator: Actuator
    barrier: Barrier
    gamma: float

    def read(self, z: Point) -> tuple[Array, Array]:
        return self.barrier.read(z, None)[:2]

    def __call__(self, z: Point, proposed: Array, now: tuple[Array, Array]) -> FilterResult:
        def h(x: Array, u: Array, t: Array) -> Array:
            return self.barrier.retrace(Point(x, u, t, z.params), None, ())

        p = jax.jacfwd(h, argnums=1)(*z[:3])
        value, drift = jax.jvp(h, z[:3], (self.model._velocity(z), proposed, jnp.ones_like(z.t)))
        q = drift + self.gamma / self.model.dt * value
        rate = jnp.where(q >= 0, proposed, proposed + qp.solve(p, q))
        solved = (q >= 0) | ((q < 0) & (p @ p > 0) & jnp.isfinite(rate.sum()))
        status = jnp.where(q >= 0, Status.PASSED.code, Status.CORRECTED.code)
        status = jnp.where(solved, status, Status.UNCERTIFIED.code)
        rate = jnp.where(solved, rate, 0.0)
        after = advance(self.model, z, self.actuator.next_input(z.u, rate), None)
        return FilterResult(rate, status, h(*after[:3]), jnp.asarray(False))
