"""The paper's UBF-QP as printed: continuous time, no rate limit, and no check of the step."""

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.certifiers.certifier import Lookahead, Trial
from ubf_gym.certifiers.model import ModelCertifier
from ubf_gym.certifiers.rollout import Certificate
from ubf_gym.filters import qp
from ubf_gym.filters.filter import CORRECTED, PASSED, UNCERTIFIED, Choice, Filter


class ContinuousFilter(Filter):
    """ḣ + α(h) ≥ 0 with α(h) = γ·h/dt. It guarantees nothing once the rate is held for a step."""

    certifier: ModelCertifier

    def choose(self, ahead: Lookahead, proposed: Array, route: object) -> Choice:
        z, design = ahead.point, self.certifier.design
        system = design.problem.system

        def h(x: Array, u: Array, t: Array) -> Array:
            return design.enforced.smooth(z.moved((x, u, t)))

        p = jax.jacfwd(h, argnums=1)(*z.motion)
        motion = system.velocity(z), proposed, jnp.ones_like(z.t)
        value, drift = jax.jvp(h, tuple(z.motion), motion)
        q = drift + design.options.gamma / system.dt * value
        rate = jnp.where(q >= 0, proposed, proposed + qp.solve(p, q))
        solved = (q >= 0) | ((q < 0) & (p @ p > 0) & jnp.isfinite(rate.sum()))
        status = jnp.where(q >= 0, PASSED, CORRECTED)
        status = jnp.where(solved, status, UNCERTIFIED)
        rate = jnp.where(solved, rate, 0.0)
        after = system.advance(z, self.actuator.next_input(z.u, rate))
        found = Certificate(h(*after.motion), jnp.asarray(False))
        return Choice(Trial(rate, found.barrier, found.certified, found), status)
