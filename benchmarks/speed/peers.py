"""One filter call on the double integrator, by this library and by others, at the same states."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import osqp
from jax import Array
from scipy import sparse

from ubf_gym.benchmarks.speed.timing import Timed, interleave, timed
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers.factory import make_env

TASK = TASKS["DoubleIntegrator"]
OBSTACLES = np.array(TASK.obstacles)
Visits = list[tuple[np.ndarray, np.ndarray, np.ndarray]]
"""The state, the input and the proposed rate in each step of some episodes."""


def _visits(env: gym.Env) -> Visits:
    visits, (_, info) = [], env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (2400, 2)):
        visits.append((env.get_wrapper_attr("state"), info["input"], action * TASK.rate_limit))
        *_, terminated, truncated, info = env.step(action)
        if terminated or truncated:
            _, info = env.reset()
    return visits


def _cbfpy(backend: str, visits: Visits) -> Timed:
    from cbfpy import CBF, CBFConfig

    if backend == "elastiqp":
        import elastiqp  # noqa: F401

    class Config(CBFConfig):
        def f(self, z: Array) -> Array:
            return jnp.concatenate([z[2:], jnp.zeros(2)])

        def g(self, z: Array) -> Array:
            return jnp.eye(4, 2, -2)

        def h_2(self, z: Array) -> Array:
            clearances = jnp.square(z[:2] - OBSTACLES[:, :2]).sum(axis=1) - OBSTACLES[:, 2] ** 2
            return jnp.concatenate([clearances, z[:2] + 1, 6 - z[:2]])

    reach = np.full(2, TASK.input_limit / np.sqrt(2))
    tolerance = 1e-5 if backend == "elastiqp" else 1e-3
    cbf = CBF.from_config(Config(4, 2, -reach, reach, backend=backend, solver_tol=tolerance))
    return timed(
        lambda x, u: np.asarray(cbf.safety_filter(x, u)),
        [(x, u + TASK.dt * r) for x, u, r in visits],
    )


def _authors(visits: Visits) -> Timed:
    """The paper's set-up for this system, with the flow's prediction in closed form."""
    from ubf.core import ubf_core as core

    def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([x[2:], u])

    def clearance(row: np.ndarray, x: np.ndarray, u: np.ndarray) -> float:
        return np.square(x[:2] - row[:2]).sum() - row[2] ** 2

    horizon, goal = 0.35, np.array(TASK.goal)
    flow = (
        goal,
        lambda x, u: x[:2] + horizon * x[2:] + horizon**2 / 2 * u,
        lambda x, u: horizon**2 / 2 * np.eye(2),
    )
    constraints = [*(partial(clearance, row) for row in OBSTACLES), lambda x, u: 120 - u @ u]
    chains = core.compute_individual_higher_order_ubfs(constraints, [2, 2, 1], f, 3.0, 1, 4)
    barrier = core.construct_ubf([chain[-1] for chain in chains], 20.0)
    top = core.compute_global_higher_order_ubfs(barrier, 2, f, 35.0, 3.0, 1, 4, 2, *flow)[-1]
    return timed(
        lambda x, u: core.solve_ubf_qp(x, u, f, top, 35.0, 3.0, 1, *flow, 4, 2),
        [v[:2] for v in visits[::7]],
    )


def _osqp(visits: Visits) -> Timed:
    solver, random = osqp.OSQP(), np.random.default_rng(0)
    rows, upper = sparse.csc_matrix([[1.0, 1.0], [1, 0], [0, 1]]), np.full(3, np.inf)
    settings = {"eps_abs": 1e-6, "eps_rel": 1e-6, "verbose": False}
    solver.setup(sparse.csc_matrix(np.eye(2)), np.zeros(2), rows, -np.ones(3), upper, **settings)

    def solve(*data: np.ndarray) -> None:
        solver.update(Ax=data[0], l=data[1], u=data[2])
        solver.solve(raise_error=False)

    def problem(action: np.ndarray) -> tuple[np.ndarray, ...]:
        p, q = random.standard_normal(2), 0.2 * random.standard_normal()
        return (
            np.array([p[0], 1, p[1], 1]),
            np.append(-q, -1 - action),
            np.append(np.inf, 1 - action),
        )

    return timed(solve, [problem(rate / TASK.rate_limit) for *_, rate in visits])


def measure() -> dict[str, float | None]:
    """The mean seconds per call; None for a peer that is not installed."""
    env = make_env("DoubleIntegrator", "ubf", {})
    visits = _visits(env)
    contenders: dict[str, tuple[Callable[[Visits], Timed], int]] = {
        "ubf-gym": (partial(timed, env.get_wrapper_attr("safety")), 2400),
        "cbfpy, qpax (its default)": (partial(_cbfpy, "qpax"), 480),
        "cbfpy, ElastiQP (its fastest)": (partial(_cbfpy, "elastiqp"), 480),
        "ubf (the authors' package)": (_authors, 10),
        "OSQP on the UBF-QP": (_osqp, 480),
    }
    work = {}
    for name, (build, calls) in contenders.items():
        with suppress(ImportError):
            work[name] = build(visits), calls
    times = interleave(work)
    return {name: float(times[name].mean()) if name in times else None for name in contenders}
