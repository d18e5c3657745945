"""The filter step as a pure function for `jax.jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ubf_gym.filters.memory import Step
from ubf_gym.filters.result import FilterResult
from ubf_gym.model import Point


def differentiable(step: Step) -> Callable[[Point, Any], FilterResult]:
    """Reverse mode cannot enter a loop of unknown length, so the Jacobian is built forwards."""
    n, m = step.model.state_dim, step.model.input_dim

    def run(z: Point, rate: Array) -> Array:
        result = step(z, rate, step.read(z))
        return jnp.concatenate([result.rate, jnp.array(result[1:], rate.dtype)])

    @jax.custom_jvp
    def packed(z: Point, rate: Array) -> Array:
        return run(z, rate)

    @packed.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        flat, unravel = ravel_pytree(primals)
        jacobian, value = jax.jacfwd(lambda flat: (run(*unravel(flat)),) * 2, has_aux=True)(flat)
        return value, jacobian @ ravel_pytree(tangents)[0]

    compiled = jax.jit(packed)

    def call(z: Point, rate: Any) -> FilterResult:
        z, rate = Point(*(jnp.asarray(part, float) for part in z)), jnp.asarray(rate, float)
        for name, part, size in (("x", z.x, n), ("u", z.u, m), ("rate", rate, m)):
            if part.shape != (size,):
                raise ValueError(
                    f"{name} must have shape ({size},), not {part.shape}. Use jax.vmap."
                )
        values = compiled(z, rate)
        return FilterResult(values[:m], values[m].astype(int), values[m + 1], values[m + 2] > 0)

    return call
