"""The search for each filter's settings: the same budget, seeds and objective for all."""

import math
from typing import Any

from scipy.stats import qmc

SEED = 1_000_000
"""Far from the seeds that results are reported on."""
AGENTS = ("nominal", "random", "adversarial")

_ALPHA, _DECAY = (1.0, 16.0), (0.1, 2.0)
_SLACK = {"alpha": _ALPHA, "barrier_weight": (10.0, 1e6)}
_SMOOTH = {"alpha": _ALPHA, "gamma": (0.03, 1.0), "beta": (5.0, 100.0)}
_ROLLOUT = {"gamma": (0.1, 0.9), "beta": (30.0, 300.0)}
RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "penalty": {"violation_penalty": (0.02, 2.0)},
    "clf-cbf": _SLACK | {"clf_weight": (1e-3, 10.0), "clf_decay": _DECAY},
    "cbf": _SLACK,
    "clf-cbf-hard": {"alpha": _ALPHA, "clf_decay": (0.01, 1.0)},
    "ubf-paper": _SMOOTH,
    "ubf-high-order": _SMOOTH,
    "ubf": _ROLLOUT,
    "ubf-stable": _ROLLOUT,
}


def candidates(filter: str, budget: int) -> list[dict[str, float]]:
    """The defaults, then a Halton sequence over the logarithms of the ranges."""
    if filter not in RANGES or budget < 2:
        return []
    ranges = RANGES[filter]
    points = qmc.Halton(len(ranges), scramble=False).random(budget)[1:]
    return [{}] + [
        {
            name: float(f"{low * math.pow(high / low, share):.3g}")
            for (name, (low, high)), share in zip(ranges.items(), point, strict=True)
        }
        for point in points
    ]


def rank(trial: dict[str, Any]) -> tuple[float, float, float]:
    """Lower is better: fewest violating episodes, then most success, then least correction."""
    return trial["violated"], -trial["success"], trial["correction"]
