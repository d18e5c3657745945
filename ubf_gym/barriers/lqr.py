"""A backup and its terminal set, derived from the model and a safe equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.level_set import SHRINK, Conditions, Extent, LevelSet, Norm, confirmed
from ubf_gym.barriers.problem import Problem
from ubf_gym.barriers.rollout import MOST_STEPS, Backup
from ubf_gym.barriers.settling import travel_norm
from ubf_gym.model import Model, Point
from ubf_gym.plant import advance
from ubf_gym.program import map_rows

EFFORT = 0.9
"""The share of the rate limit that the backup uses. The rest is the filter's room to steer."""
OPTIMISM = 4.0
"""The first level that is tried, over the one up to which the linear law meets no limit."""


def lqr_backup(
    model: Model,
    spec: Constraint,
    rate_limit: Any,
    equilibrium: tuple[Any, Any],
    *,
    anywhere: Mapping[int, tuple[float, float]] | None = None,
    state_scale: Any = 1.0,
    input_limit: Any = None,
    horizon: int | None = None,
    params: Any = (),
) -> Backup:
    """A rate-limited LQR backup, with the largest terminal set that sampling confirms.

    The terminal set is a level set of a quadratic norm. On thousands of its points, the real,
    nonlinear step must shrink the norm and the specification must hold. That is no proof. Each
    filter samples it again, with its own model, specification, actuator and parameters.

    Args:
        model, spec, rate_limit, params: As for `SafetyFilter`. They should not depend on time.
        equilibrium: A state and an input (x, u) that are safe, and in which the system stays.
        anywhere: For a family such as "at rest anywhere": the components of the state that may
            take any value, each with the range to validate, as in `{0: (-1, 6), 1: (-1, 6)}`.
        state_scale: The deviation that is tolerable in each component. Smaller is regulated harder.
        input_limit: The most that the backup adds to the equilibrium's input, in each component.
        horizon: The default is six times the slowest time constant.
    """
    n, m = model.state_dim, model.input_dim
    x, u = (
        validation.array(f"The equilibrium's {k}", v, (d,))
        for k, v, d in zip("xu", equilibrium, (n, m), strict=True)
    )
    for index, span in (anywhere or {}).items():
        if index not in range(n) or np.shape(span) != (2,) or not span[0] < span[1]:
            raise ValueError(
                f"anywhere maps a component, 0 to {n - 1}, to (low, high), not {index}: {span}."
            )
    limit = EFFORT * validation.bounds("rate_limit", rate_limit, m)
    reach = (
        np.full(m, np.inf)
        if input_limit is None
        else validation.bounds("input_limit", input_limit, m)
    )
    rest = Point(x, u, np.zeros(()), validation.array("params", params))
    problem = Problem(model, spec, rest.params)
    scale = validation.bounds("state_scale", state_scale, n)
    law, level, radius = _design(problem, rest, dict(anywhere or {}), limit, reach, scale)
    extent = _first_extent(problem, law, OPTIMISM * SHRINK * level)
    terminal = LevelSet(
        "terminal", partial(law.norm.clearance, spec._tree, extent), norm=law.norm, extent=extent
    )
    if horizon is None:
        horizon = min(int(np.ceil(-6 / np.log(max(radius, 0.5)))), MOST_STEPS)
    return Backup(law.rate, horizon, Constraint._of(terminal), invariant=True)


@dataclass(frozen=True, eq=False)
class _Law:
    """The LQR on the norm's error, whose control is the rate."""

    norm: Norm
    gain: np.ndarray
    dt: float
    rate_limit: np.ndarray
    input_limit: np.ndarray

    def rate(self, x: Array, u: Array) -> Array:
        offset = u - self.norm.u
        wanted = offset - self.dt * self.gain @ self.norm.error(x, u)
        rate = (jnp.clip(wanted, -self.input_limit, self.input_limit) - offset) / self.dt
        return rate / jnp.maximum(jnp.abs(rate / self.rate_limit).max(), 1.0)


