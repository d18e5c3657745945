"""An outside environment: one that a user's function, named as "module:function", returns."""

import inspect
from collections.abc import Iterator
from typing import Any, SupportsFloat

import gymnasium as gym

from ubf_gym.envs.env import TaskEnv
from ubf_gym.wrappers.info import is_costly
from ubf_gym.wrappers.naming import load
from ubf_gym.wrappers.single import RateWrapper

UNJUDGED = (
    'Nothing judges this environment: its info has no "cost", so violations are not counted. '
    'Return shield(env, safe) from its function, or set info["cost"] above 0 on an unsafe step.'
)


def is_outside(name: object) -> bool:
    """Whether this is "module:function". "ubf_gym:UBF/Quadrotor-v0" is a task."""
    return isinstance(name, str) and ":" in name and "/" not in name


def refuse_filter(name: str, filter: str | None, options: object) -> None:
    if filter is not None or options:
        raise ValueError(
            f"{name} brings its own filter, or none: leave out --filter and --set (filter= and "
            "filter_options=). Wrap the environment in that function, as in shield(env, safe), "
            "and pass the function's arguments with --env name=value (env_kwargs=)."
        )


def make_env(name: str, arguments: dict[str, Any]) -> gym.Env[Any, Any]:
    """What the function returns for these arguments."""
    function = load(name)
    if not callable(function):
        raise TypeError(f"{name} must be a function that returns a Gymnasium environment.")
    signature = inspect.signature(function)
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
    return env


def layers(env: gym.Env[Any, Any]) -> Iterator[gym.Env[Any, Any]]:
    """The wrappers from the outside in, and last the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def has_masks(env: gym.Env[Any, Any]) -> bool:
    return isinstance(env.action_space, gym.spaces.Discrete) and env.has_wrapper_attr(
        "action_masks"
    )


class Watched(gym.Wrapper[Any, Any, Any, Any]):
    """Notes what an environment really reports, and gives its cost as 0.0 or 1.0.

    This library's wrappers fill in `cost` and `is_success` where nothing gives them. Such a cost
    is taken out again, and under them a success counts as reported once there has been one.

    Attributes:
        reported: Those of "cost", "is_success" and "filter_status" that its steps have given.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self.reported: set[str] = set()
        ours = [layer for layer in layers(env) if isinstance(layer, RateWrapper)]
        self._filled: set[str] = set()
        if ours and not isinstance(env.unwrapped, TaskEnv):
            # `InputRate` reads the state only if it has a specification to judge it by.
            judges = any(layer.driver.sensors is not None for layer in ours)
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
