"""Iterative LQR on how far a sequence of rates breaks the constraints, and ends from rest.

Rates are in units of their limit. That limit is a soft constraint like the others, which keeps the
problem nearly linear. Nothing here decides that a state is viable: the judge does.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.agents.nominal import eliminate, value_and_slopes
from ubf_gym.benchmarks.coverage.cases import CASES
from ubf_gym.benchmarks.stress.equations import input_margins, runge_kutta, state_margins, velocity
from ubf_gym.envs.tasks import Task

CLEARANCE = 0.002
"""What the optimiser aims to keep clear of each constraint, for the instants between its looks."""
STEP_LENGTHS = np.array([1.0, 0.45, 0.15, 0.04, 0.0])
CALM_WEIGHT, REST_WEIGHT, DAMPING = 0.8, 3.0, 1e-7


class Plan(NamedTuple):
    points: Array
    """Before each rate, and after the last."""
    rates: Array


class Problem(NamedTuple):
    start: Array
    t: Array
    params: Array
    lure: Array
    """A position to end at, which draws the first iterations to one side of an obstacle."""
    pull: Array
    """The weight of the lure."""
    softness: Array
    """The distance from which a constraint is felt."""


class Optimiser:
    def __init__(self, task: Task) -> None:
        self._task, self._case = task, CASES[task.name]
        self._times = np.arange(self._case.knots) * self._case.hold * task.dt
        self.improve = jax.jit(jax.vmap(self._improve))

    def _knot(
        self, p: Problem, t: Array, point: Array, rate: Array, integrate: Callable[..., Array]
    ) -> tuple[Array, Array, Array]:
        """The point after holding a rate, the residuals of that, and its least margin."""
        task, case = self._task, self._case
        h, change = task.dt / case.looks, rate * np.array(task.rate_limit) * task.dt
        x, u = point[: task.state_dim], point[task.state_dim :]

        def look(x: Array, index: Array) -> tuple[Array, Array]:
            x = integrate(task.name, x, u + (index // case.looks + 1) * change, h)
            return x, jnp.stack(state_margins(task.name, x, p.t + t + (index + 1) * h, p.params))

        x, margins = jax.lax.scan(look, x, jnp.arange(case.hold * case.looks))
        last = u + case.hold * change
        inputs = jnp.stack(input_margins(task.name, last))
        margins = jnp.concatenate([margins.ravel(), inputs, 1 - rate, 1 + rate])
        # Asking for calm at first keeps the plan where its linearisation holds.
        reach = np.ptp(case.ranges, axis=1)[np.array(list(case.rest)) - task.dims] / 2
        calm = CALM_WEIGHT * p.softness * case.unrest(point) / reach
        residuals = jnp.concatenate([_shortfall(p, margins), calm])
        return jnp.concatenate([x, last]), residuals, margins.min()

    def _end(self, p: Problem, point: Array) -> Array:
        lured = p.pull * (point[: self._task.dims] - p.lure)
        margins = jnp.stack(state_margins(self._task.name, point, None, p.params))
        return jnp.concatenate(
            [_shortfall(p, margins), REST_WEIGHT * self._case.unrest(point), lured]
        )

    def _gains(self, p: Problem, plan: Plan) -> Array:
        """The Gauss-Newton change of each rate, as a matrix on (1, change of point)."""
        n, m = len(p.start), self._task.input_dim

        def earlier(value: Array, knot: tuple[Array, ...]) -> tuple[Array, Array]:
            def outcome(both: Array) -> Array:
                after, residuals, _ = self._knot(p, knot[0], both[:n], both[n:], _midpoint)
                return jnp.concatenate([after - jax.lax.stop_gradient(after), residuals])

            model = jnp.column_stack(value_and_slopes(outcome, jnp.concatenate(knot[1:])))
            step, residuals = jnp.vstack([np.eye(1, 1 + n + m), model[:n]]), model[n:]
            cost = residuals.T @ residuals + step.T @ (value @ step)
            gain = -eliminate(cost[-m:, -m:] + DAMPING * np.eye(m), cost[-m:, :-m])
            value = cost[:-m, :-m] + cost[:-m, -m:] @ gain
            return (value + value.T) / 2, gain

        end = jnp.column_stack(value_and_slopes(partial(self._end, p), plan.points[-1]))
        knots = jnp.asarray(self._times), plan.points[:-1], plan.rates
        return jax.lax.scan(earlier, end.T @ end, knots, reverse=True)[1]

    def _improve(self, p: Problem, plan: Plan) -> tuple[Plan, Array]:
        """One iteration, and its result's least margin. The old plan may begin anywhere."""
        knots = [jnp.asarray(self._times), plan.points[:-1], plan.rates, self._gains(p, plan)]

        def follow(length: Array) -> tuple[Array, tuple[Plan, Array]]:
            def later(point: Array, knot: list[Array]) -> tuple[Array, list[Array]]:
                t, old, rate, gain = knot
                rate += length * gain[:, 0] + (gain[:, 1:] * (point - old)).sum(axis=1)
                after, residuals, margin = self._knot(p, t, point, rate, runge_kutta)
                return after, [point, rate, (residuals**2).sum(), margin]

            end, along = jax.lax.scan(later, p.start, knots)
            points, rates, costs, margins = along
            cost = costs.sum() + (self._end(p, end) ** 2).sum()
            return cost, (Plan(jnp.vstack([points, end]), rates), margins.min())

        costs, results = jax.vmap(follow)(jnp.asarray(STEP_LENGTHS))
        best = jnp.argmin(jnp.where(jnp.isfinite(costs), costs, jnp.inf))
        return jax.tree.map(lambda options: options[best], results)


def _shortfall(p: Problem, margins: Array) -> Array:
    """A smooth max(0, clearance − margin)."""
    short = CLEARANCE - margins
    return (jnp.sqrt(short**2 + p.softness**2) + short) / 2


def _midpoint(task: str, x: Array, u: Array, h: float) -> Array:
    """Exact enough for slopes."""
    return x + h * velocity(task, x + h / 2 * velocity(task, x, u), u)


optimiser_of = cache(Optimiser)
"""One for each task in a process, since it takes seconds to compile."""
