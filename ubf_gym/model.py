"""The system that a filter protects, and the point at which users' functions are evaluated."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.binding import Live, note
from ubf_gym.forking import require_xla
from ubf_gym.precision import in_float64, is_traced, with_own_constants
from ubf_gym.program import Shared


class Point(NamedTuple):
    """The state `x`, the input `u`, the time `t` and the run-time parameters."""

    x: Any
    u: Any
    t: Any
    params: Any

    def moved(self, to: Any) -> "Point":
        """At another (x, u, t). Loops carry only those three, so that `params` is not copied."""
        return Point(to[0], to[1], to[2], self.params)


class Bound:
    """A user's `f(x, u)` as a function of a `Point`. It gets `t` and `params` if it names them."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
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


class Model(Shared):
    """How the state responds to an input that is held for one step. It need not be control-affine.

    Give one of `dynamics` and `step`, written in `jax.numpy`. Either may also take `t` or `params`.

    Args:
        dynamics: `f(x, u) -> ẋ`, integrated by one Runge-Kutta step of fourth order.
        step: `g(x, u) -> x⁺`, for a system in discrete time.
        state_dim: The length of `x`.
        input_dim: The length of `u`.
        dt: The seconds between two actions.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any] | None = None,
        *,
        step: Callable[..., Any] | None = None,
        state_dim: int,
        input_dim: int,
        dt: float,
    ) -> None:
        if (dynamics is None) == (step is None):
            raise ValueError("Give exactly one of dynamics= (returns ẋ) and step= (returns x⁺).")
        self.state_dim = validation.count("state_dim", state_dim)
        self.input_dim = validation.count("input_dim", input_dim)
        self.dt = validation.number("dt", dt)
        self.continuous = dynamics is not None
        bound = Bound("dynamics" if self.continuous else "step", dynamics or step)  # type: ignore[arg-type]
        self._function: Callable[[Point], Array] = bound
        if "params" not in bound.extras:
            self._probe(self._example(np.zeros(0)))

    def step(self, x: Any, u: Any, t: float = 0.0, params: Any = ()) -> Any:
        """The state one step later, with `u` held. Works on arrays and inside JAX transforms."""
        return evaluate(self._compiled, x, u, t, params)

    @cached_property
    def _compiled(self) -> Callable[[Point], Array]:
        return Live(self._advance)

    def _example(self, params: np.ndarray) -> Point:
        return Point(np.zeros(self.state_dim), np.zeros(self.input_dim), np.zeros(()), params)

    @property
    def _name(self) -> str:
        return "the model's " + ("dynamics" if self.continuous else "step")

    def _probe(self, example: Point) -> None:
        validation.probe(self._name, self._function, (self.state_dim,), example)

    def _with(self, function: Callable[[Point], Array]) -> "Model":
        model = Model.__new__(Model)
        vars(model).update(vars(self), _function=function)
        return model

    def _velocity(self, z: Point) -> Array:
        """ẋ, or for a discrete model its mean over the coming step."""
        return self._function(z) if self.continuous else (self._function(z) - z.x) / self.dt

    def _advance(self, z: Point, push: Any = None, fraction: Any = 1.0) -> Array:
        """The state after `fraction` of a step, with the disturbance `push` added to ẋ."""
        if not self.continuous:
            return self._function(z) if push is None else self._function(z) + self.dt * push
        dt = fraction * self.dt

        @jax.jit  # traced once for the four stages
        def f(x: Array, t: Array) -> Array:
            velocity = self._function(z._replace(x=x, t=t))
            return velocity if push is None else velocity + push

        k1 = f(z.x, z.t)
        k2 = f(z.x + dt / 2 * k1, z.t + dt / 2)
        k3 = f(z.x + dt / 2 * k2, z.t + dt / 2)
        k4 = f(z.x + dt * k3, z.t + dt)
        return z.x + dt / 6 * (k1 + k4 + 2 * (k2 + k3))


def evaluate(function: Callable[[Point], Array], *point: Any) -> Any:
    """Apply a function of (x, u, t, params) in float64: to NumPy, or inside a JAX transform."""

    if is_traced(point):
        z = Point(*(jnp.asarray(part, float) for part in point))
        return function(z) if jnp.result_type(float) == np.float64 else in_float64(function)(z)
    require_xla("Evaluating a model or a constraint directly")
    with jax.enable_x64(True):
        result = np.array(function(Point(*(np.array(part, float) for part in point))))
    return result if result.ndim else result.item()
