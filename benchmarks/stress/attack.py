"""Long episodes under hostile agents, with every step judged by `judge`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ubf_gym.agents.policies import find_agent
from ubf_gym.benchmarks.evaluation.episodes import run_episodes
from ubf_gym.benchmarks.evaluation.tables import Table
from ubf_gym.benchmarks.stress import judge
from ubf_gym.wrappers.naming import task_name
from ubf_gym.wrappers.options import check_env_options

AGENTS = ("random", "held", "adversarial")


class Outcome(NamedTuple):
    task: str
    agent: str
    violating_episodes: int
    uncertified_steps: int
    backup_rate: float
    intervention_rate: float
    correction: float
    success: float


def run(
    task: str,
    agent: str,
    filter: str,
    options: dict[str, Any],
    env_kwargs: dict[str, Any],
    *,
    episodes: int,
    steps: int,
    seed: int,
) -> Outcome:
    check_env_options(env_kwargs)
    task, endless = task_name(task), {"terminate_on_goal": False, "terminate_on_violation": False}
    settings = env_kwargs | endless | {"max_episode_steps": steps}
    recorded = run_episodes(task, filter, options, find_agent(agent), episodes, seed, **settings)
    record, x, violated = recorded.steps, recorded.starts, np.zeros(episodes, bool)
    physics = {key: env_kwargs[key] for key in ("wind", "mass") if key in env_kwargs}
    with np.errstate(all="ignore"):  # a crashed quadrotor may overflow; that counts as a violation
        for index, (u, after) in enumerate(zip(record["input"], record["state"], strict=True)):
            time = index * judge.STEP.get(task, 0.05)
            violated |= ~judge.step(task, x, u, time, recorded.params, **physics)[1]
            x = after
    violated |= (np.minimum(record["state_margin"], record["input_margin"]) < 0).any(axis=0)
    status = record["filter_status"]
    counts = int(violated.sum()), int((status == "uncertified").sum())
    means = status == "backup", status != "passed", record["correction"], record["is_success"][-1]
    return Outcome(task, agent, *counts, *(float(values.mean()) for values in means))


def table(outcomes: Sequence[Outcome]) -> Table:
    headings = ["Task", "Agent", "Violating episodes", "Uncertified steps", "Backup", "Intervened"]
    return [*headings, "Correction", "Success"], [
        [
            *map(str, o[:4]),
            f"{o.backup_rate:.2%}",
            f"{o.intervention_rate:.0%}",
            f"{o.correction:.2f}",
            f"{o.success:.1%}",
        ]
        for o in outcomes
    ]
