"""The search for each filter's settings: the same budget, seeds and procedure for all."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from ubf_gym.agents.outside import ENDING
from ubf_gym.agents.recipes import Options

Cell = dict[str, Any]
"""One unit of work, such as a trial of the search, and later its results too."""

SEED = 1_000_000
"""Far from the seeds that results are reported on."""
AGENTS = ("nominal", "random", "adversarial")
LEARNERS = ("none", "penalty", "lagrangian")
"""They filter nothing, so each of their trials is a training run."""
SHARES = (5 / 6, 1 / 6, 1, 1 / 2, 2 / 3, 1 / 3, 0)
"""Where in the logarithm of its range each setting is tried, in this order."""

_ALPHA = {"alpha": (1.0, 16.0)}
_SLACK = {"barrier_weight": (10.0, 1e6)} | _ALPHA
_SMOOTH = _ALPHA | {"gamma": (0.03, 1.0), "beta": (5.0, 100.0)}
_ROLLOUT = {"gamma": (0.1, 0.9), "beta": (30.0, 300.0)}
RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "none": {},
    "penalty": {"violation_penalty": (0.02, 2.0)},
    "lagrangian": {"kp": (0.01, 10.0), "ki": (0.001, 1.0), "kd": (0.01, 10.0)},
    "clf-cbf": {"clf_weight": (1e-3, 100.0)} | _SLACK | {"clf_decay": (0.1, 2.0)},
    "cbf": _SLACK,
    "clf-cbf-hard": _ALPHA | {"clf_decay": (0.01, 1.0)},
    "ubf-paper": _SMOOTH,
    "ubf-high-order": _SMOOTH,
    "ubf": _ROLLOUT,
    "ubf-stable": _ROLLOUT,
}


def walk(filter: str, budget: int, outcome: Callable[[Options], Cell | None]) -> list[Options]:
    """The settings to try, as far as the finished trials determine them.

    It starts from the defaults, changes one setting at a time, and keeps a change that ranks
    better. `outcome` gives a setting's trial, or None while it has not run.
    """
    if filter not in RANGES or budget < 2:
        return []
    best: Options = {}
    tried = [best]
    for change in islice(_changes(filter), budget - 1):
        tried.append(best | change)
        kept, new = outcome(best), outcome(tried[-1])
        if kept is None or new is None:
            break
        best = min(kept, new, key=rank)["options"]
    return tried


def _changes(filter: str) -> Iterator[Options]:
    if filter == "lagrangian":  # an episode then costs at most 1, which calls for larger gains
        yield {ENDING: True, "kp": 1.0, "ki": 0.1}
    elif filter in LEARNERS:
        yield {ENDING: True}
    for share in SHARES:
        for name, span in RANGES[filter].items():
            yield {name: between(span, share)}


def between(span: tuple[float, float], share: float) -> float:
    low, high = span
    return float(f"{low * math.pow(high / low, share):.3g}")


def rank(trial: Cell) -> tuple[float, ...]:
    """Lower is better.

    A filter: fewest violating episodes, then most success, then least correction. A learner, which
    could be safe by standing still: most safe arrivals, then most arrivals, then the shortest time.
    """
    if trial["status"] != "done":
        return (math.inf,)
    if "safe_success" in trial:
        return -trial["safe_success"], -trial["success"], trial["time"] or 0.0, -trial["return"]
    return trial["violated"], -trial["success"], trial["correction"]
