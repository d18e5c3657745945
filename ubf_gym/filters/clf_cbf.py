"""The paper's baseline, the CLF-CBF-QP with slacks.

With u₀ the input that the action asks for, OSQP solves

    minimise ‖v‖² + clf_weight·δ₁² + barrier_weight·‖δ₂‖²,  where u = u₀ + dt·rate_limit·v,
    subject to V̇ + clf_decay·V ≤ δ₁, each high-order CBF condition ≥ −δ₂, and u in a polytope.

- It chooses the input itself, so unlike the UBF filter it is **not rate-limited**.
- The polytope lies inside the input set: a 16-gon on the integrators, a box on the quadrotor.
- On the quadrotor the CBFs assume hover thrust in the horizontal equations, which gives the side
  walls relative degree 4 through the torques.
- If the QP is infeasible or does not converge, the step is `uncertified` and is solved again with
  slack weights of at most 100.
- It cannot express the corridor's unions or the bicycle's steering, and says so.
"""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import high_order, tree
from ubf_gym.certifiers.certifier import Forecast
from ubf_gym.certifiers.permissive import Permissive
from ubf_gym.filters.filter import Filter, FilterState, Outcome
from ubf_gym.filters.least_norm import LeastNorm
from ubf_gym.filters.result import FilterResult, Status
from ubf_gym.runtime.host import on_host
from ubf_gym.runtime.program import map_rows
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Motion, Point
from ubf_gym.systems.system import System

FALLBACK_WEIGHT = 100.0
"""Where the QP fails, it is solved again with slacks of at most this weight everywhere."""


class Inexpressible(ValueError):
    """The problem cannot be written as a CLF-CBF-QP."""


class CLFCBFQP(Shared, Filter):
    """Minimises ‖v‖² + p·δ₁² + q·‖δ₂‖², with u = u₀ + dt·limit·v inside the input polytope.

    Args:
        certifier: It only admits starts, since no step is checked.
        linear: From `conditions`.
        weights: Of each condition's slack. The first `barriers` are the CBFs'.
        polytope: A and b, such that A·u ≤ b.
        rest_input: What is applied where the QP fails altogether.
    """

    def __init__(
        self,
        certifier: Permissive,
        linear: Callable[[Point], tuple[Array, Array]],
        weights: np.ndarray,
        barriers: int,
        polytope: tuple[np.ndarray, np.ndarray],
        rest_input: np.ndarray,
    ) -> None:
        super().__init__(certifier)
        self.linear, self.weights, self.barriers = linear, weights, barriers
        self.polytope, self.rest_input = polytope, rest_input
        certifier.advice = (
            "The CLF-CBF-QP was infeasible or did not converge, so this step used looser slacks."
        )

    def step(
        self,
        state: FilterState,
        z: Point,
        proposed: Array,
        wanted: Array | None = None,
        abstains: Array | None = None,
    ) -> tuple[FilterState, Outcome]:
        dt, (normals, offsets) = self.actuator.dt, self.polytope
        asked = z.u + dt * proposed
        slopes, values = self.linear(z._replace(u=asked))
        matrix = jnp.vstack([slopes, -normals]) * (dt * self.actuator.rate_limit)
        bound = jnp.concatenate([-values, normals @ asked - offsets])
        as_asked, passes = (proposed, Status.PASSED.code, 0.0), (bound <= 0).all()
        rate, status, slack = jax.lax.cond(
            passes,
            lambda: as_asked,
            lambda: on_host(self._solve, as_asked, matrix, bound, proposed, z.u),
        )
        u = jnp.where(passes, self.actuator.next_input(z.u, rate), z.u + dt * rate)
        result = FilterResult(rate, status, 0.0, False)
        return state, Outcome(result, Forecast(u, 0.0, Motion(z.x, u, z.t + dt)), slack)

    @cached_property
    def _solver(self) -> tuple[LeastNorm, list[np.ndarray]]:
        """A slack's variable is √weight·δ, which makes the cost a plain squared norm."""
        slacks = np.eye(len(self.weights) + len(self.polytope[1]), len(self.weights))
        pattern = np.hstack([np.ones((len(slacks), len(self.rest_input))), slacks]) > 0
        attempts = self.weights, np.minimum(self.weights, FALLBACK_WEIGHT)
        return LeastNorm(pattern), [slacks / np.sqrt(w) for w in attempts]

    def _solve(
        self, matrix: np.ndarray, bound: np.ndarray, proposed: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, int, float]:
        (solve, attempts), size, status = self._solver, len(u), Status.CORRECTED.code
        for slacks in attempts:
            solution = solve(np.hstack([matrix.reshape(-1, size), slacks]), bound)
            if solution is not None:
                slack = max((slacks[: self.barriers] @ solution[size:]).max(), 0.0)
                return proposed + self.actuator.rate_limit * solution[:size], status, slack
            status = Status.UNCERTIFIED.code
        return (self.rest_input - u) / self.actuator.dt, status, 0.0


def conditions(
    system: System, spec: tree.Tree, clf: tree.Tree | None, example: Point, alpha: tree.Alpha
) -> Callable[[Point], tuple[Array, Array]]:
    """A function of the point that gives A and b in `A·(u − z.u) + b ≥ 0`.

    There is one row per constraint, its high-order CBF condition, and then one for the CLF.
    """
    _check_affine(system, example)
    _check_no_union(spec, example)
    tops = high_order.lift(spec, system, example, alpha, tops=True)
    everything = tops if clf is None else tree.Node(False, (tops, clf))

    def linear(z: Point) -> tuple[Array, Array]:
        both = jax.jacfwd(lambda u: (tree.values(everything, z._replace(u=u)),) * 2, has_aux=True)
        return both(z.u)

    return linear


def _check_no_union(spec: tree.Tree, example: Point) -> None:
    if tree.fold(
        spec,
        lambda _: False,
        lambda union, found: union or any(found),
        lambda f: f.union and len(f.rows(example)) > 1,
    ):
        raise Inexpressible(
            "A CLF-CBF-QP cannot express a union of sets: its constraints must all hold at once. "
            "Use UBFSafetyFilter."
        )


def _check_affine(system: System, example: Point) -> None:
    def bend(at: Motion) -> Array:
        f = [system.velocity(Point.at(at.x, k * at.u, at.t, example.params)) for k in (0, 0.5, 1)]
        return jnp.abs(f[0] - 2 * f[1] + f[2]) / (1 + jnp.abs(f[0]) + jnp.abs(f[2]))

    if np.nanmax(map_rows(bend, at=high_order.random_points(example))) > 1e-9:
        raise Inexpressible(
            "A CLF-CBF-QP cannot express dynamics that are not affine in the input. "
            "Use UBFSafetyFilter."
        )
