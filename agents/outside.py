"""An outside environment: what a function returns, ready-made or a user's "module:function".

The function returns a new Gymnasium environment in each call. `eval` takes all the actions that a
shield does. `train` takes those that its algorithm does, and Box or Dict observations.

`--env` gives the function's arguments, and `terminate_on_violation`. The function chooses its own
filter. Under `--filter none` or `lagrangian` it is called with `shielded=False`, if it has that
argument, and must return no filter. A run stores the function's name, so its module must stay
importable or in the current directory.

A step violates if `info["cost"]` is above 0; without that key violations are `not judged`. `eval`
also shows the sum of that cost per episode, as the outermost wrapper gives it. Success comes from
`info["is_success"]`, and the return includes any `penalty` of the filter. Without a `TimeLimit`,
`eval` cuts an episode at 10,000 steps. Its scripted agents are `random` and `held`, and `--gif`,
which keeps about 500 frames, needs a function that takes `render_mode`.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import gymnasium as gym
import jax
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from ubf_gym import validation
from ubf_gym.agents import copies
from ubf_gym.agents.recipes import Options, Recipe
from ubf_gym.agents.safety_gymnasium import READY_MADE
from ubf_gym.envs.env import TaskEnv
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.twins.layers import unwrap
from ubf_gym.wrappers.info import is_costly
from ubf_gym.wrappers.inner.protocol import Transition
from ubf_gym.wrappers.naming import load, respelled
from ubf_gym.wrappers.single import InputRate, RateWrapper

UNFILTERED = ("none", "lagrangian")
"""The filter names that an outside environment takes. Without one it keeps its own filter."""
ENDING = "terminate_on_violation"
REPORTS = "cost", "filter_status", "is_success"
UNJUDGED = (
    'Nothing judges this environment: its info has no "cost", so violations are not counted. '
    'Return shield(env, safe) from its function, or set info["cost"] above 0 on an unsafe step.'
)


@dataclass(frozen=True)
class Outside:
    """What `BuiltIn` is for a task. The `env_kwargs` are the function's arguments."""

    name: str
    filter: str | None = None
    filter_options: Options = field(default_factory=dict)
    env_kwargs: Options = field(default_factory=dict)
    is_task: ClassVar = False
    most_frames: ClassVar = 500

    @property
    def has_switch(self) -> bool:
        return "shielded" in inspect.signature(function_of(self.name)).parameters

    def changed(self, filter: str | None, filter_options: Options, env_kwargs: Options) -> Self:
        filter = filter and respelled(filter, UNFILTERED)
        if filter not in (None, *UNFILTERED) or filter_options:
            raise ValueError(
                f"{self.name} brings its own filter: leave out --filter and --set (filter= and "
                f"filter_options=), or train without it under {' or '.join(UNFILTERED)}. Wrap the "
                "environment in that function, as in shield(env, safe), and pass the function's "
                "arguments with --env name=value (env_kwargs=)."
            )
        return replace(self, filter=filter or self.filter, env_kwargs=self.env_kwargs | env_kwargs)

    @property
    def corrects_for_free(self) -> bool:
        return self.filter is None and "penalty" not in self.env_kwargs

    def make(self, **changes: object) -> gym.Env:
        return make_env(self.name, self.filter, self.env_kwargs | changes)

    def rendered(self) -> gym.Env:
        takes = inspect.signature(function_of(self.name)).parameters.values()
        asks = any(p.name == "render_mode" or p.kind is p.VAR_KEYWORD for p in takes)
        env = self.make(render_mode="rgb_array") if asks else self.make()
        if env.render_mode != "rgb_array":
            raise ValueError(
                f"--gif needs frames: let {self.name} take render_mode and pass it to gym.make."
            )
        return env

    def for_training(
        self, count: int, seed: int, algorithm: str, episode_steps: int | None = None
    ) -> VecEnv:
        envs = [self.make()]
        copies.check(self.name, envs[0], algorithm)
        envs += [self.make() for _ in range(count - 1)]
        if len({id(env.unwrapped) for env in envs}) < count:
            raise ValueError(
                f"{self.name} must make a new environment in each call: {count} are needed."
            )
        if episode_steps:
            envs = [gym.wrappers.TimeLimit(env, episode_steps) for env in envs]
        vector = DummyVecEnv([lambda: Monitor(Watched(envs.pop(0)))] * count)
        vector.seed(seed)
        return vector

    def normalized(self, env: VecEnv, algorithm: str, recipe: Recipe) -> VecEnv:
        return copies.normalized(env, algorithm, recipe, bool(self.env_kwargs.get(ENDING)))

    def reported(self, env: VecEnv) -> set[str]:
        return set().union(*env.get_attr("reported"))


def function_of(name: str) -> Callable[..., object]:
    function = load(READY_MADE.get(name, name))
    if not callable(function):
        raise TypeError(f"{name} must be a function that returns a Gymnasium environment.")
    return function


def make_env(name: str, filter: str | None, arguments: Options) -> gym.Env:
    """What the function returns. Under one of `UNFILTERED` it is asked for `shielded=False`.

    Under "ubf" it must have a filter, and under None it is taken as it comes.
    """
    function, arguments = function_of(name), dict(arguments)
    signature = inspect.signature(function)
    if filter in UNFILTERED and "shielded" in signature.parameters:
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
    Actions(env.action_space)  # refuses a kind that no shield takes
    filtered = any(isinstance(x, RateWrapper) and not isinstance(x, InputRate) for x in unwrap(env))
    if filter in UNFILTERED and filtered:
        raise ValueError(
            f"{filter} needs {name} without its filter. Give that function an argument shielded, "
            "and leave the filter out when it is False."
        )
    if filter == "ubf" and not filtered:
        raise ValueError(f"{name} has no filter to stand as ubf: return shield(env, safe) from it.")
    return _EndsOnViolation(env) if ends else env


class _EndsOnViolation(gym.Wrapper):
    def step(self, action: Action) -> Transition:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or is_costly(info.get("cost")), truncated, info


class Watched(gym.Wrapper):
    """Notes what an environment really reports. `cost` becomes 0.0 or 1.0, and `own_cost` its sum.

    This library's wrappers fill in `cost` and `is_success` where nothing gives them. Such a cost
    is taken out again, and under them a success counts as reported once there has been one.

    Attributes:
        reported: Those of `REPORTS` that its steps have given.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.reported: set[str] = set()
        ours = [layer for layer in unwrap(env) if isinstance(layer, RateWrapper)]
        self._filled: set[str] = set()
        if ours and not isinstance(env.unwrapped, TaskEnv):
            # `InputRate` reads the state only if it has a specification to judge it by.
            judges = any(layer.judges for layer in ours)
            self._filled = {"is_success"} if judges else {"is_success", "cost"}

    def step(self, action: Action) -> Transition:
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = dict(info)
        if "cost" in info:
            cost = info["cost"]
            info["cost"] = float(is_costly(cost) or (isinstance(cost, float) and cost != cost))
            info["own_cost"] = cost if isinstance(cost, float) else _total(cost)
        for key in REPORTS:
            if key in info and (key not in self._filled or info[key]):
                self.reported.add(key)
        if "cost" not in self.reported:
            info.pop("cost", None)
        return observation, reward, terminated, truncated, info


def _total(cost: object) -> float:
    """Of all the numbers in it."""
    parts = map(np.asarray, jax.tree.leaves(cost))
    return float(sum(part.sum() for part in parts if part.dtype.kind in "biuf"))
