"""Stability as one more constraint."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.high_order import value_and_derivative
from ubf_gym.barriers.tree import Leaf
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Bound, Point


class Stability(Constraint):
    """The constraint `−V̇ − P + ε ≥ 0`, from a control Lyapunov function V.

    While it holds with `P = c·V`, the state converges to the set `V ≤ ε/c`. Pass it to a
    `SafetyFilter` as `stability=`, so that it gives way to safety.

    Args:
        model: The system.
        lyapunov: `V(x, u) -> scalar`, in `jax.numpy`. It must not depend on `u`.
        decay: The rate `c` in `P = c·V`, per second, or a function `P(x, u)`.
        epsilon: The allowance ε. Without it the goal itself would lie on the set's boundary.
    """

    def __init__(
        self,
        model: Model,
        lyapunov: Callable[..., ArrayLike],
        *,
        decay: float | Callable[..., ArrayLike] = 1.0,
        epsilon: float = 0.01,
    ) -> None:
        validation.instance("model", model, Model, "build one with Model(dynamics=...)")
        epsilon = validation.number("epsilon", epsilon)
        value = Bound("lyapunov", lyapunov)
        gain = 0.0 if callable(decay) else validation.number("decay", decay)
        demand = Bound("decay", decay) if callable(decay) else None

        def surplus(z: Point) -> Array:
            energy, change = value_and_derivative(value, model.system, z)
            return -change - (demand(z) if demand else gain * energy) + epsilon

        self.tree = Leaf("stability", surplus)
