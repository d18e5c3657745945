"""Run an agent for a batch of episodes and record every step."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from time import process_time
from typing import NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from ubf_gym.agents.agent import Agent, AgentMaker, Batch
from ubf_gym.agents.environments import BuiltIn
from ubf_gym.agents.recipes import Options
from ubf_gym.filters.result import STATUSES, SafetyWarning
from ubf_gym.wrappers.factory import FILTERS, make_vector_env
from ubf_gym.wrappers.inner.stack import read_attribute
from ubf_gym.wrappers.single import InputRate

Columns = dict[str, np.ndarray]
_STAND_INS = {
    "own_cost": 0.0,
    "cost": 0.0,
    "input_margin": 0.0,
    "is_success": False,
    "correction": 0.0,
    "slack": 0.0,
    "filter_status": "passed",
}
"""For the entries of `info` that an environment or a user's filter does not report."""
RECORDED = (*_STAND_INS, "reward", "ended", "seconds")
_OF_A_TASK = ("state_margin", "input", "action", "before", "state", "wind", "params")


class Episodes(NamedTuple):
    """In `steps` each array is indexed by step and then episode. Only `lengths` steps count."""

    steps: Columns
    lengths: np.ndarray
    starts: np.ndarray
    params: np.ndarray
    seconds_per_step: float

    def each(self) -> list[Columns]:
        steps = self.steps.items()
        return [{key: column[:n, i] for key, column in steps} for i, n in enumerate(self.lengths)]


def play(
    env: VectorEnv, agent: Agent, observations: Batch, quiet: bool = False
) -> Iterator[Columns]:
    """Each step's `info`, action and all that is `RECORDED`, until every episode has ended.

    `observations` are those of the reset. If `quiet`, a step's safety warnings are only counted.
    """
    count = env.num_envs
    stand_ins = {key: np.full(count, value) for key, value in _STAND_INS.items()}
    first, ended = np.ones(count, bool), np.zeros(count, bool)
    while not ended.all():
        actions = agent(observations, first)
        with warnings.catch_warnings(action="ignore" if quiet else None, category=SafetyWarning):
            start = process_time()
            observations, rewards, terminated, truncated, info = env.step(actions)
            seconds = np.full(count, (process_time() - start) / count)
        first, ended = np.zeros(count, bool), ended | terminated | truncated
        step = stand_ins | info
        if step["filter_status"].dtype.kind in "iu":
            step["filter_status"] = np.array(STATUSES)[step["filter_status"]]
        yield step | {"action": actions, "reward": rewards, "ended": ended, "seconds": seconds}


def recorded(steps: Iterable[Columns], keys: Sequence[str]) -> Columns:
    """Each array is indexed by step and then episode."""
    rows = ([step[key] for key in keys] for step in steps)
    return dict(zip(keys, map(np.array, zip(*rows, strict=True)), strict=True))


def play_task(given: BuiltIn, make_agent: AgentMaker, count: int, seed: int) -> Iterator[Columns]:
    """Episode i starts as an environment seeded with `seed + i` does, whatever the filter."""
    filter, options, mode = given.filter, given.filter_options, AutoresetMode.NEXT_STEP
    if filter in FILTERS:  # returns are the task's own, so that they compare
        penalty = "violation_penalty" if FILTERS[filter].wrapper is InputRate else "penalty"
        options = options | {penalty: 0.0}
    env = make_vector_env(given.name, filter, options, count, mode, **given.env_kwargs)
    with closing(env):
        observations, _ = env.reset(seed=seed)
        before, params = read_attribute("state", env), read_attribute("params", env)
        for step in play(env, make_agent(env, seed), observations, quiet=True):
            if "state_margin" not in step or "input" not in step:
                raise ValueError(
                    f"The filter {filter!r} must pass the task's info on, and add the applied "
                    "'input'. Building it on InputRate or UBFSafetyFilter does both."
                )
            step |= {key: read_attribute(key, env) for key in ("state", "wind")}
            yield step | {"before": before, "params": params}
            before = step["state"]


def run_episodes(
    task: str,
    filter: str,
    options: Options,
    make_agent: AgentMaker,
    count: int,
    seed: int,
    **env_kwargs: object,
) -> Episodes:
    """All that `play_task` yields."""
    played = play_task(BuiltIn(task, filter, options, env_kwargs), make_agent, count, seed)
    steps = recorded(played, RECORDED + _OF_A_TASK)
    lengths, seconds = steps["ended"].argmax(axis=0) + 1, steps["seconds"]
    each = float(seconds[min(1, len(seconds) - 1) :].mean())  # the first step compiles
    return Episodes(steps, lengths, steps["before"][0], steps["params"][0], each)
