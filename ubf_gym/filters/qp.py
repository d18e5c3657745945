"""The UBF-QP in closed form: minimise ‖v‖² subject to p·v + q ≥ 0."""

from jax import Array

from ubf_gym.runtime.staging import choose, is_staged, namespace, while_loop, with_row
from ubf_gym.systems.actuator import clip

RELAXATION = 1.4


def _ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient that is 0, with a finite derivative, where the denominator is."""
    usable = denominator > 1e-200
    return choose(usable, numerator / choose(usable, denominator, 1.0), 0.0)  # type: ignore[return-value, operator]


def solve(p: Array, q: Array) -> Array:
    """v* = −q·p/‖p‖² if q < 0, else 0."""
    return _ratio(namespace(q).maximum(-q, 0.0), p @ p) * p


def solve_in_box(p: Array, q: Array, low: Array, high: Array) -> Array:
    """The same with low ≤ v ≤ high, a box that contains 0.

    The solution is v = clip(λp). As p·clip(λp) is concave and piecewise linear in λ, each Newton
    step either lands on the solution or passes a breakpoint. If no v in the box is feasible, the
    result is the smallest v that comes closest.
    """
    xp = namespace(q)
    multiplier = xp.zeros_like(q)
    for _ in range(len(p)):
        v = clip(multiplier * p, low, high)
        free = xp.where(xp.where(p > 0, v < high, v > low), p, 0.0)
        multiplier += (step := _ratio(xp.maximum(-(p @ v + q), 0.0), free @ free))
        if not is_staged(step) and step <= 1e-15:
            break
    return clip(multiplier * p, low, high)


def blend(cuts: Array, count: Array | int, low: Array, high: Array, most: int) -> Array:
    """One constraint (p, q) whose solution meets the first `count` rows, each with ‖p‖ = 1.

    Where several terms of the barrier are equally low, correcting for each in turn would zigzag.
    The right blend weighs them by their multipliers, which Hildreth's method finds in up to `most`
    sweeps.
    """
    xp = namespace(cuts)

    def raise_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        row, weights = state
        v = clip(weights @ cuts[:, :-1], low, high)
        step = RELAXATION * (cuts[row, :-1] @ v + cuts[row, -1])
        return row + 1, with_row(weights, row, xp.maximum(weights[row] - step, 0.0))

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sweeps, old, _ = state
        _, new = while_loop(lambda state: state[0] < count, raise_one, (xp.asarray(0), old))
        return sweeps + 1, new, xp.abs(new - old).max() > 1e-4

    first = xp.asarray(0), xp.zeros_like(cuts[:, 0]), xp.asarray(True)
    return while_loop(lambda state: (state[0] < most) & state[2], sweep, first)[1] @ cuts
