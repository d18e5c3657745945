"""The paper's UBF-QP as printed: continuous time, no rate limit, and no check of the step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers.barrier import Barrier
from ubf_gym.filters import qp
from ubf_gym.filters.checked import Choice
from ubf_gym.filters.lookahead import Certificate, Lookahead
from ubf_gym.filters.result import Status
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import System


@dataclass(frozen=True, eq=False)
class ContinuousStep:
    """ḣ + α(h) ≥ 0 with α(h) = γ·h/dt. It guarantees nothing once the rate is held for a step."""

    system: System
    actuator: Actuator
    barrier: Barrier
    gamma: float

    def __call__(self, future: Lookahead, z: Point, proposed: Array, now: Certificate) -> Choice:
        def h(x: Array, u: Array, t: Array) -> Array:
            return self.barrier.retrace(z.moved((x, u, t)), None, ())

        p = jax.jacfwd(h, argnums=1)(*z.motion)
        motion = self.system.velocity(z), proposed, jnp.ones_like(z.t)
        value, drift = jax.jvp(h, tuple(z.motion), motion)
        q = drift + self.gamma / self.system.dt * value
        rate = jnp.where(q >= 0, proposed, proposed + qp.solve(p, q))
        solved = (q >= 0) | ((q < 0) & (p @ p > 0) & jnp.isfinite(rate.sum()))
        status = jnp.where(q >= 0, Status.PASSED.code, Status.CORRECTED.code)
        status = jnp.where(solved, status, Status.UNCERTIFIED.code)
        rate = jnp.where(solved, rate, 0.0)
        after = self.system.advance(z, self.actuator.next_input(z.u, rate))
        return Choice(rate, status, Certificate.without_plan(h(*after.motion), False))
