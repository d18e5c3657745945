"""The options of a built-in task and its filter, as data."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ubf_gym import validation
from ubf_gym.envs.settings import NAMES
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.wrappers.single import UBFSafetyFilter

ENV_FLAGS = ("terminate_on_goal", "terminate_on_violation")
FILTER_FLAGS = ("clf", "stability")
ENV_OPTIONS = (*NAMES, "disable_env_checker")


def check_env_options(options: dict[str, Any]) -> None:
    """Also refuses those arguments of `gym.make_vec` that would replace the task or the filter."""
    validation.options("environment option", options, ENV_OPTIONS)
    for name in ENV_FLAGS:
        validation.flag(name, options.get(name, False))


def check_filter_options(wrapper: Callable[..., object], options: dict[str, Any]) -> None:
    """Refuse a name that the wrapper does not take, unless it is a user's and takes any."""
    _, *parameters = inspect.signature(wrapper).parameters.values()
    valid = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
    if wrapper is UBFSafetyFilter:
        valid += [
            "backup",
            "manoeuvres",
            "daring",
            *inspect.getfullargspec(SafetyFilter).kwonlyargs,
        ]
    elif len(valid) < len(parameters):
        return
    validation.options("filter option", options, dict.fromkeys(valid))


def plain(value: Any) -> Any:
    """The same value with lists and Python's numbers in place of NumPy's arrays and numbers."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
