"""Evaluate one agent in an outside environment, from what its `info` reports."""

import inspect
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np
from PIL import Image

from ubf_gym.agents import manifest, outside
from ubf_gym.agents.outside_policies import Policy, PolicyMaker, find_policy
from ubf_gym.agents.policies import agent_name
from ubf_gym.agents.scripted import SCRIPTED
from ubf_gym.benchmarks.evaluation import metrics, tables
from ubf_gym.filters.result import STATUSES
from ubf_gym.systems.twins.layers import unwrap

MOST_STEPS = 10_000
"""Where no `TimeLimit` ends an episode, it is cut here: under a shield it may never end."""
MOST_FRAMES = 500


def environment_of(agent: str, task: str | None) -> str | None:
    """The outside environment that `task`, or else the agent's run, names. None for a task."""
    name = task or _config(agent).get("task")
    return outside.environment_name(name) if name and outside.is_outside(name) else None


def _config(agent: str) -> dict[str, Any]:
    agent = agent_name(agent)
    is_run = agent not in SCRIPTED and Path(agent).is_dir()
    return manifest.read(Path(agent))["config"] if is_run else {}


@dataclass(frozen=True)
class Outcome:
    episodes: list[dict[str, float]]
    """The sums over each."""
    reported: set[str]
    """As in `Watched`."""
    guarantee: str
    twin_steps: int | None = None
    """Those that a shield took in all."""

    def lines(self) -> list[list[str]]:
        """A name and a value for each figure that the environment gives."""
        count, steps = len(self.episodes), sum(self._each("steps"))

        def mean(key: str) -> str:
            return tables.spread(metrics.mean_interval(self._each(key)))

        def rate(key: str) -> list[float | None]:
            return metrics.rate_interval(int(np.count_nonzero(self._each(key))), count)

        judged = "cost" in self.reported
        shown = {
            "Return": mean("return"),
            "Episode length": mean("steps"),
            "Violating steps": f"{sum(self._each('cost')):,.0f}" if judged else "not judged",
            "Violating episodes": tables.percent(rate("cost")) if judged else "not judged",
        }
        if "filter_status" in self.reported:
            shown["Uncertified steps"] = f"{sum(self._each('uncertified')):,.0f}"
            shown["Steps changed"] = f"{sum(self._each('changed')) / steps:.1%}"
            shown["Mean correction"] = tables.number(sum(self._each("correction")) / steps)
        if self.twin_steps is not None:
            shown["Twin steps per step"] = f"{self.twin_steps / steps:.1f}"
        if "is_success" in self.reported:
            shown["Success"] = tables.success(rate("is_success"))
        if cut := sum(self._each("cut")):
            shown[f"Episodes cut at {MOST_STEPS:,} steps"] = f"{cut:.0f}"
        return [[name, value] for name, value in (shown | {"Guarantee": self.guarantee}).items()]

    def measured(self) -> metrics.Measured:
        """Those of a task's metrics that the environment gives."""
        if "cost" not in self.reported:
            raise ValueError(outside.UNJUDGED)
        steps, costs = (np.array(self._each(key), int) for key in ("steps", "cost"))
        columns = {"steps": steps, "violating_steps": costs, "violated": np.sign(costs)}
        columns |= {
            "return": np.array(self._each("return")),
            "intervention_rate": self._each("changed") / steps,
            "correction": self._each("correction") / steps,
            "failures": np.array(self._each("uncertified"), int),
        }
        if "is_success" in self.reported:
            columns["success"] = np.sign(self._each("is_success")).astype(int)
        return {name: column.tolist() for name, column in columns.items()}

    def _each(self, key: str) -> list[float]:
        return [episode[key] for episode in self.episodes]


@dataclass(frozen=True)
class OutsideSetup:
    name: str
    filter: str | None
    arguments: dict[str, Any]
    make_policy: PolicyMaker

    @classmethod
    def of(
        cls,
        agent: str,
        name: str,
        filter: str | None,
        arguments: dict[str, Any],
        statistics: str | None = None,
    ) -> Self:
        """A run's own filter and arguments apply to its own function only."""
        if (config := _config(agent)).get("task") == name:
            filter, arguments = filter or config["filter"], config["env_kwargs"] | arguments
        return cls(name, filter, arguments, find_policy(agent, statistics))

    def evaluate(self, count: int, seed: int) -> Outcome:
        """Episode i starts from `reset(seed=seed + i)`."""
        with outside.Watched(outside.make_env(self.name, self.filter, self.arguments)) as env:
            policy = self.make_policy(env, seed)
            episodes = [_episode(env, policy, seed + i) for i in range(count)]
            guarantee = _attribute(env, "guarantee") or "none (no filter)"  # a step may weaken it
            twin_steps = _attribute(env, "twin_steps")
        return Outcome(episodes, env.get_wrapper_attr("reported"), guarantee, twin_steps)

    def save_gif(self, path: Path, seed: int) -> None:
        """The first frames of `evaluate`'s first episode."""
        takes = inspect.signature(outside.function_of(self.name)).parameters.values()
        asks = any(p.name == "render_mode" or p.kind is p.VAR_KEYWORD for p in takes)
        arguments = self.arguments | ({"render_mode": "rgb_array"} if asks else {})
        frames: list[Image.Image] = []
        with outside.Watched(outside.make_env(self.name, self.filter, arguments)) as env:
            if env.render_mode != "rgb_array":
                raise ValueError(
                    f"--gif needs frames: let {self.name} take render_mode and pass it to gym.make."
                )

            def draw() -> bool:
                frames.append(Image.fromarray(np.asarray(env.render())))
                return len(frames) < MOST_FRAMES

            _episode(env, self.make_policy(env, seed), seed, draw)
            duration = max(round(1000 / (env.metadata.get("render_fps") or 25)), 20)
        path.parent.mkdir(parents=True, exist_ok=True)
        frames[0].save(path, save_all=True, append_images=frames[1:], duration=duration, loop=0)


def _attribute(env: gym.Env, name: str) -> Any:
    return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None


def _episode(
    env: gym.Env, policy: Policy, seed: int, goes_on: Callable[[], bool] = lambda: True
) -> dict[str, float]:
    limited = any(isinstance(layer, gym.wrappers.TimeLimit) for layer in unwrap(env))
    sums: Any = Counter()
    (observation, _), done = env.reset(seed=seed), False
    while goes_on() and not done:
        action = policy(observation, not sums["steps"])
        observation, reward, terminated, truncated, info = env.step(action)
        status = info.get("filter_status", "passed")
        status = status if isinstance(status, str) else STATUSES[status]
        sums.update({key: float(info.get(key, 0)) for key in ("cost", "correction", "is_success")})
        sums.update(steps=1, changed=int(status != "passed"))
        sums.update({"uncertified": int(status == "uncertified"), "return": float(reward)})
        sums["cut"] = not (limited or terminated or truncated) and sums["steps"] >= MOST_STEPS
        done = terminated or truncated or sums["cut"]
    return sums
