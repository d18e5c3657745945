"""Where XLA is the inaccurate one, a formula that it gets right, so that no tolerance has to grow.

The errors were measured against mpmath, in units in the last place (ulp).
"""

import jax.numpy as jnp
from jax import lax


def div(a, b):
    """XLA multiplies by the reciprocal of a divisor that it sees broadcast, and so rounds twice."""
    return lax.div(*lax.optimization_barrier(jnp.broadcast_arrays(a, b)))


def log1p(a):
    """XLA's approximation for |a| < √2 - 1 is over 100 ulp off at the lower end of that range."""
    return jnp.where((a > -0.415) & (a < -0.3), lax.log(1 + a), lax.log1p(a))


def cbrt(a):
    """XLA raises to a rounded third, which is 100 ulp off at 1e±300. Newton's step mends that."""
    root = lax.cbrt(a)
    return jnp.where(jnp.isfinite(a) & (a != 0), root + (a / (root * root) - root) / 3, root)


def integer_pow(a, y):
    """XLA takes 1 / aⁿ for infinite when aⁿ is subnormal, though the result may be in range."""
    power = lax.integer_pow(a, y)
    return jnp.where(jnp.isinf(power), lax.integer_pow(1 / a, -y), power) if y < 0 else power


CORRECTED = {lax.div: div, lax.log1p: log1p, lax.cbrt: cbrt}
