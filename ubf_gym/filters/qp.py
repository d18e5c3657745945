"""The UBF-QP in closed form: minimise ‖v‖² subject to p·v + q ≥ 0."""

import jax
import jax.numpy as jnp
from jax import Array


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


def blend(
    new: tuple[Array, Array], old: tuple[Array, Array], low: Array, high: Array
) -> tuple[Array, Array]:
    """One constraint (p, q) whose solution also meets the two that it is blended from.

    Where two terms of the barrier are equally low, correcting for each in turn would zigzag. The
    right blend is the one whose solution leaves both with the same residual.
    """

    def mix(share: Array) -> tuple[Array, Array]:
        return new[0] + share * (old[0] - new[0]), new[1] + share * (old[1] - new[1])

    def halve(_: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        share, step = interval
        v = solve_in_box(*mix(share), low, high)
        old_is_worse = old[0] @ v + old[1] < new[0] @ v + new[1]
        return share + jnp.where(old_is_worse, step, -step), step / 2

    half = jnp.full_like(new[1], 0.5)
    return mix(jax.lax.fori_loop(0, 10, halve, (half, half / 2))[0])
