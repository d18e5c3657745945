"""Each task's equations and constraints, written out again: they share no code with the tasks.

The first axis of an array runs over components. NumPy's arrays and JAX's both work.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

A = TypeVar("A", np.ndarray, jax.Array)
STEP = {
    **dict.fromkeys(["SingleIntegrator", "Quadrotor"], 0.02),
    **dict.fromkeys(["DoubleIntegrator", "Bicycle", "MovingObstacles"], 0.05),
    "Corridor": 0.04,
}
"""Seconds per step."""
GRAVITY, INERTIA = 9.81, (0.01, 0.01, 0.02)


def velocity(task: str, x: A, u: A) -> A:
    xp = x.__array_namespace__()
    if task in ("SingleIntegrator", "Corridor"):
        return u
    if task == "Bicycle":
        slip, heading = xp.atan(xp.tan(u[1]) / 2), x[2]
        speed: A = x[3]
        motion: list[A] = [xp.cos(heading + slip), xp.sin(heading + slip), xp.sin(slip) / 0.2]
        return xp.stack([*(speed * part for part in motion), u[0]])
    if task != "Quadrotor":
        return xp.concat([x[2:], u])
    thrust: list[A | float] = [0.0, 0.0, u[0]]
    spin_up: list[A] = []
    sin, cos, omega = xp.sin(x[3:6]), xp.cos(x[3:6]), x[9:]
    for axis, (i, j) in enumerate([(1, 2), (2, 0), (0, 1)]):  # roll, then pitch, then yaw
        a, b = thrust[i], thrust[j]
        thrust[i], thrust[j] = a * cos[axis] - b * sin[axis], a * sin[axis] + b * cos[axis]
        coupling = (INERTIA[i] - INERTIA[j]) * omega[i] * omega[j]
        spin_up.append((u[1 + axis] + coupling) / INERTIA[axis])
    return xp.concat([x[6:], xp.stack([*thrust[:2], thrust[2] - GRAVITY, *spin_up])])


def _within(value: A, low: float, high: float) -> A:
    return value.__array_namespace__().minimum(value - low, high - value)


def _union(point: A, *boxes: Sequence[tuple[float, float]]) -> A:
    xp = point.__array_namespace__()
    depths = [xp.minimum(_within(point[0], *a), _within(point[1], *b)) for a, b in boxes]
    return xp.max(xp.stack(depths), axis=0)


def state_margins(task: str, x: A, t: A | float | None, params: A) -> list[A]:
    """One for each constraint, negative where it is broken. With `t=None`, at the worst time."""
    xp, dims = x.__array_namespace__(), 3 if task == "Quadrotor" else 2
    if task == "Corridor":
        return [_union(x, [(0, 1.5), (0, 5)], [(0, 5), (0, 1.5)], [(3.5, 5), (0, 5)])]
    ranges = {0: (-1, 6), 1: (-1, 6)} | ({3: (-1, 3)} if task == "Bicycle" else {})
    if task == "Quadrotor":
        ranges = dict(enumerate([(-1, 7), (-1, 7), (0, 7), (-1, 1), (-1, 1)]))
    margins = [_within(x[i], *ends) for i, ends in ranges.items()]
    for first in range(dims, len(params), 4 if task == "MovingObstacles" else dims + 1):
        offset = [x[i] - params[first + i] for i in range(dims)]
        if task == "MovingObstacles":
            phase = params[first + 3]
            offset[1] -= xp.clip(offset[1], -3, 3) if t is None else 3 * xp.sin(1.2 * t + phase)
        margins.append(xp.sqrt(sum(part * part for part in offset)) - params[first + dims])
    return margins


def input_margins(task: str, u: A) -> list[A]:
    """The same for the input, roughly as shares of its range."""
    if task == "Corridor":
        return [_union(u, [(-4, 4), (-1, 1)], [(-1, 1), (-4, 4)]) / 2]
    if task == "Bicycle":
        return [_within(u[0], -4, 4) / 4, _within(u[1], -0.6, 0.6)]
    power = (u * u).sum(axis=0)
    return [(200 - power) / 200, u[0] / 7] if task == "Quadrotor" else [(120 - power) / 120]


def runge_kutta(task: str, x: A, u: A, h: float, push: A | float = 0.0) -> A:
    """The state after `h` seconds, with `push` added to ẋ."""
    slopes = [velocity(task, x, u) + push]
    for share in 0.5, 0.5, 1.0:
        slopes.append(velocity(task, x + share * h * slopes[-1], u) + push)
    return x + h / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
