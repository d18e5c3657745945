"""Long episodes under hostile agents, with every step judged by `judge`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.agents.environments import BuiltIn
from ubf_gym.agents.policies import find_agent
from ubf_gym.agents.recipes import Options
from ubf_gym.benchmarks.evaluation.episodes import Columns, play_task
from ubf_gym.benchmarks.evaluation.tables import Table
from ubf_gym.benchmarks.stress import judge
from ubf_gym.benchmarks.stress.equations import STEP
from ubf_gym.wrappers.naming import task_name

AGENTS = ("random", "held", "adversarial")
BATCH = 2000
"""How many episodes run side by side."""


class Outcome(NamedTuple):
    task: str
    agent: str
    violating_episodes: int
    uncertified_steps: int
    backup_rate: float
    intervention_rate: float
    correction: float
    success: float
    steps: int


def run(
    task: str,
    agent: str,
    filter: str,
    options: Options,
    env_kwargs: Options,
    *,
    episodes: int,
    steps: int,
    seed: int,
    on_progress: Callable[[int], None] = lambda steps: None,
) -> Outcome:
    """Only sums are kept, so memory grows neither with the episodes nor with their length."""
    endless = {"terminate_on_goal": False, "terminate_on_violation": False}
    given = BuiltIn(task := task_name(task)).changed(filter, options, env_kwargs)
    given = given.changed(None, {}, endless | {"max_episode_steps": steps})
    make_agent = find_agent(agent)
    violating = arrived = done = 0
    sums, mass = np.zeros(4), env_kwargs.get("mass", 1.0)
    for first in range(0, episodes, BATCH):
        count = min(BATCH, episodes - first)
        violated = np.zeros(count, bool)
        for index, step in enumerate(play_task(given, make_agent, count, seed + first)):
            violated |= _violates(task, step, index * STEP[task], mass)
            status, done = step["filter_status"], done + count
            kinds = status == "uncertified", status == "backup", status != "passed"
            sums += np.sum([*kinds, step["correction"]], axis=1)
            on_progress(done)
        violating += int(violated.sum())
        arrived += int(step["is_success"].sum())
    backup, changed, correction = (sums[1:] / done).tolist()
    success = arrived / episodes
    return Outcome(task, agent, violating, int(sums[0]), backup, changed, correction, success, done)


def _violates(task: str, step: Columns, t: float, mass: float) -> np.ndarray:
    """In the judge's opinion, under the wind that really blew, or in the task's own."""
    with np.errstate(all="ignore"):  # a crashed quadrotor may overflow; that counts as a violation
        _, safe = judge.step(
            task, step["before"], step["input"], t, step["params"], step["wind"], mass
        )
    return ~(safe & (step["state_margin"] >= 0) & (step["input_margin"] >= 0))


def verdict(outcomes: Sequence[Outcome]) -> str:
    return (
        f"{sum(o.violating_episodes for o in outcomes):,} violating episodes and "
        f"{sum(o.uncertified_steps for o in outcomes):,} uncertified steps "
        f"in {sum(o.steps for o in outcomes):,} steps"
    )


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
