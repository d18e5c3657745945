"""The filter step as a pure function for `jax.jit`, `vmap` and `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.filters.memory import Step
from ubf_gym.filters.result import FilterResult
from ubf_gym.model import Point
from ubf_gym.precision import in_float64


def differentiable(step: Step) -> Callable[[Point, Any], FilterResult]:
    n, m = step.model.state_dim, step.model.input_dim

    def packed(z: Point, rate: Array) -> Array:
        result = step(z, rate, step.read(z))
        return jnp.concatenate([result.rate, jnp.array(result[1:], rate.dtype)])

    compiled = jax.jit(in_float64(packed))

    def call(z: Point, rate: Any) -> FilterResult:
        z, rate = Point(*(jnp.asarray(part, float) for part in z)), jnp.asarray(rate, float)
        for name, part, size in (("x", z.x, n), ("u", z.u, m), ("rate", rate, m)):
            if part.shape != (size,):
                raise ValueError(f"{name} must have shape ({size},), not {part.shape}: use vmap.")
        values = compiled(z, rate)
        return FilterResult(values[:m], values[m].astype(int), values[m + 1], values[m + 2] > 0)

    return call
