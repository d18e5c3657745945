"""The options of a built-in task and its filter, as data."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ubf_gym import validation
from ubf_gym.envs.settings import NAMES, Options

ENV_FLAGS = ("terminate_on_goal", "terminate_on_violation")
FILTER_FLAGS = ("clf", "stability")
ENV_OPTIONS = (*NAMES, "disable_env_checker")


def check_env_options(options: Options) -> None:
    """Also refuses those arguments of `gym.make_vec` that would replace the task or the filter."""
    validation.options("environment option", options, ENV_OPTIONS)
    for name in ENV_FLAGS:
        validation.flag(name, options.get(name, False))


def check_filter_options(wrapper: Callable[..., object], options: Options) -> None:
    """Refuse a name that a user's wrapper does not take. The built-in ones check their own."""
    _, *parameters = inspect.signature(wrapper).parameters.values()
    if all(p.kind is not p.VAR_KEYWORD for p in parameters):
        validation.options("filter option", options, [p.name for p in parameters])


def plain(value: Any) -> Any:
    """The same value with lists and Python's numbers in place of NumPy's arrays and numbers."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
