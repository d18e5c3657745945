"""What the wrappers add to `info`: alike at a reset and a step, for one environment and many."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ubf_gym.wrappers import status
from ubf_gym.wrappers.protocol import Info

DECISION = ("filter_status", "barrier", "stability_relaxed", "slack")
REPORT = ("cost", "correction", "residual", "trouble")
TOTALS = ("cost", "correction", "interventions", "backups", "uncertified")


class Reporter:
    """Writes the entries that `docs/wrappers.md` lists.

    Args:
        rows: The number of environments, or None for a single one.
        status_codes: Give `filter_status` as an integer.
        has_barrier: Whether a decision holds a barrier. If not, a task's margins stand in.
    """

    def __init__(self, rows: int | None, status_codes: bool, has_barrier: bool) -> None:
        self._rows, self._status_codes, self._has_barrier = rows, status_codes, has_barrier
        self._least = min if rows is None else np.minimum
        self._latest_cost: Any = 0.0 if rows is None else np.zeros(rows)

    def entries(self, inner: Info, u: np.ndarray, decision: Any, report: Any, totals: Any) -> Info:
        """The last three hold a float, or an array, for each of `DECISION`, `REPORT`, `TOTALS`."""
        code, barrier, relaxed, slack = decision
        if not self._has_barrier and "state_margin" in inner and "input_margin" in inner:
            barrier = self._least(inner["state_margin"], inner["input_margin"])
        if (success := inner.get("is_success")) is None:
            success = False if self._rows is None else np.zeros(self._rows, bool)
        return {
            "is_success": success,
            "cost": report[0],
            "inner_cost": self._inner_cost(inner),
            "input": u,
            "correction": report[1],
            "barrier": barrier,
            "filter_status": status.shown(code, self._status_codes),
            "stability_relaxed": relaxed > 0,
            "residual": report[2],
            "slack": slack,
            "episode_cost": totals[0],
            "episode_correction": totals[1],
            "episode_interventions": totals[2],
            "episode_backups": totals[3],
            "episode_uncertified": totals[4],
        }

    def _inner_cost(self, inner: Info) -> Any:
        """Numbers become floats, since a batch takes its dtype from the first environment."""
        if "cost" not in inner:
            return _zero_like(self._latest_cost)
        cost = self._latest_cost = inner["cost"]
        if type(cost) is float:
            return cost
        if self._rows is not None and isinstance(cost, np.ndarray) and cost.dtype.kind in "biuf":
            return cost.astype(float, copy=False)
        return float(cost) if isinstance(cost, numbers.Real | np.bool_) else cost


def _zero_like(cost: Any) -> Any:
    """No cost, in a form that can be batched with the environment's own."""
    if type(cost) is float:
        return 0.0
    if isinstance(cost, Mapping):
        return {name: _zero_like(part) for name, part in cost.items()}
    return np.zeros_like(cost) if isinstance(cost, np.ndarray) else 0.0


def is_costly(cost: Any) -> bool:
    """Whether one environment's own cost holds any number above 0."""
    if isinstance(cost, float | numbers.Real | np.bool_):
        return bool(cost > 0)
    if isinstance(cost, Mapping):
        return any(map(is_costly, cost.values()))
    if hasattr(cost, "tolist"):
        return is_costly(cost.tolist())
    return isinstance(cost, list | tuple) and any(map(is_costly, cost))


def are_costly(costs: Any) -> Any:
    """The same for each environment of a batch."""
    if isinstance(costs, Mapping):
        masks = {f"_{name}" for name in costs}
        return np.any([are_costly(costs[name]) for name in costs if name not in masks], axis=0)
    if isinstance(costs, np.ndarray) and costs.ndim == 1 and costs.dtype != object:
        return costs > 0
    return np.array([is_costly(cost) for cost in costs]) if np.iterable(costs) else is_costly(costs)
