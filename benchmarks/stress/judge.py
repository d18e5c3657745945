"""A second opinion on safety, in plain NumPy, that shares no code with the tasks or the filter.

Each step of `equations` is integrated in ten Runge-Kutta sub-steps. Each row is one episode.
"""

import numpy as np
from numpy.typing import ArrayLike

from ubf_gym.benchmarks.stress.equations import STEP, input_margins, runge_kutta, state_margins

SUBSTEPS = 10


def _hold(margins: list[np.ndarray]) -> np.ndarray:
    return np.min(margins, axis=0) >= 0


def is_safe(
    task: str, x: np.ndarray, u: np.ndarray, t: float | np.ndarray, params: np.ndarray
) -> np.ndarray:
    return _hold(state_margins(task, x.T, t, params.T) + input_margins(task, u.T))


def step(
    task: str,
    x: np.ndarray,
    u: np.ndarray,
    t: float | np.ndarray,
    params: np.ndarray,
    wind: ArrayLike | None = None,
    mass: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The next states, and whether the specification held at every sub-step.

    The time and the wind may differ between rows.
    """
    x, felt, params = (np.array(rows.T, float, order="C") for rows in (x, u, params))
    h, push, safe = STEP[task] / SUBSTEPS, np.zeros_like(x), _hold(input_margins(task, felt))
    felt[: 1 if task in ("Quadrotor", "Bicycle") else 2] /= mass
    if wind is not None:
        first = {"Quadrotor": 6, "DoubleIntegrator": 2, "MovingObstacles": 2}.get(task, 0)
        push[first : first + np.shape(wind)[-1]] = np.atleast_2d(wind).T
    for index in range(1, SUBSTEPS + 1):
        x = runge_kutta(task, x, felt, h, push)
        safe &= _hold(state_margins(task, x, t + index * h, params))
    return x.T, safe
