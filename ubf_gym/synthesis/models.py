"""Search on a model, which brings neither starting states nor an action space of its own."""

from functools import partial

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup, Origin
from ubf_gym.backups.policies import Given, OwnPolicy, named
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.problem import Problem
from ubf_gym.runtime.program import Program, Table, map_rows
from ubf_gym.synthesis.request import Request, search
from ubf_gym.systems import limits
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Bound, Point
from ubf_gym.systems.simulated import Simulated
from ubf_gym.systems.simulator import Simulator
from ubf_gym.validation import Numbers

JITTER = 0.01
"""Starts are drawn this far round the typical states."""
INSIDE = 0.92
"""Of the first size of an input that fails, which is two of the tried sizes further in."""
RAMP_SECONDS = 0.5
"""Where nothing bounds an input, the backup may use what the rate limit reaches in this time."""


def find(
    model: Model,
    spec: Constraint,
    rate_limit: np.ndarray,
    policies: list[OwnPolicy],
    request: Request,
    start: Numbers | None = None,
    action_space: gym.Space | None = None,
    params: Numbers = (),
) -> FoundBackup:
    problem = Problem(model, spec, validation.array("params", params))
    n = model.state_dim
    limits.require(inputs=model.input_dim, state=n)
    if start is None:
        x, u = _inside(problem)
        states = x[None]
    else:
        states = np.atleast_2d(validation.array("start", start))
        x, u = _inside(problem, validation.array("Each start", states[0], (n,)))
    if action_space is None:
        action_space = _input_range(problem, x, u, rate_limit)
    actions = Actions(action_space)
    validation.array("The action space's bounds", np.sign(actions.high - actions.low), u.shape)
    actuator = actions.actuator(model.dt, rate_limit)

    def draw(random: np.random.Generator) -> np.ndarray:
        return states[random.integers(len(states))] + JITTER * random.uniform(-1, 1, n)

    margin = partial(tree.exact, problem.spec)
    simulated = Simulated(problem.system, actions, margin, problem.example, draw)
    initial = np.clip(u, actions.low, actions.high)
    simulator = Simulator(simulated, actions, actuator, initial, with_input=True)
    low, high = (np.clip(side, -1e300, 1e300).tolist() for side in (actions.low, actions.high))
    origin = Origin("model", n + len(low), 1, low, high, model.dt, [])
    with request.deadline:
        return search(simulator, origin, request, [_Steering(problem, x) for x in named(policies)])


class _Steering(Given):
    """A user's `k(x, u) -> rate`, compiled."""

    def __init__(self, problem: Problem, given: Given) -> None:
        super().__init__(given.policy, given.name)
        if hasattr(given.policy, "predict"):
            raise TypeError(
                "A model's backup must be k(x, u) -> rate in jax.numpy. For an SB3 model, use "
                "shield(env, safe, backup=model)."
            )
        z, dt = problem.example, problem.system.dt
        law = problem.bind("the backup's policy", Bound("policy", given.policy), z.u.shape)
        self._table = Table(z)
        self._table.write(z)
        self._program = Program(lambda z: z._replace(u=z.u + dt * law(z)), z, "auto")

    def __call__(self, simulator: Simulator) -> np.ndarray:
        z = self._table.view
        z.x[:], z.u[:] = simulator.dynamics.vector(), simulator.u
        self._table.run(self._program)
        return z.u.copy()


def _value(problem: Problem, both: Array) -> Array:
    x, u = jnp.split(both, [problem.system.state_dim])
    return tree.exact(problem.spec, Point.at(x, u, jnp.zeros(()), problem.example.params))


def _inside(problem: Problem, x: np.ndarray | None = None) -> list[np.ndarray]:
    """A point (x, u) well inside the specification, near the origin or at the given state."""
    n, random = problem.system.state_dim, np.random.default_rng(0)
    spreads = np.resize([0.01, 0.3, 3], (96, 1))
    tries = random.normal(size=(len(spreads), n + problem.system.input_dim)) * spreads
    tries[0], free = 0.0, np.arange(tries.shape[1]) >= (0 if x is None else n)
    if x is not None:
        tries[:, :n] = x

    def climb(point: Array) -> tuple[Array, Array]:
        def newton(_: Array, point: Array) -> Array:
            slope = free * jax.jacfwd(partial(_value, problem))(point)
            value = _value(problem, point)
            stride = jnp.where(value > 0, 0.0, (0.05 - 1.1 * value) / (slope @ slope + 1e-12))
            return point + stride * slope

        point = jax.lax.fori_loop(0, 30, newton, point)
        return point, _value(problem, point)

    points, values = map(np.asarray, map_rows(climb, point=tries))
    if not (values > 0).any():
        raise ValueError(
            "No point inside the specification was found. Pass start=, a state that is safe, and "
            "check that the constraints are at least 0 where they hold."
        )
    deep = np.flatnonzero(values >= np.median(values[values > 0]) / 4)
    return np.split(points[deep[np.linalg.norm(points[deep], axis=1).argmin()]], [n])


def _input_range(
    problem: Problem, x: np.ndarray, u: np.ndarray, rate_limit: np.ndarray
) -> gym.spaces.Box:
    """A box round `u` inside the specification. Along an axis that it leaves open, a guess."""
    m, sizes = len(u), np.geomspace(1e-3, 1e4, 400)

    def reach(directions: np.ndarray) -> np.ndarray:
        inputs = u + (directions[:, None] * sizes[:, None]).reshape(-1, m)
        points = np.hstack([np.tile(x, (len(inputs), 1)), inputs])
        values = np.asarray(map_rows(partial(_value, problem), both=points))
        fails = ~(values > 0).reshape(-1, len(sizes))
        return np.where(fails.any(axis=1), INSIDE * sizes[fails.argmax(axis=1)], np.inf)

    ramp = max(RAMP_SECONDS, 2 * problem.system.dt) * rate_limit
    guess, found = np.where(np.isfinite(ramp), ramp, 1.0), reach(np.vstack([-np.eye(m), np.eye(m)]))
    below, above = (np.where(np.isinf(side), guess, side) for side in np.split(found, 2))
    share = min(reach(np.array([above, -below])).min() / INSIDE**2, 1.0)
    return gym.spaces.Box(u - share * below, u + share * above, dtype=np.float64)
