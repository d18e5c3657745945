"""Evaluate one agent on one task under one filter."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np
from PIL import Image

from ubf_gym.agents import manifest
from ubf_gym.agents.outside import is_outside
from ubf_gym.agents.policies import agent_name, find_agent
from ubf_gym.agents.scripted import SCRIPTED, AgentMaker
from ubf_gym.benchmarks.evaluation import metrics
from ubf_gym.benchmarks.evaluation.episodes import run_episodes
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.envs.tasks import TASKS
from ubf_gym.filters.result import SafetyWarning
from ubf_gym.wrappers import factory
from ubf_gym.wrappers.naming import task_name
from ubf_gym.wrappers.options import check_env_options

KEPT_PATHS = 8
FRAME_SECONDS = 0.04


@dataclass(frozen=True)
class Setup:
    task: str
    filter: str
    options: dict[str, Any]
    env_kwargs: dict[str, Any]
    make_agent: AgentMaker

    @classmethod
    def of(
        cls,
        agent: str,
        task: str | None,
        filter: str | None,
        env_kwargs: dict[str, Any],
        statistics: str | None = None,
    ) -> Self:
        """What is not given comes from the agent's training run, if it is one."""
        check_env_options(env_kwargs)
        agent, filter = agent_name(agent), filter and factory.filter_name(filter)
        make_agent = find_agent(agent, statistics)
        options: dict[str, Any] = {}
        if agent not in SCRIPTED and Path(agent).is_dir():
            config = manifest.read(Path(agent))["config"]
            if not is_outside(config["task"]):  # whose arguments mean nothing to a task
                task, env_kwargs = task or config["task"], config["env_kwargs"] | env_kwargs
                if filter in (None, config["filter"]):
                    filter, options = config["filter"], config["filter_options"]
        if task is None:
            raise ValueError(f"{agent} does not know its task: pass --task.")
        return cls(task_name(task), filter or "ubf", options, env_kwargs, make_agent)

    def evaluate(self, count: int, seed: int) -> Row:
        """A row like a benchmark's."""
        episodes = run_episodes(
            self.task, self.filter, self.options, self.make_agent, count, seed, **self.env_kwargs
        )
        return {
            "task": self.task,
            "filter": self.filter,
            "metrics": metrics.summarise([metrics.measure(episodes, TASKS[self.task]())]),
            "paths": [episodes.path(i) for i in range(min(KEPT_PATHS, count))],
            "timing": {"seconds_per_step": episodes.seconds_per_step},
        }

    def save_gif(self, path: Path, seed: int) -> None:
        """The first episode of `evaluate`'s starts, in real time."""
        single = factory.make_env(
            self.task, self.filter, self.options, render_mode="rgb_array", **self.env_kwargs
        )
        env, dt = gym.vector.SyncVectorEnv([lambda: single]), TASKS[self.task].dt
        stride = max(round(FRAME_SECONDS / dt), 1)
        observation, _ = env.reset(seed=seed)
        agent, memory = self.make_agent(env, seed), None
        frames, step, done = [single.render()], 0, False
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)  # `evaluate` counts them
            while not done:
                action, memory = agent.predict(
                    observation, memory, np.array([step == 0]), deterministic=True
                )
                observation, _, terminated, truncated, _ = env.step(action)
                step, done = step + 1, bool(terminated[0] or truncated[0])
                if done or step % stride == 0:
                    frames.append(single.render())
        env.close()
        first, *rest = (Image.fromarray(np.asarray(frame)) for frame in frames)
        durations = [round(1000 * dt * stride)] * len(rest) + [1200]
        path.parent.mkdir(parents=True, exist_ok=True)
        first.save(
            path, save_all=True, append_images=rest, duration=durations, loop=0, optimize=True
        )
