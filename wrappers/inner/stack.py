"""What lies between a wrapper and the environment that it guards."""

import numbers
import re
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from ubf_gym.envs.env import TaskEnv
from ubf_gym.envs.tasks import Task
from ubf_gym.envs.vector import TaskVectorEnv
from ubf_gym.systems.twins.layers import unwrap

AnyEnv = gym.Env | VectorEnv
PLAIN = ("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "RecordEpisodeStatistics", "Autoreset")
"""Gymnasium's wrappers that hand each step on as it is."""
CLOCKS = ("t", "time", "clock", "sim_time", "current_time", "_t", "_time")
"""The attributes in which environments commonly keep their time."""


def read_attribute(name: str, env: AnyEnv) -> np.ndarray:
    """An array that a built-in task holds, from one, from a native batch, or from each of many."""
    base: Any = env.unwrapped
    return getattr(base, name) if hasattr(base, name) else np.array(base.get_attr(name))


class Stack:
    """An environment or a vector environment, with the wrappers round it and round its copies."""

    def __init__(self, env: AnyEnv) -> None:
        self.env, self.layers = env, unwrap(env)
        self.base = base = self.layers[-1]
        self.rows = env.num_envs if isinstance(env, VectorEnv) else None
        prefix = "" if self.rows is None else "single_"
        self.action_space = getattr(env, f"{prefix}action_space")
        self.observation_space = getattr(env, f"{prefix}observation_space")
        self.has_copies = isinstance(base, SyncVectorEnv | AsyncVectorEnv)
        wrappers = self.layers[:-1]
        if isinstance(base, SyncVectorEnv):
            wrappers += [layer for copy in base.envs for layer in unwrap(copy)[:-1]]
        remote = _remote_wrappers(base) if isinstance(base, AsyncVectorEnv) else []
        names = [type(wrapper).__name__ for wrapper in wrappers] + remote
        self._kinds = {kind.__name__ for w in wrappers for kind in type(w).__mro__} | set(remote)
        self.suspects = ", ".join(name for name in dict.fromkeys(names) if name not in PLAIN)
        """The names of the wrappers that may alter a step. Empty if there is none."""
        self.task = self._task()

    def _task(self) -> Task | None:
        if isinstance(self.base, TaskEnv | TaskVectorEnv):
            return self.base.task
        if self.has_copies and all(self.base.call("has_wrapper_attr", "final_gauges")):
            return self.base.get_attr("task")[0]
        return None

    def refuse_sticky_actions(self) -> None:
        if "StickyAction" in self._kinds:
            raise ValueError(
                "StickyAction inside the filter replaces certified inputs with old ones. Apply it "
                "outside the filter."
            )

    def refuse_altered_observations(self) -> None:
        for name in ("NormalizeObservation", "DelayObservation"):
            if name in self._kinds:
                raise ValueError(
                    f"Under {name} the observation is not the state. Apply it outside the filter, "
                    "or pass state=lambda env, observation: ... to say where the state is."
                )

    def autoreset(self) -> gym.wrappers.Autoreset | None:
        """Gymnasium's wrapper that turns the step after an episode's end into a reset."""
        return next((w for w in self.layers if isinstance(w, gym.wrappers.Autoreset)), None)

    def autoreset_mode(self) -> AutoresetMode | None:
        """How a vector environment restarts its copies, if it says so."""
        for wrapper in self.layers[:-1]:
            mode = wrapper.metadata.get("autoreset_mode")
            if mode not in (None, wrapper.env.metadata.get("autoreset_mode")):
                return AutoresetMode(mode)
        # The attribute comes first, since `metadata` can be shared by a whole class.
        mode = getattr(self.base, "autoreset_mode", self.base.metadata.get("autoreset_mode"))
        return None if mode is None else AutoresetMode(mode)

    def own_clock(self, just_reset: Any) -> str | None:
        """The name of an attribute that looks like a clock, and that a reset did not set to 0."""
        for name in CLOCKS:
            values = self._values(name)
            if self.rows is not None and len(values) == self.rows:
                values = [values[row] for row in just_reset]
            if any(isinstance(v, numbers.Real) and v is not True and v != 0 for v in values):
                return name
        return None

    def _values(self, name: str) -> list[object]:
        """An attribute of each copy of the environment."""
        if self.has_copies:
            known = all(self.base.call("has_wrapper_attr", name))
            return list(self.base.call("get_wrapper_attr", name)) if known else []
        value = getattr(self.base, name, None)
        is_clock = isinstance(value, np.ndarray) and value.size == (self.rows or 1)
        return np.ravel(value).tolist() if is_clock else [value]  # type: ignore[arg-type]


def _remote_wrappers(env: AsyncVectorEnv) -> list[str]:
    """Copies in other processes show their wrappers only in print: <TimeLimit<Cart<Cart-v0>>>."""
    printed = [re.sub(r"<\w+<[^<> ]+>>", "", text) for text in env.call("__str__")]
    return [name for text in printed for name in re.findall(r"<(\w+)(?![\w ])", text)]
