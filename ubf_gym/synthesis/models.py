"""Search on a model, which brings neither starting states nor an action space of its own."""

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
from ubf_gym.systems.point import Bound, Function, Point
from ubf_gym.systems.simulated import Simulated
from ubf_gym.systems.simulator import Simulator
from ubf_gym.validation import Numbers

JITTER = 0.01
"""Starts are drawn this far round the typical states."""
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
    system, n = problem.system, model.state_dim
    limits.require(inputs=model.input_dim, state=n)
    if start is None:
        states, u = np.split(_inside(problem)[None], [n], axis=1)
    else:
        states = np.atleast_2d(validation.array("start", start))
        validation.array("Each start", states[0], (n,))
        u = _inside(problem, states[0])[None, n:]
    if action_space is None:
        action_space = gym.spaces.Box(
            *_input_range(problem, states[0], u[0], rate_limit), dtype=np.float64
        )
    actions = Actions(action_space)
    validation.array("The action space's bounds", np.sign(actions.high - actions.low), u[0].shape)
    actuator = actions.actuator(model.dt, rate_limit)

    def draw(random: np.random.Generator) -> np.ndarray:
        return states[random.integers(len(states))] + JITTER * random.uniform(-1, 1, n)

    simulated = Simulated(
        system, actions, lambda z: tree.exact(problem.spec, z), problem.example, draw
    )
    box = Simulator(simulated, actions, actuator, np.clip(u[0], actions.low, actions.high), True)
    steerings = [_Steering(problem, given) for given in named(policies)]
    with request.deadline:
        backups, doubt, _ = search(box, request, list(steerings))
    if steerings:
        backups = [x.following(own.given) for x, own in zip(backups, steerings, strict=True)]
    low, high = (np.clip(side, -1e300, 1e300).tolist() for side in (box.low, box.high))
    origin = Origin("model", n + len(low), 1, low, high, model.dt, [])
    return FoundBackup(backups, origin, doubt)


class _Steering:
    """A user's `k(x, u) -> rate` as a policy in the sandbox."""

    def __init__(self, problem: Problem, given: Given) -> None:
        self.given, self.name, policy = given, given.name, given.policy
        if hasattr(policy, "predict"):
            raise TypeError(
                "A model's backup must be k(x, u) -> rate in jax.numpy. For an SB3 model, use "
                "shield(env, safe, backup=model)."
            )
        z, dt = problem.example, problem.system.dt
        law: Function = problem.bind("the backup's policy", Bound("policy", policy), z.u.shape)
        self._table = Table(z)
        self._table.write(z)
        self._program = Program(lambda z: z._replace(u=z.u + dt * law(z)), z, "auto")

    def __call__(self, box: Simulator) -> np.ndarray:
        z = self._table.view
        z.x[:], z.u[:] = box.dynamics.vector(), box.u
        self._table.run(self._program)
        return z.u.copy()


def _value(problem: Problem, both: Array) -> Array:
    x, u = jnp.split(both, [problem.system.state_dim])
    return tree.exact(problem.spec, Point.at(x, u, jnp.zeros(()), problem.example.params))


def _inside(problem: Problem, x: np.ndarray | None = None) -> np.ndarray:
    """A point (x, u) well inside the specification, near the origin or at the given state."""
    n, random = problem.system.state_dim, np.random.default_rng(0)
    tries = random.normal(size=(96, n + problem.system.input_dim)) * np.resize(
        [0.01, 0.3, 3], (96, 1)
    )
    tries[0], free = 0.0, np.arange(tries.shape[1]) >= (0 if x is None else n)
    if x is not None:
        tries[:, :n] = x

    def climb(point: Array) -> tuple[Array, Array]:
        def newton(_: Array, point: Array) -> Array:
            slope = free * jax.jacfwd(lambda p: _value(problem, p))(point)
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
    return points[deep[np.linalg.norm(points[deep], axis=1).argmin()]]


def _input_range(
    problem: Problem, x: np.ndarray, u: np.ndarray, rate_limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A box round `u` inside the specification. Along an axis that it leaves open, a guess."""
    m, sizes = len(u), np.geomspace(1e-3, 1e4, 400)

    def reach(directions: np.ndarray) -> np.ndarray:
        inputs = u + (directions[:, None] * sizes[:, None]).reshape(-1, m)
        points = np.hstack([np.tile(x, (len(inputs), 1)), inputs])
        fails = ~(np.asarray(map_rows(lambda p: _value(problem, p), p=points)) > 0).reshape(
            -1, len(sizes)
        )
        return np.where(fails.any(axis=1), 0.92 * sizes[fails.argmax(axis=1)], np.inf)

    guess = np.where(
        np.isfinite(rate_limit), max(RAMP_SECONDS, 2 * problem.system.dt) * rate_limit, 1.0
    )
    below, above = (
        np.where(np.isinf(r), guess, r)
        for r in np.split(reach(np.vstack([-np.eye(m), np.eye(m)])), 2)
    )
    share = min(reach(np.array([above, -below])).min() / 0.92**2, 1.0)
    return u - share * below, u + share * above
