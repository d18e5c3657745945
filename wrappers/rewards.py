"""The reward that a wrapper hands on: at a step, and again when a goal is relabelled."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ubf_gym import validation
from ubf_gym.systems.point import Field
from ubf_gym.wrappers.alarms import Alarms


class Penalties:
    """What the reward loses for a correction, and for a violation."""

    def __init__(self, penalty: float, violation_penalty: float) -> None:
        self._penalty = validation.number("penalty", penalty, zero=True)
        self._fine = validation.number("violation_penalty", violation_penalty, zero=True)

    def reward(self, inner: Field, correction: Field, cost: Field) -> Field:
        return inner - self._penalty * correction**2 - self._fine * cost

    def recompute(
        self,
        compute_reward: Callable[..., Any],
        alarms: Alarms,
        achieved_goal: Any,
        desired_goal: Any,
        info: Any,
    ) -> Any:
        """An inner `compute_reward`, less the penalties that one `info` or a batch records."""
        inner = np.asarray(compute_reward(achieved_goal, desired_goal, _as_inner(info)), float)
        correction, cost = _column(info, "correction"), _column(info, "cost")
        if (self._penalty and correction is None) or (self._fine and cost is None):
            option = "penalty" if self._penalty else "violation_penalty"
            alarms.say(
                "compute_reward was not given the step's info, so its rewards lack the penalty "
                "that the step's have. Pass copy_info_dict=True to HerReplayBuffer, or "
                f"{option}=0 to the wrapper."
            )
        recorded = (0.0 if c is None else np.reshape(c, inner.shape) for c in (correction, cost))
        return self.reward(inner, *recorded)[()]


def _as_inner(info: Any) -> Any:
    """The info with `cost` as the inner environment wrote it."""
    if isinstance(info, Mapping):
        return {**info, "cost": info["inner_cost"]} if "inner_cost" in info else info
    if isinstance(info, list | tuple | np.ndarray):
        infos = [_as_inner(one) for one in info]
        return np.array(infos) if isinstance(info, np.ndarray) else infos
    return info


def _column(info: Any, key: str) -> Any:
    """An entry of one info, or of each in a batch. None if any lacks it."""
    if isinstance(info, Mapping):
        return info.get(key)
    if not isinstance(info, list | tuple | np.ndarray):
        return None
    values = [_column(one, key) for one in info]
    return None if any(value is None for value in values) else values
