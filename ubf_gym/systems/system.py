"""A model as the library rolls it forward."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.systems.point import Function, Point


def wrapped(x: Array, angles: Sequence[int]) -> Array:
    """The vector with the listed components in [−π, π]."""
    if not angles:
        return x
    turns = jnp.round(x / (2 * np.pi))
    return jnp.where(np.isin(np.arange(len(x)), angles), x - 2 * np.pi * turns, x)


@dataclass(frozen=True, eq=False)
class System:
    """`function` gives ẋ if the system is `continuous`, and else x⁺. `Model` describes the rest."""

    function: Function
    continuous: bool
    state_dim: int
    input_dim: int
    dt: float
    delay: int
    angles: tuple[int, ...]
    is_rough: bool = False
    """Whether to integrate by the midpoint rule, at half the cost of RK4."""

    @property
    def name(self) -> str:
        return "the model's " + ("dynamics" if self.continuous else "step")

    def example(self, params: np.ndarray) -> Point:
        return Point.at(np.zeros(self.state_dim), np.zeros(self.input_dim), np.zeros(()), params)

    def wrap(self, x: Array) -> Array:
        """A state, or the difference of two, with its angles in [−π, π]."""
        return wrapped(x, self.angles)

    def velocity(self, z: Point) -> Array:
        """ẋ, or for a discrete model its mean over the coming step."""
        return self.function(z) if self.continuous else self.wrap(self.function(z) - z.x) / self.dt

    def next_state(self, z: Point, push: Array | None = None, fraction: ArrayLike = 1.0) -> Array:
        """The state after `fraction` of a step, with the disturbance `push` added to ẋ."""
        if not self.continuous:
            after = self.function(z)
            return self.wrap(after if push is None else after + self.dt * push)
        dt = fraction * self.dt

        @jax.jit  # traced once for the four stages
        def f(x: Array, t: Array) -> Array:
            velocity = self.function(z._replace(x=x, t=t))
            return velocity if push is None else velocity + push

        k1 = f(z.x, z.t)
        k2 = f(z.x + dt / 2 * k1, z.t + dt / 2)
        if self.is_rough:
            return self.wrap(z.x + dt * k2)
        k3 = f(z.x + dt / 2 * k2, z.t + dt / 2)
        k4 = f(z.x + dt * k3, z.t + dt)
        return self.wrap(z.x + dt / 6 * (k1 + k4 + 2 * (k2 + k3)))

    def advance(self, z: Point, u: Array, push: Array | None = None) -> Point:
        """One control step: x⁺ = step(x, u⁺), with the new input `u` held."""
        held = z._replace(u=u)
        return held._replace(x=self.next_state(held, push), t=z.t + self.dt)
