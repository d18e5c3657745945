"""A backup and its terminal set, derived from the model and a safe equilibrium."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.rollout import Backup
from ubf_gym.barriers.settling import travel_norm
from ubf_gym.barriers.shapes import length
from ubf_gym.model import Model, Point
from ubf_gym.program import map_rows

EFFORT = 0.9
"""The share of the rate limit that the backup uses. The rest is the filter's room to steer."""
SAMPLES, LEVELS = 2000, 60
SHRINK = 0.8
"""Each level that is tried, and the one that is kept, is this share of the last."""
CAUTION = 1.2
"""Sampled slopes are raised by this factor."""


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
    nonlinear step must shrink the norm and the specification must hold. That is no proof.

    Args:
        model, spec, rate_limit, params: As for `SafetyFilter`. They must not depend on time.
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
    example = Point(x, u, np.zeros(()), validation.array("params", params))
    model._probe(example)
    spec._probe(example)
    design = _Design(
        model,
        spec,
        example,
        dict(anywhere or {}),
        limit,
        reach,
        validation.bounds("state_scale", state_scale, n),
    )
    level, slope = design.validated_level()

    def terminal(x: Array, u: Array, params: Any = ()) -> Array:
        size = design.size(x, u)
        if not design.free:
            return 1 - size / level
        return jnp.minimum(1 - size / level, design.clearance_at_rest(x, params) - slope * size)

    steps = int(np.ceil(-6 / np.log(max(design.radius, 0.5)))) if horizon is None else horizon
    return Backup(design.policy, steps, terminal, invariant=True)


class _Design:
    """The LQR on e = (the regulated part of x − x*, u − u*), whose control is the rate."""

    def __init__(
        self,
        model: Model,
        spec: Constraint,
        rest: Point,
        ranges: dict[int, tuple[float, float]],
        rate_limit: np.ndarray,
        input_limit: np.ndarray,
        state_scale: np.ndarray,
    ) -> None:
        self._model, self._spec, self._rest, self._ranges = model, spec._tree, rest, ranges
        self._rate_limit, self._input_limit = rate_limit, input_limit
        n, m = model.state_dim, model.input_dim
        self.free, self._held = sorted(ranges), [i for i in range(n) if i not in ranges]
        plain, driven = self._linearise()
        kept = self._held + list(range(n, n + m))
        # Without a limit, an input counts as large if it takes half a second to undo.
        scales = np.concatenate([state_scale[self._held], np.minimum(input_limit, rate_limit / 2)])
        self._gain = _lqr_gain(plain[np.ix_(kept, kept)], driven[kept], scales, rate_limit)
        step = plain[:, kept] - driven @ self._gain
        self.radius = float(np.abs(np.linalg.eigvals(step[kept])).max())
        limited = np.vstack([np.diag(1 / scales), self._gain / rate_limit[:, None]])
        self._norm, self._linear_level = travel_norm(step[kept], step[self.free], limited)

    def _linearise(self) -> tuple[np.ndarray, np.ndarray]:
        """A and B in (x, u)⁺ = A·(x, u) + B·rate."""
        model, rest, n = self._model, self._rest, self._model.state_dim

        def after(z: Array) -> Array:
            return jnp.concatenate([model._advance(rest._replace(x=z[:n], u=z[n:])), z[n:]])

        def probe(z: Array) -> dict[str, Array]:
            safe = tree.exact(self._spec, rest._replace(x=z[:n], u=z[n:]))
            return {"slope": jax.jacfwd(after)(z), "drift": after(z) - z, "safe": safe}

        found = {
            k: v[0] for k, v in map_rows(probe, z=np.concatenate([rest.x, rest.u])[None]).items()
        }
        if not np.abs(found["drift"]).max() <= 1e-9 * (1 + np.abs(rest.x).max()):
            raise ValueError(
                f"That is no equilibrium: a step moves x by {found['drift'][:n]}. Give one at rest."
            )
        if not found["safe"] > 0:
            raise ValueError(
                "The equilibrium is not strictly inside the specification. Give a safe one."
            )
        return found["slope"], model.dt * found["slope"][:, n:]

    def _error(self, x: Array, u: Array) -> Array:
        return jnp.concatenate([(x - self._rest.x)[np.array(self._held, int)], u - self._rest.u])

    def size(self, x: Array, u: Array) -> Array:
        return length(self._norm @ self._error(x, u))

    def policy(self, x: Array, u: Array) -> Array:
        dt, offset = self._model.dt, u - self._rest.u
        wanted = jnp.clip(
            offset - dt * self._gain @ self._error(x, u), -self._input_limit, self._input_limit
        )
        rate = (wanted - offset) / dt
        return rate / jnp.maximum(jnp.abs(rate / self._rate_limit).max(), 1.0)

    def clearance_at_rest(self, x: Array, params: Any) -> Array:
        resting = jnp.where(np.isin(np.arange(len(x)), self.free), x, self._rest.x)
        return tree.exact(
            self._spec, Point(resting, jnp.asarray(self._rest.u), self._rest.t, params)
        )

    def _trial(self, x: Array, u: Array) -> dict[str, Array]:
        params = self._rest.params
        z = Point(x, u + self._model.dt * self.policy(x, u), self._rest.t, params)
        after, resting = self._model._advance(z), self.clearance_at_rest(x, params)
        return {
            "size": self.size(x, u),
            "shrinks_by": self.size(x, u) - self.size(after, z.u),
            "resting": resting,
            "off_rest": resting - tree.exact(self._spec, z._replace(u=u)),
            "drifts_by": resting - self.clearance_at_rest(after, params),
        }

    def validated_level(self) -> tuple[float, float]:
        """The level, and a κ such that `clearance_at_rest − κ·size` is safe and never falls."""
        random, size = np.random.default_rng(0), len(self._norm)
        levels = 4 * self._linear_level * SHRINK ** np.arange(LEVELS)
        directions = random.standard_normal((LEVELS * SAMPLES, size))
        directions *= np.repeat(levels, SAMPLES)[:, None] / np.linalg.norm(
            directions, axis=1, keepdims=True
        )
        errors = directions @ np.linalg.inv(self._norm).T
        x = np.tile(self._rest.x, (len(errors), 1))
        x[:, self._held] += errors[:, : len(self._held)]
        for index, span in self._ranges.items():
            x[:, index] = random.uniform(*span, len(x))
        found = map_rows(self._trial, x=x, u=self._rest.u + errors[:, len(self._held) :])
        found = {name: values.reshape(LEVELS, SAMPLES) for name, values in found.items()}
        # In a family the slope covers the specification; otherwise the level has to.
        fine = (found["shrinks_by"] > 0) & (
            bool(self.free) | (found["off_rest"] < found["resting"])
        )
        first = 1 + max(
            np.flatnonzero(~(fine & np.isfinite(found["off_rest"])).all(axis=1)), default=-1
        )
        if first >= LEVELS - 1:
            raise ValueError(
                "The LQR backup does not settle at every sampled equilibrium. The components in "
                "`anywhere` must not change the dynamics; otherwise write the Backup by hand."
            )
        kept = {name: values[first:] for name, values in found.items()}
        slopes = np.maximum(kept["off_rest"] / kept["size"], kept["drifts_by"] / kept["shrinks_by"])
        return float(levels[first + 1]), CAUTION * float(
            slopes[kept["resting"] >= 0].max(initial=0.0)
        )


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
