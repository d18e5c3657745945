"""Run an agent for a batch of episodes and record every step."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from ubf_gym.agents.scripted import AgentMaker
from ubf_gym.filters.result import SafetyWarning
from ubf_gym.wrappers.factory import FILTERS, filter_name, make_vector_env
from ubf_gym.wrappers.inner.stack import read_attribute
from ubf_gym.wrappers.single import InputRate

_RECORDED = {
    "state_margin": 0.0,
    "input_margin": 0.0,
    "is_success": False,
    "correction": 0.0,
    "slack": 0.0,
    "filter_status": "passed",
    "stability_relaxed": False,
}
"""The entries of `info` to keep, and what stands in where a user's filter reports none."""


@dataclass
class Episodes:
    """In `steps` each array is indexed by step and then episode. Only `lengths` steps count."""

    steps: dict[str, np.ndarray]
    lengths: np.ndarray
    starts: np.ndarray
    params: np.ndarray
    seconds_per_step: float

    def path(self, episode: int) -> np.ndarray:
        """The states of one episode, with its start."""
        return np.vstack(
            [self.starts[episode], self.steps["state"][: self.lengths[episode], episode]]
        )


class Step(NamedTuple):
    """One step of a batch of episodes, with one row for each."""

    before: np.ndarray
    params: np.ndarray
    running: np.ndarray
    record: dict[str, np.ndarray]
    seconds: float


def play(
    task: str,
    filter: str,
    options: dict[str, Any],
    make_agent: AgentMaker,
    count: int,
    seed: int,
    **env_kwargs: Any,
) -> Iterator[Step]:
    """Episode i starts as an environment seeded with `seed + i` does, whatever the filter."""
    filter = filter_name(filter)
    if filter in FILTERS:  # returns are the task's own, so that they compare
        options = options | {
            "violation_penalty" if FILTERS[filter].wrapper is InputRate else "penalty": 0.0
        }
    env = make_vector_env(task, filter, options, count, AutoresetMode.NEXT_STEP, **env_kwargs)
    observations, _ = env.reset(seed=seed)
    before, params = read_attribute("state", env), read_attribute("params", env)
    agent = make_agent(env, seed)
    first, running, memory = np.ones(count, bool), np.ones(count, bool), None
    while running.any():
        actions, memory = agent.predict(observations, memory, first, deterministic=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)  # they are counted instead
            start = process_time()
            observations, rewards, terminated, truncated, info = env.step(actions)
            seconds = process_time() - start
        if "state_margin" not in info or "input" not in info:
            raise ValueError(
                f"The filter {filter!r} must pass the task's info on, and add the applied "
                "'input'. Building it on InputRate or UBFSafetyFilter does both."
            )
        record = {
            key: info[key] if key in info else np.full(count, v) for key, v in _RECORDED.items()
        }
        record |= {key: read_attribute(key, env) for key in ("state", "wind")}
        record |= {"action": actions, "reward": rewards, "input": info["input"]}
        yield Step(before, params, running, record, seconds)
        before, first = record["state"], np.zeros(count, bool)
        running = running & ~(terminated | truncated)
    env.close()


def run_episodes(
    task: str,
    filter: str,
    options: dict[str, Any],
    make_agent: AgentMaker,
    count: int,
    seed: int,
    **env_kwargs: Any,
) -> Episodes:
    """All that `play` yields for the same arguments."""
    played = play(task, filter, options, make_agent, count, seed, **env_kwargs)
    before, params, running, records, seconds = zip(*played, strict=True)
    steps = {key: np.array([record[key] for record in records]) for key in records[0]}
    each = float(np.mean(seconds[1:] or seconds)) / count
    return Episodes(steps, np.sum(running, axis=0), before[0], params[0], each)
