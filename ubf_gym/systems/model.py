"""The system that a filter protects, as users describe it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.runtime.binding import Live
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Bound, Field, Function, evaluate
from ubf_gym.systems.system import System
from ubf_gym.validation import Numbers

LONGEST_DELAY = 100


class Model(Shared):
    """How the state responds to an input that is held for one step. It need not be control-affine.

    Give one of `dynamics` and `step`, written in `jax.numpy`. Either may also take `t` or `params`.

    Args:
        dynamics: `f(x, u) -> ẋ`, integrated by one Runge-Kutta step of fourth order.
        step: `g(x, u) -> x⁺`, for a system in discrete time.
        state_dim: The length of `x`.
        input_dim: The length of `u`.
        dt: The seconds between two actions.
        delay: The steps that pass before an input acts. Every function's `u` is the one that acts.
        angles: The components of `x` that count modulo 2π. A filter keeps them in [−π, π].
    """

    def __init__(
        self,
        dynamics: Callable[..., ArrayLike] | None = None,
        *,
        step: Callable[..., ArrayLike] | None = None,
        state_dim: int,
        input_dim: int,
        dt: float,
        delay: int = 0,
        angles: Sequence[int] = (),
    ) -> None:
        function = step if dynamics is None else dynamics
        if function is None or (dynamics is not None and step is not None):
            raise ValueError("Give exactly one of dynamics= (returns ẋ) and step= (returns x⁺).")
        self.state_dim = n = validation.count("state_dim", state_dim)
        self.input_dim = m = validation.count("input_dim", input_dim)
        self.dt, self.continuous = validation.number("dt", dt), step is None
        self.delay = validation.count("delay", delay, 0, LONGEST_DELAY)
        listed = np.ravel(np.array(angles, object))
        self.angles = tuple(validation.count("Each of angles", i, 0, n - 1) for i in listed)
        bound = Bound("dynamics" if self.continuous else "step", function)
        self.system = System(bound, self.continuous, n, m, self.dt, self.delay, self.angles)
        if "params" not in bound.extras:
            validation.probe(self.system.name, bound, (n,), self.system.example(np.zeros(0)))

    def step(self, x: Numbers, u: Numbers, t: float = 0.0, params: Numbers = ()) -> Field:
        """The state one step later, with `u` acting. Works on arrays and inside JAX transforms."""
        return evaluate(self._compiled, x, u, t, params)

    @cached_property
    def _compiled(self) -> Function:
        return Live(self.system.next_state)
