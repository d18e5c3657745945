"""One axis of a backup near rest: a chain of integrators under linear feedback."""

import math
from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.settling import travel_norm


def settling_axis(
    dt: float, gains: Sequence[float], tracking: float, limits: Sequence[float], rate_limit: float
) -> tuple[np.ndarray, float]:
    """The axis's travel norm, and the level up to which it stays within its limits.

    The chain is s = (position, velocity, …), its highest derivative w is the input, and
    ẇ = tracking·(−gains·s − w). The norm applies to (s, w), without the position if its gain is 0.
    `limits` bound those same components, and the last one the target −gains·s too.
    """
    order = len(gains)
    target = np.append(-np.asarray(gains, dtype=float), 0.0)
    rate = tracking * (target - np.eye(order + 1)[-1])
    update = np.eye(order + 1)
    update[-1] += dt * rate
    hold = sum(np.eye(order + 1, k=k) * dt**k / math.factorial(k) for k in range(order + 1))
    step = hold @ update
    kept = slice(0 if gains[0] else 1, None)
    rows = np.vstack([np.eye(order + 1)[kept, kept], target[kept], rate[kept]])
    limited = rows / np.array([*limits, limits[-1], rate_limit])[:, None]
    return travel_norm(step[kept, kept], (step - np.eye(order + 1))[:1, kept], limited)
