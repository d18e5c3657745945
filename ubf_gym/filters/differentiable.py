"""The filter step as a function for `jax.jit`, `vmap` and `grad`. It remembers nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.filters.filter import Filter
from ubf_gym.filters.result import FilterResult
from ubf_gym.runtime.precision import in_float64
from ubf_gym.systems.point import Point
from ubf_gym.validation import Numbers


def differentiable(filter: Filter) -> Callable[[Point, Numbers, Numbers | None], FilterResult]:
    n, m = len(filter.certifier.example.x), len(filter.certifier.example.u)

    def packed(z: Point, rate: Array, pending: Array) -> Array:
        state = jax.tree.map(jnp.asarray, filter.blank)
        state = state._replace(kept=state.kept._replace(pending=pending))
        result = filter.step(state, z, rate)[1].result
        return jnp.concatenate([result.rate, jnp.array(result[1:], rate.dtype)])

    compiled = jax.jit(in_float64(packed))

    def call(z: Point, rate: Numbers, pending: Numbers | None) -> FilterResult:
        z, rate = Point(*(jnp.asarray(part, float) for part in z)), jnp.asarray(rate, float)
        for name, part, size in (("x", z.x, n), ("u", z.u, m), ("rate", rate, m)):
            if part.shape != (size,):
                raise ValueError(f"{name} must have shape ({size},), not {part.shape}: use vmap.")
        queue = jnp.asarray(() if pending is None else pending, float)
        values = compiled(z, rate, queue.reshape(filter.blank.kept.pending.shape))
        return FilterResult(values[:m], values[m].astype(int), values[m + 1], values[m + 2] > 0)

    return call
