"""Smooth minima and maxima. Each lies below the exact one, so its safe set is an inner one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


def weight(distance: Array, beta: float) -> Array:
    """exp(−β·distance), kept away from underflow, which is slow and adds nothing."""
    return jnp.exp(-jnp.minimum(beta * distance, 60.0))


def soft_min(values: Array, beta: float) -> Array:
    """The intersection lemma: −ln(Σ exp(−β·hᵢ))/β."""
    least = jax.lax.stop_gradient(values).min()
    return least - jnp.log(weight(values - least, beta).sum()) * (1 / beta)


def soft_max(values: Array, beta: float) -> Array:
    """The union lemma: ln(Σ exp(β·hᵢ))/β − ln(n)/β."""
    most = jax.lax.stop_gradient(values).max()
    return most + jnp.log(jnp.minimum(weight(most - values, beta).mean(), 1.0)) / beta


def _boltzmann_max(values: Array, beta: float) -> Array:
    """A weighted mean, so it never exceeds the maximum."""
    most = jax.lax.stop_gradient(values).max()
    weights = weight(most - values, beta)
    return most - weights @ (most - values) / weights.sum()


def _boltzmann_min(values: Array, beta: float) -> Array:
    """A weighted mean exceeds the minimum by less than its entropy over β, at most ln(n)/β."""
    return -_boltzmann_max(-values, beta) - math.log(len(values)) / beta


def _as_norm(combine: Callable[[Array, float], Array]) -> Callable[[Array, float], Array]:
    """The β-norm of the positive numbers exp(asinh(hᵢ)), mapped back, in the log domain."""
    return lambda values, beta: jnp.sinh(combine(jnp.arcsinh(values), beta))


class Smoothing(NamedTuple):
    minimum: Callable[[Array, float], Array]
    maximum: Callable[[Array, float], Array]
    within_log: bool
    """Whether both stay within ln(n)/β of the exact value."""


SMOOTHINGS = {
    "log-sum-exp": Smoothing(soft_min, soft_max, True),
    # Mellowmax is the shifted log-sum-exp already, and its minimum needs the shift taken back.
    "mellowmax": Smoothing(soft_min, soft_max, True),
    "boltzmann": Smoothing(_boltzmann_min, _boltzmann_max, True),
    "beta-norm": Smoothing(_as_norm(soft_min), _as_norm(soft_max), False),
}
