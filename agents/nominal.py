"""Nominal controllers: they reach a goal and know nothing of safety.

Each has SB3's `predict`, can be called as `controller(x, u)` for the rate, and can be a wrapper's
`nominal=`. The benchmark's `nominal` agent is the cascaded PD on the quadrotor and the flow
elsewhere.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.agents.controller import Controller, Decoder, HasTask, task_decoder, task_of
from ubf_gym.barriers.high_order import value_and_derivative
from ubf_gym.envs.settings import Options
from ubf_gym.envs.tasks import Quadrotor
from ubf_gym.envs.tasks.steering import capped
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Bound, Point
from ubf_gym.systems.system import System
from ubf_gym.validation import Numbers

PREDICTOR_STEPS = 8


def eliminate(matrix: Array, right: Array) -> Array:
    """Solve a small positive definite system for each column of `right`, without LAPACK."""
    rows = list(jnp.column_stack([matrix, right]))
    for i in range(len(rows)):
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, len(rows) :]


def least_squares(matrix: Array, target: Array) -> Array:
    """Solve by elimination on the normal equations, damped in case the matrix is singular."""
    normal = matrix.T @ matrix
    damping = 1e-9 * jnp.diag(normal) + 1e-12
    return eliminate(normal + jnp.diag(damping), matrix.T @ target)[:, 0]


def value_and_slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """A function and its Jacobian, from one evaluation."""
    slopes, value = jax.jacfwd(lambda v: (function(v),) * 2, has_aux=True)(at)
    return value, slopes


def _linearised(system: System, x: np.ndarray, u: np.ndarray) -> System:
    """The system to first order around a point."""

    def function(z: Point) -> Array:
        change = z.x - x, z.u - u
        value, slope = jax.jvp(lambda x, u: system.function(z._replace(x=x, u=u)), (x, u), change)
        return value + slope

    return replace(system, function=function, angles=())


def _as_function(reference: Numbers | Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    """A reference of any kind as `r(t, params=...)`."""
    if not callable(reference):
        fixed = validation.array("reference", reference).copy()
        return lambda t, params: fixed
    takes_params = "params" in inspect.signature(reference).parameters
    return reference if takes_params else lambda t, params: reference(t)


class NewtonRaphsonFlow(Controller):
    """The paper's integral controller, u̇ = η·(∂d/∂u)⁻¹·(r(t+T) − d(x, u)).

    d(x, u) is the output predicted T seconds ahead, with the input held.

    Args:
        model: The system.
        reference: The wanted output: an array, or a function `r(t)` or `r(t, params)`.
        horizon: T, in seconds.
        gain: η, per second.
        output: `c(x) -> y`. By default the first components of the state, one per input.
        linearise_at: A pair (x, u). The prediction then uses the model linearised there.
        rate_limit: The limit that a rate is scaled down to, as a whole. `predict` needs it.
        decode: For `predict`, `observation -> (x, u)` if the observation is not just those two.
    """

    def __init__(
        self,
        model: Model,
        reference: Numbers | Callable[..., ArrayLike],
        *,
        horizon: float,
        gain: float,
        output: Callable[[Array], Array] | None = None,
        linearise_at: tuple[Numbers, Numbers] | None = None,
        rate_limit: Numbers | None = None,
        decode: Decoder | None = None,
    ) -> None:
        super().__init__(model, rate_limit, decode)
        self._horizon = validation.number("horizon", horizon)
        self._gain = validation.number("gain", gain)
        self._output = output or (lambda x: x[: model.input_dim])
        self._reference, self._predictor = _as_function(reference), model.system
        if linearise_at is not None:
            x = validation.array("linearise_at's state", linearise_at[0], (model.state_dim,))
            u = validation.array("linearise_at's input", linearise_at[1], (model.input_dim,))
            self._predictor = _linearised(model.system, x, u)

    @classmethod
    def for_task(cls, env: HasTask, **overrides: Any) -> Self:
        """The flow that steers a built-in task to its goal."""
        task = task_of(env)

        def goal(t: Array, params: Array) -> Array:
            return jnp.zeros(task.input_dim).at[: task.dims].set(params[: task.dims])

        # A quadrotor that holds its torques tumbles, so its prediction has to stay at hover.
        hover = (np.zeros(task.state_dim), task.rest_input) if isinstance(task, Quadrotor) else None
        settings: Options = {"reference": goal, "horizon": task.flow[0], "gain": task.flow[1]}
        settings |= {"output": task.output, "linearise_at": hover, "rate_limit": task.rate_limit}
        return cls(task.model, **settings | overrides, decode=task_decoder(task))

    def _law(self, z: Point) -> Array:
        system = self._predictor
        steps = PREDICTOR_STEPS if system.continuous else max(round(self._horizon / system.dt), 1)
        stride = self._horizon / steps if system.continuous else system.dt

        def predicted(u: Array) -> Array:
            def advance(k: Array, x: Array) -> Array:
                held = z.moved((x, u, z.t + k * stride))
                return system.next_state(held, fraction=stride / system.dt)

            return self._output(jax.lax.fori_loop(0, steps, advance, z.x))

        output, sensitivity = value_and_slopes(predicted, z.u)
        target = jnp.asarray(self._reference(z.t + self._horizon, params=z.params))
        if target.shape != output.shape:
            raise ValueError(
                f"The reference has shape {target.shape}, but the output {output.shape}."
            )
        return self._gain * least_squares(sensitivity, target - output)


class Sontag(Controller):
    """Sontag's formula for a control-affine model. The rate moves the input to it in one step.

    With a = L_fV and b = L_gV, the input is u = −(a + √(a² + ‖b‖⁴))·b/‖b‖², or 0 where b is.

    Args:
        model: The system.
        lyapunov: A control Lyapunov function `V(x, u)` that does not depend on `u`.
        rest_input: The input at the equilibrium, which the formula's is added to.
        rate_limit, decode: As for `NewtonRaphsonFlow`.
    """

    def __init__(
        self,
        model: Model,
        lyapunov: Callable[..., ArrayLike],
        *,
        rest_input: Numbers | None = None,
        rate_limit: Numbers | None = None,
        decode: Decoder | None = None,
    ) -> None:
        super().__init__(model, rate_limit, decode)
        self._lyapunov, size = Bound("lyapunov", lyapunov), (model.input_dim,)
        rest = np.zeros(size) if rest_input is None else rest_input
        self._rest = validation.array("rest_input", rest, size)

    @classmethod
    def for_task(cls, env: HasTask) -> Self:
        """The formula on a built-in task's own CLF."""
        task = task_of(env)
        return cls(
            task.model,
            lambda x, u, params: task.energy(x, params[: task.dims]),
            rest_input=task.rest_input,
            rate_limit=task.rate_limit,
            decode=task_decoder(task),
        )

    def _law(self, z: Point) -> Array:
        def change(u: Array) -> Array:
            return value_and_derivative(self._lyapunov, self._model.system, z._replace(u=u))[1]

        a, b = value_and_slopes(change, jnp.asarray(self._rest))
        size = b @ b
        gain = (a + jnp.sqrt(a**2 + size**2)) / jnp.maximum(size, 1e-18)
        gain = jnp.where(size > 1e-18, gain, 0.0)
        return (self._rest - gain * b - z.u) / self._model.dt


class CascadedPD(Controller):
    """For `UBF/Quadrotor-v0`: position error → velocity → tilt → torques.

    Args:
        env: The environment, wrapped or not.
        position_gain, velocity_gain: The outer loops' gains, per second.
        speed: The most that the position loop asks for, in m/s.
    """

    def __init__(
        self,
        env: HasTask,
        position_gain: float = 1.2,
        velocity_gain: float = 3.0,
        speed: float = 4.0,
    ) -> None:
        if not isinstance(task := task_of(env), Quadrotor):
            raise ValueError(
                f"CascadedPD flies the quadrotor, not {task.name}. Use NewtonRaphsonFlow."
            )
        super().__init__(task.model, task.rate_limit, task_decoder(task))
        self._task, self._speed = task, validation.number("speed", speed)
        self._position_gain = validation.number("position_gain", position_gain)
        self._velocity_gain = validation.number("velocity_gain", velocity_gain)

    def _law(self, z: Point) -> Array:
        velocity = capped(self._position_gain * (z.params[:3] - z.x[:3]), self._speed)
        return self._task.cascade(z.x, z.u, self._velocity_gain * (velocity - z.x[6:9]))
