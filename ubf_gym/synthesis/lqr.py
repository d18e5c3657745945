"""A backup and its terminal set, derived from the model and a safe equilibrium."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.backups.backup import MOST_STEPS, Backup
from ubf_gym.backups.level_set import SAMPLES, SHRINK, Conditions, Extent, LevelSet, Norm, confirmed
from ubf_gym.backups.settling import lqr_gain, travel_norm
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint, from_tree
from ubf_gym.barriers.problem import Problem
from ubf_gym.runtime.program import call
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Point
from ubf_gym.validation import Numbers

EFFORT = 0.9
"""The share of the rate limit that the backup uses. The rest is the filter's room to steer."""
OPTIMISM = 4.0
"""The first level that is tried, over the one up to which the linear law meets no limit."""
NEWTON_STEPS, NEAR = 8, 0.01
"""An equilibrium may be given to within `NEAR`, absolutely and relatively."""


def lqr_backup(
    model: Model,
    spec: Constraint,
    rate_limit: Numbers | None,
    equilibrium: tuple[Numbers, Numbers],
    *,
    anywhere: Mapping[int, tuple[float, float]] | None = None,
    state_scale: Numbers = 1.0,
    input_limit: Numbers | None = None,
    horizon: int | None = None,
    params: Numbers = (),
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
    reach = np.full(m, np.inf)
    if input_limit is not None:
        reach = validation.bounds("input_limit", input_limit, m)
    # Without a rate limit, the backup may take two steps to cross its range.
    unlimited = np.where(np.isfinite(reach), reach, 1.0) / model.dt
    limit = unlimited if rate_limit is None else EFFORT * validation.rate_limit(rate_limit, m)
    problem = Problem(model, spec, validation.array("params", params))
    rest = _settled(problem, problem.example._replace(x=x, u=u))
    scale = validation.bounds("state_scale", state_scale, n)
    law = _Regulator(problem, rest, dict(anywhere or {}), limit, reach, scale)
    extent = _first_extent(problem, law)
    clearance = partial(law.norm.clearance, spec.tree, extent)
    terminal = LevelSet("terminal", clearance, norm=law.norm, extent=extent)
    if horizon is None:
        horizon = min(int(np.ceil(-6 / np.log(max(law.radius, 0.5)))), MOST_STEPS)
    return Backup(law.rate, horizon, from_tree(terminal), invariant=True).but(evidence="sampled")


class _Regulator:
    """The LQR on its `norm`'s error, whose control is the rate.

    Up to the norm's `level` it meets no limit. `radius` is its spectral radius.
    """

    def __init__(
        self,
        problem: Problem,
        rest: Point,
        anywhere: dict[int, tuple[float, float]],
        rate_limit: np.ndarray,
        input_limit: np.ndarray,
        state_scale: np.ndarray,
    ) -> None:
        n, m, system = len(rest.x), len(rest.u), problem.system
        self.dt, self.rate_limit, self.input_limit = system.dt, rate_limit, input_limit
        held = [i for i in range(n) if i not in anywhere]
        kept, plain = held + list(range(n, n + m)), _probe(problem, rest)[0]
        driven = system.dt * plain[:, n:]
        # Without a limit, an input counts as large if it takes half a second to undo.
        scales = np.concatenate([state_scale[held], np.minimum(input_limit, rate_limit / 2)])
        # Bryson's rule: each quantity costs its square over that of its tolerable size.
        weights, effort = np.diag(scales**-2.0), np.diag(rate_limit**-2.0)
        if (gain := lqr_gain(plain[np.ix_(kept, kept)], driven[kept], weights, effort)) is None:
            raise ValueError(
                "The input cannot stabilise the model's linearisation at this equilibrium. List "
                "components that need no regulating in `anywhere`, or write the Backup by hand."
            )
        step = plain[:, kept] - driven @ gain
        limited = np.vstack([np.diag(1 / scales), gain / rate_limit[:, None]])
        matrix, self.level = travel_norm(step[kept], step[sorted(anywhere)], limited)
        center, pick = np.concatenate([rest.x, rest.u]), np.eye(n + m)[kept]
        rests, random = np.tile(center, (2 * SAMPLES, 1)), np.random.default_rng(0)
        for index, span in anywhere.items():
            rests[:, index] = random.uniform(*span, len(rests))
        inverse = pick.T @ np.linalg.inv(matrix)
        self.norm = Norm(center, matrix @ pick, inverse, rests, system.angles)
        self.gain, self.radius = gain @ pick, float(np.abs(np.linalg.eigvals(step[kept])).max())

    def rate(self, x: Array, u: Array) -> Array:
        error = self.norm.error(x, u)
        offset = error[len(x) :]
        wanted = offset - self.dt * self.gain @ error
        rate = (jnp.clip(wanted, -self.input_limit, self.input_limit) - offset) / self.dt
        return rate / jnp.maximum(jnp.abs(rate / self.rate_limit).max(), 1.0)


def _probe(problem: Problem, rest: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slope of (x, u)⁺ with u held, how far a step moves x, and the specification's value."""
    system, n = problem.system, len(rest.x)

    def change(z: Array) -> Array:
        after = system.next_state(rest._replace(x=z[:n], u=z[n:]))
        return jnp.concatenate([system.wrap(after - z[:n]), 0 * z[n:]])

    def probe(z: Array) -> tuple[Array, Array, Array]:
        safe = tree.exact(problem.spec, rest._replace(x=system.wrap(z[:n]), u=z[n:]))
        return jnp.eye(len(z)) + jax.jacfwd(change)(z), change(z)[:n], safe

    return call(probe, np.concatenate([rest.x, rest.u]))  # type: ignore[return-value]


def _settled(problem: Problem, given: Point) -> Point:
    """The equilibrium that a point is a rounded copy of, by Newton's method."""
    rest, n = given, len(given.x)
    for _ in range(NEWTON_STEPS):
        slope, drift, safe = _probe(problem, rest)
        if np.abs(drift).max() <= 1e-12 * (1 + np.abs(rest.x).max()):
            if not safe > 0:
                raise ValueError(
                    "The equilibrium is not strictly inside the specification. Give a safe one."
                )
            return rest
        if not np.isfinite(slope).all():
            break
        change = np.linalg.lstsq(slope[:n] - np.eye(n, len(slope)), -drift)[0]
        rest = rest._replace(x=rest.x + change[:n], u=rest.u + change[n:])
        if not all(np.allclose(new, old, NEAR, NEAR) for new, old in zip(rest, given, strict=True)):
            break
    raise ValueError(
        f"That is no equilibrium: a step moves x by {_probe(problem, given)[1]}. Give one at "
        "rest, or let find_backup solve for one."
    )


def _first_extent(problem: Problem, law: _Regulator) -> Extent:
    """The terminal set under an ideal actuator."""
    ideal = Actuator(law.dt, np.inf * law.rate_limit)
    under = Conditions(problem, ideal, lambda z: law.rate(z.x, z.u), margin=0.0, patience=1)
    sample = partial(confirmed, law.norm, Extent(OPTIMISM * SHRINK * law.level, 0.0), under)
    if not (found := call(sample, problem.example.params)).level:
        raise ValueError(
            "The LQR backup does not settle at every sampled equilibrium. The components in "
            "`anywhere` must not change the dynamics; otherwise write the Backup by hand."
        )
    return found
