"""An outside environment: what a function returns, ready-made or a user's "module:function"."""

import inspect
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym

from ubf_gym import validation
from ubf_gym.agents.safety_gymnasium import READY_MADE
from ubf_gym.envs.env import TaskEnv
from ubf_gym.envs.tasks import TASKS
from ubf_gym.systems.twins.layers import unwrap
from ubf_gym.wrappers.info import is_costly
from ubf_gym.wrappers.naming import load, respelled, task_name
from ubf_gym.wrappers.single import InputRate, RateWrapper

UNFILTERED = ("none", "lagrangian")
"""The filter names that an outside environment takes. Without one it keeps its own filter."""
ENDING = "terminate_on_violation"
UNJUDGED = (
    'Nothing judges this environment: its info has no "cost", so violations are not counted. '
    'Return shield(env, safe) from its function, or set info["cost"] above 0 on an unsafe step.'
)


def is_outside(name: object) -> bool:
    """Whether this is ready-made, or "module:function". "ubf_gym:UBF/Quadrotor-v0" is a task."""
    if not isinstance(name, str):
        return False
    return (":" in name and "/" not in name) or respelled(name, READY_MADE) in READY_MADE


def environment_name(name: str) -> str:
    """A task's or an outside environment's, as it is stored."""
    if is_outside(name):
        return respelled(name.strip(), READY_MADE)
    try:
        return task_name(name)
    except ValueError:
        return validation.one_of("task", name, [*TASKS, *READY_MADE])


def filter_name(name: str, filter: str | None, options: object = None) -> str | None:
    """One of `UNFILTERED`, or None for the environment's own. Anything else is refused."""
    filter = filter and respelled(filter, UNFILTERED)
    if filter not in (None, *UNFILTERED) or options:
        raise ValueError(
            f"{name} brings its own filter: leave out --filter and --set (filter= and "
            f"filter_options=), or train without it under {' or '.join(UNFILTERED)}. Wrap the "
            "environment in that function, as in shield(env, safe), and pass the function's "
            "arguments with --env name=value (env_kwargs=)."
        )
    return filter


def function_of(name: str) -> Callable[..., Any]:
    function = load(READY_MADE.get(name, name))
    if not callable(function):
        raise TypeError(f"{name} must be a function that returns a Gymnasium environment.")
    return function


def has_switch(name: str) -> bool:
    """Whether the function can leave its filter out."""
    return "shielded" in inspect.signature(function_of(name)).parameters


def make_env(name: str, filter: str | None, arguments: dict[str, Any]) -> gym.Env:
    """What the function returns. Under one of `UNFILTERED` it is asked for `shielded=False`.

    Under "ubf" it must have a filter, and under None it is taken as it comes.
    """
    function, arguments = function_of(name), dict(arguments)
    signature = inspect.signature(function)
    if filter in UNFILTERED and has_switch(name):
        arguments["shielded"] = False
    ends = ENDING not in signature.parameters and validation.flag(ENDING, arguments.pop(ENDING, 0))
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise TypeError(
            f"Cannot call {name}{signature}: {error}. Give its arguments with --env name=value."
        ) from None
    env = function(**arguments)
    if not isinstance(env, gym.Env):
        raise TypeError(f"{name} must return one Gymnasium environment, not {type(env).__name__}.")
    if not isinstance(env.action_space, gym.spaces.Box | gym.spaces.Discrete):
        raise TypeError(f"{name} must have Box or Discrete actions, not {env.action_space}.")
    if filter in UNFILTERED and is_filtered(env):
        raise ValueError(
            f"{filter} needs {name} without its filter. Give that function an argument shielded, "
            "and leave the filter out when it is False."
        )
    if filter == "ubf" and not is_filtered(env):
        raise ValueError(f"{name} has no filter to stand as ubf: return shield(env, safe) from it.")
    return _EndsOnViolation(env) if ends else env


def is_filtered(env: gym.Env) -> bool:
    return any(isinstance(x, RateWrapper) and not isinstance(x, InputRate) for x in unwrap(env))


class _EndsOnViolation(gym.Wrapper):
    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or is_costly(info.get("cost")), truncated, info


def has_masks(env: gym.Env) -> bool:
    return isinstance(env.action_space, gym.spaces.Discrete) and env.has_wrapper_attr(
        "action_masks"
    )


class Watched(gym.Wrapper):
    """Notes what an environment really reports, and gives its cost as 0.0 or 1.0.

    This library's wrappers fill in `cost` and `is_success` where nothing gives them. Such a cost
    is taken out again, and under them a success counts as reported once there has been one.

    Attributes:
        reported: Those of "cost", "is_success" and "filter_status" that its steps have given.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.reported: set[str] = set()
        ours = [layer for layer in unwrap(env) if isinstance(layer, RateWrapper)]
        self._filled: set[str] = set()
        if ours and not isinstance(env.unwrapped, TaskEnv):
            # `InputRate` reads the state only if it has a specification to judge it by.
            judges = any(layer.driver.judges for layer in ours)
            self._filled = {"is_success"} if judges else {"is_success", "cost"}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = dict(info)
        if "cost" in info:
            cost = info["cost"]
            info["cost"] = float(is_costly(cost) or (isinstance(cost, float) and cost != cost))
        for key in ("cost", "is_success", "filter_status"):
            if key in info and (key not in self._filled or info[key]):
                self.reported.add(key)
        if "cost" not in self.reported:
            info.pop("cost", None)
        return observation, reward, terminated, truncated, info
