"""A second opinion on safety, in plain NumPy, that shares no code with the tasks or the filter.

Each task's equations and constraints are written out again, and each step is integrated in ten
Runge-Kutta sub-steps. Arrays hold one episode per row.
"""

import numpy as np
from numpy.typing import ArrayLike

SUBSTEPS = 10
STEP = {"SingleIntegrator": 0.02, "Quadrotor": 0.02, "Corridor": 0.04}
"""Seconds per step; 0.05 for the other tasks."""
_INERTIA = np.array([0.01, 0.01, 0.02])


def velocity(task: str, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    if task in ("SingleIntegrator", "Corridor"):
        return u
    if task == "Bicycle":
        slip, heading, speed = np.arctan(np.tan(u[:, 1]) / 2), x[:, 2], x[:, 3]
        motion = [np.cos(heading + slip), np.sin(heading + slip), np.sin(slip) / 0.2]
        return np.column_stack([*(speed * part for part in motion), u[:, 0]])
    if task != "Quadrotor":
        return np.hstack([x[:, 2:], u])
    thrust = np.zeros((len(x), 3))
    thrust[:, 2] = u[:, 0]
    for axis, (i, j) in enumerate([(1, 2), (2, 0), (0, 1)]):  # roll, then pitch, then yaw
        turned = (thrust[:, i] + 1j * thrust[:, j]) * np.exp(1j * x[:, 3 + axis])
        thrust[:, i], thrust[:, j] = turned.real, turned.imag
    omega = x[:, 9:]
    return np.hstack(
        [x[:, 6:], thrust - [0, 0, 9.81], (u[:, 1:] - np.cross(omega, omega * _INERTIA)) / _INERTIA]
    )


def _inside(values: np.ndarray, low: ArrayLike, high: ArrayLike) -> np.ndarray:
    return np.all(np.greater_equal(values, low) & np.less_equal(values, high), axis=1)


def is_safe(task: str, x: np.ndarray, u: np.ndarray, t: float, params: np.ndarray) -> np.ndarray:
    if task == "Corridor":
        rooms = _inside(x, 0, [1.5, 5]) | _inside(x, 0, [5, 1.5]) | _inside(x, [3.5, 0], 5)
        return rooms & (_inside(np.abs(u), 0, [4, 1]) | _inside(np.abs(u), 0, [1, 4]))
    dims, power = 3 if task == "Quadrotor" else 2, np.sum(u**2, axis=1)
    if task == "Quadrotor":
        safe = (
            _inside(x[:, :5], [-1, -1, 0, -1, -1], [7, 7, 7, 1, 1])
            & (power <= 200)
            & (u[:, 0] >= 0)
        )
    elif task == "Bicycle":
        safe = _inside(x[:, [0, 1, 3]], -1, [6, 6, 3]) & _inside(np.abs(u), 0, [4, 0.6])
    else:
        safe = _inside(x[:, :2], -1, 6) & (power <= 120)
    obstacles = (
        params[:, dims:].reshape(len(x), -1, 4 if task == "MovingObstacles" else dims + 1).copy()
    )
    if task == "MovingObstacles":
        obstacles[..., 1] += 3 * np.sin(1.2 * t + obstacles[..., 3])
    distances = np.linalg.norm(x[:, None, :dims] - obstacles[..., :dims], axis=2)
    return safe & np.all(distances >= obstacles[..., dims], axis=1)


def step(
    task: str,
    x: np.ndarray,
    u: np.ndarray,
    t: float,
    params: np.ndarray,
    wind: ArrayLike | None = None,
    mass: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The next states, and whether the specification held at every sub-step."""
    h, push, felt = STEP.get(task, 0.05) / SUBSTEPS, np.zeros(x.shape[1]), u.copy()
    felt[:, : 1 if task in ("Quadrotor", "Bicycle") else 2] /= mass
    if wind is not None:
        first = {"Quadrotor": 6, "DoubleIntegrator": 2, "MovingObstacles": 2}.get(task, 0)
        push[first : first + np.size(wind)] = wind
    safe = np.ones(len(x), bool)
    for index in range(1, SUBSTEPS + 1):
        slopes = [velocity(task, x, felt) + push]
        for share in 0.5, 0.5, 1.0:
            slopes.append(velocity(task, x + share * h * slopes[-1], felt) + push)
        x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        safe &= is_safe(task, x, u, t + index * h, params)
    return x, safe
