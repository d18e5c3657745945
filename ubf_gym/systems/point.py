"""The point at which users' functions are evaluated."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.runtime.binding import note
from ubf_gym.runtime.forking import require_xla
from ubf_gym.runtime.precision import in_float64, is_traced, with_own_constants

Field = Any
"""A field of a record: a JAX array inside a pure function, and a NumPy array outside."""


class Motion(NamedTuple):
    """What changes along a trajectory. Loops carry only this, so that `params` is not copied."""

    x: Field
    u: Field
    t: Field


class Point(NamedTuple):
    """The state `x`, the input `u`, the time `t` and the run-time parameters."""

    x: Field
    u: Field
    t: Field
    params: Field
    read_at: Field
    """The time that `params` describe. A prediction runs ahead of it."""

    @classmethod
    def at(cls, x: Field, u: Field, t: Field, params: Field) -> "Point":
        """A point whose parameters are those of its own time."""
        return cls(x, u, t, params, t)

    @property
    def motion(self) -> Motion:
        return Motion(self.x, self.u, self.t)

    def moved(self, to: tuple[Field, Field, Field]) -> "Point":
        return Point(*to, self.params, self.read_at)


Function = Callable[[Point], Array]


class Bound:
    """A user's `f(x, u)` as a function of a `Point`. It gets `t` and `params` if it names them."""

    def __init__(self, name: str, function: Callable[..., ArrayLike]) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function of (x, u), not {type(function).__name__}.")
        self.function = function
        try:
            named = dict(inspect.signature(function).parameters)
        except (TypeError, ValueError):
            named = {}
        self.extras = [extra for extra in ("t", "params") if extra in named]
        self._needs_params = (
            "params" in named and named["params"].default is inspect.Parameter.empty
        )

    def __call__(self, z: Point) -> Array:
        if self._needs_params and not np.size(z.params):
            raise ValueError("the function takes `params`, so pass params= with their values.")
        return with_own_constants(self._call, z) if is_traced(z) else self._call(z)

    def _call(self, z: Point) -> Array:
        note(self.function)
        return jnp.asarray(self.function(z.x, z.u, **{k: getattr(z, k) for k in self.extras}))


def evaluate(function: Function, *point: Field) -> Field:
    """Apply a function to (x, u, t, params) in float64: to NumPy, or inside a JAX transform."""
    if is_traced(point):
        z = Point.at(*(jnp.asarray(part, float) for part in point))
        return function(z) if jnp.result_type(float) == np.float64 else in_float64(function)(z)
    require_xla("Evaluating a model or a constraint directly")
    with jax.enable_x64(True):
        result = np.array(function(Point.at(*(np.array(part, float) for part in point))))
    return result if result.ndim else result.item()
