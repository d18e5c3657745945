"""The UBF-QP in closed form: minimise ‖v‖² subject to p·v + q ≥ 0."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

SWEEPS, RELAXATION = 100, 1.4


def _ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient that is 0, with a finite derivative, where the denominator is."""
    usable = denominator > 1e-200
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1.0), 0.0)


def solve(p: Array, q: Array) -> Array:
    """v* = −q·p/‖p‖² if q < 0, else 0."""
    return _ratio(jnp.maximum(-q, 0.0), p @ p) * p


def solve_in_box(p: Array, q: Array, low: Array, high: Array) -> Array:
    """The same with low ≤ v ≤ high, a box that contains 0.

    The solution is v = clip(λp). As p·clip(λp) is concave and piecewise linear in λ, each Newton
    step either lands on the solution or passes a breakpoint. If no v in the box is feasible, the
    result is the smallest v that comes closest.
    """
    multiplier = jnp.zeros_like(q)
    for _ in range(len(p)):
        v = jnp.clip(multiplier * p, low, high)
        free = jnp.where(jnp.where(p > 0, v < high, v > low), p, 0.0)
        multiplier += _ratio(jnp.maximum(-(p @ v + q), 0.0), free @ free)
    return jnp.clip(multiplier * p, low, high)


def blend(cuts: Array, count: Array, low: Array, high: Array) -> Array:
    """One constraint (p, q) whose solution meets the first `count` rows, each with ‖p‖ = 1.

    Where several terms of the barrier are equally low, correcting for each in turn would zigzag.
    The right blend weighs them by their multipliers, which Hildreth's method finds.
    """

    def raise_one(row: Array, weights: Array) -> Array:
        v = jnp.clip(weights @ cuts[:, :-1], low, high)
        step = RELAXATION * (cuts[row, :-1] @ v + cuts[row, -1])
        return weights.at[row].set(jnp.maximum(weights[row] - step, 0.0))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, old, _ = state
        new = jax.lax.fori_loop(0, count, raise_one, old)
        return sweeps + 1, new, jnp.abs(new - old).max() > 1e-4

    first = jnp.asarray(0), jnp.zeros_like(cuts[:, 0]), jnp.asarray(True)
    return jax.lax.while_loop(lambda state: (state[0] < SWEEPS) & state[2], sweep, first)[1] @ cuts


def solve_cuts(cuts: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`blend` and then `solve_in_box`, in NumPy, where a loop can end as soon as it is done."""
    slopes, weights = cuts[:, :-1], np.zeros(len(cuts))
    for _ in range(SWEEPS if len(cuts) > 1 else 0):
        old = weights.copy()
        for row, cut in enumerate(cuts):
            v = np.minimum(np.maximum(weights.dot(slopes), low), high)
            weights[row] = max(weights[row] - RELAXATION * (cut[:-1].dot(v) + cut[-1]), 0.0)
        if np.abs(weights - old).max() <= 1e-4:
            break
    blended = weights.dot(cuts) if len(cuts) > 1 else cuts[0]
    p, q, multiplier, v = blended[:-1], blended[-1], 0.0, np.zeros(len(low))
    for _ in range(len(p)):
        free = p[np.where(p > 0, v < high, v > low)]
        if (lack := -(p.dot(v) + q)) <= 1e-15 or not free.dot(free) > 1e-200:
            break
        multiplier += lack / free.dot(free)
        v = np.minimum(np.maximum(multiplier * p, low), high)
    return v