def _design(
    problem: Problem,
    rest: Point,
    anywhere: dict[int, tuple[float, float]],
    rate_limit: np.ndarray,
    input_limit: np.ndarray,
    state_scale: np.ndarray,
) -> tuple[_Law, float, float]:
    """The law, the level up to which it meets no limit, and its spectral radius."""
    n, m = len(rest.x), len(rest.u)
    held = [i for i in range(n) if i not in anywhere]
    kept = held + list(range(n, n + m))
    plain, driven = _linearise(problem, rest)
    # Without a limit, an input counts as large if it takes half a second to undo.
    scales = np.concatenate([state_scale[held], np.minimum(input_limit, rate_limit / 2)])
    gain = _lqr_gain(plain[np.ix_(kept, kept)], driven[kept], scales, rate_limit)
    step = plain[:, kept] - driven @ gain
    limited = np.vstack([np.diag(1 / scales), gain / rate_limit[:, None]])
    matrix, level = travel_norm(step[kept], step[sorted(anywhere)], limited)
    norm = Norm(rest.x.copy(), rest.u.copy(), anywhere, matrix)
    law = _Law(norm, gain, problem.model.dt, rate_limit, input_limit)
    return law, level, float(np.abs(np.linalg.eigvals(step[kept])).max())


def _linearise(problem: Problem, rest: Point) -> tuple[np.ndarray, np.ndarray]:
    """A and B in (x, u)⁺ = A·(x, u) + B·rate."""
    model, n = problem.model, len(rest.x)

    def after(z: Array) -> Array:
        return jnp.concatenate([model._advance(rest._replace(x=z[:n], u=z[n:])), z[n:]])

    def probe(z: Array) -> dict[str, Array]:
        safe = tree.exact(problem.spec, rest._replace(x=z[:n], u=z[n:]))
        return {"slope": jax.jacfwd(after)(z), "drift": after(z) - z, "safe": safe}

    found = {k: v[0] for k, v in map_rows(probe, z=np.concatenate([rest.x, rest.u])[None]).items()}
    if not np.abs(found["drift"]).max() <= 1e-9 * (1 + np.abs(rest.x).max()):
        raise ValueError(
            f"That is no equilibrium: a step moves x by {found['drift'][:n]}. Give one at rest."
        )
    if not found["safe"] > 0:
        raise ValueError(
            "The equilibrium is not strictly inside the specification. Give a safe one."
        )
    return found["slope"], model.dt * found["slope"][:, n:]


def _first_extent(problem: Problem, law: _Law, level: float) -> Extent:
    """The terminal set under an ideal actuator."""

    def follow(z: Point) -> Point:
        return advance(problem.model, z, z.u + law.dt * law.rate(z.x, z.u), None)

    def sample(params: Array) -> dict[str, Any]:
        under = Conditions(problem.spec, 0.0, follow, 1, params)
        return confirmed(law.norm, Extent(level, 0.0), under)._asdict()

    found = map_rows(sample, params=problem.example.params[None])
    if not found["level"][0]:
        raise ValueError(
            "The LQR backup does not settle at every sampled equilibrium. The components in "
            "`anywhere` must not change the dynamics; otherwise write the Backup by hand."
        )
    return Extent(float(found["level"][0]), float(found["slope"][0]))


def _lqr_gain(
    plain: np.ndarray, driven: np.ndarray, scales: np.ndarray, rate_limit: np.ndarray
) -> np.ndarray:
    """Bryson's rule: each quantity costs its square over that of its tolerable size."""
    from scipy.linalg import solve_discrete_are  # slow to import

    effort = np.diag(rate_limit**-2.0)
    try:
        cost = solve_discrete_are(plain, driven, np.diag(scales**-2.0), effort)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            "The input cannot stabilise the model's linearisation at this equilibrium. List "
            "components that need no regulating in `anywhere`, or write the Backup by hand."
        ) from None
    return np.linalg.solve(effort + driven.T @ cost @ driven, driven.T @ cost @ plain)
