"""What the wrappers add to `info`: alike at a reset and a step, for one environment and many."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ubf_gym.runtime.staging import namespace
from ubf_gym.systems.point import Field
from ubf_gym.wrappers.inner import batches
from ubf_gym.wrappers.inner.protocol import Info


class Report(NamedTuple):
    """The numbers in `info`, under their keys. `ubf_gym.wrappers` explains each."""

    cost: Field = 0.0
    correction: Field = 0.0
    barrier: Field = 0.0
    filter_status: Field = 0
    stability_relaxed: Field = False
    residual: Field = 0.0
    slack: Field = 0.0
    episode_cost: Field = 0.0
    episode_correction: Field = 0.0
    episode_interventions: Field = 0.0
    episode_backups: Field = 0.0
    episode_uncertified: Field = 0.0


class Reporter:
    """Writes `info` for one environment, for a batch, and inside JAX.

    Args:
        zero: 0.0, or an array with a 0.0 for each environment.
        show: Turns status codes into what `filter_status` holds.
        has_barrier: Whether a report holds a barrier. If not, a task's margins stand in.
    """

    def __init__(self, zero: Field, show: Callable[[Field], Any], has_barrier: bool) -> None:
        self._zero, self._show, self._has_barrier = zero, show, has_barrier
        self._latest_cost: Any = zero

    def entries(self, inner: Info, u: Field, report: Iterable[Field]) -> Info:
        """What joins the inner `info`. `report` holds the fields of a `Report`."""
        cost, correction, barrier, status, relaxed, residual, slack, *totals = report
        own_cost = inner.get("cost")
        # Written out, which takes half the time of a zip.
        info = {
            "cost": cost,
            "correction": correction,
            "barrier": barrier,
            "filter_status": self._show(status),
            "stability_relaxed": relaxed > 0,
            "residual": residual,
            "slack": slack,
            "episode_cost": totals[0],
            "episode_correction": totals[1],
            "episode_interventions": totals[2],
            "episode_backups": totals[3],
            "episode_uncertified": totals[4],
            "is_success": inner["is_success"] if "is_success" in inner else self._zero > 0,  # noqa: SIM401
            "input": u,
            "inner_cost": own_cost if type(own_cost) is float else self._inner_cost(inner),
        }
        if not self._has_barrier and "state_margin" in inner and "input_margin" in inner:
            state, input = inner["state_margin"], inner["input_margin"]
            least = min if type(state) is float else namespace(state).minimum
            info["barrier"] = least(state, input)
        return info

    def _inner_cost(self, inner: Info) -> Any:
        """Numbers become floats, since a batch takes its dtype from the first environment."""
        if "cost" not in inner:
            return _zero_like(self._latest_cost)
        cost = self._latest_cost = inner["cost"]
        if np.ndim(self._zero) and isinstance(cost, np.ndarray) and cost.dtype.kind in "biuf":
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
        return float(cost) > 0
    if isinstance(cost, Mapping):
        return any(map(is_costly, cost.values()))
    if hasattr(cost, "tolist"):
        return is_costly(cost.tolist())
    return isinstance(cost, list | tuple) and any(map(is_costly, cost))


def are_costly(costs: Any) -> Any:
    """The same for each environment of a batch."""
    if isinstance(costs, Mapping):
        return np.any([are_costly(costs[name]) for name in batches.keys(costs)], axis=0)
    if isinstance(costs, np.ndarray) and costs.ndim == 1 and costs.dtype != object:
        return costs > 0
    return np.array([is_costly(cost) for cost in costs]) if np.iterable(costs) else is_costly(costs)
