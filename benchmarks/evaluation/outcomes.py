"""Evaluate one agent in one environment: by a task's own constraints, or by what `info` reports."""

from contextlib import closing
from itertools import islice
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv

from ubf_gym.agents.agent import AgentMaker
from ubf_gym.agents.environments import BuiltIn, Environment
from ubf_gym.agents.outside import Outside, Watched
from ubf_gym.benchmarks.evaluation import metrics, tables
from ubf_gym.benchmarks.evaluation.episodes import RECORDED, Columns, play, recorded, run_episodes
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.envs.tasks import TASKS
from ubf_gym.systems.twins.layers import unwrap

EVALUATION_SEED = 500_000
KEPT_PATHS = 8
MOST_STEPS = 10_000
"""Where no `TimeLimit` ends an episode, it is cut here: under a shield it may never end."""


class Outcome(NamedTuple):
    episodes: list[Columns]
    """In an outside environment, "own_cost" holds each step's cost as it was given."""
    row: Row
    """What is `measured` and, on a task, the first `paths` and the `timing`."""
    title: str
    shown: dict[str, str]
    """The figures that `eval` prints."""
    is_judged: bool = True
    twin_steps: int | None = None
    """Those that a shield took in all."""


def evaluate(
    environment: Environment, make_agent: AgentMaker, count: int, seed: int = EVALUATION_SEED
) -> Outcome:
    """Episode i starts from `reset(seed=seed + i)`."""
    if isinstance(environment, BuiltIn):
        return _side_by_side(environment, make_agent, count, seed)
    return _one_by_one(environment, make_agent, count, seed)


def _side_by_side(given: BuiltIn, make_agent: AgentMaker, count: int, seed: int) -> Outcome:
    played = run_episodes(
        given.name, given.filter, given.filter_options, make_agent, count, seed, **given.env_kwargs
    )
    task, episodes = TASKS[given.name](), played.each()
    states = (np.vstack([steps["before"][0], steps["state"]]) for steps in episodes[:KEPT_PATHS])
    row: Row = {
        "measured": metrics.measure(played, task),
        "paths": [path[:, : task.dims].round(3).tolist() for path in states],
        "timing": {"seconds_per_step": played.seconds_per_step},
    }
    summary = row | {"metrics": metrics.summarise([row["measured"]])}
    shown = {name: text for name, show in tables.COLUMNS.items() if (text := show(summary)) != "–"}
    return Outcome(episodes, row, f"{task.name}, filter {given.filter}", shown)


def _one_by_one(given: Outside, make_agent: AgentMaker, count: int, seed: int) -> Outcome:
    one = Watched(given.make())
    most = None if any(isinstance(x, gym.wrappers.TimeLimit) for x in unwrap(one)) else MOST_STEPS
    with closing(SyncVectorEnv([lambda: one])) as env:
        agent = make_agent(env, seed)
        starts = (env.reset(seed=seed + i)[0] for i in range(count))
        episodes = [recorded(islice(play(env, agent, s), most), RECORDED) for s in starts]
        guarantee, twin_steps = (  # only now, since a step may weaken the guarantee
            one.get_wrapper_attr(name) if one.has_wrapper_attr(name) else None
            for name in ("guarantee", "twin_steps")
        )
    measured = metrics.by_metric([metrics.measure_one(steps, steps["cost"]) for steps in episodes])
    summary, is_judged = metrics.summarise([measured]), "cost" in one.reported

    def per_step(metric: str) -> float:
        return float(np.average(measured[metric], weights=measured["steps"]))

    shown = {
        "Return": tables.spread(summary["return"]),
        "Episode length": tables.spread(metrics.mean_interval(measured["steps"])),
        "Violating steps": f"{summary['violating_steps']:,}" if is_judged else "not judged",
        "Violating episodes": tables.percent(summary["violated"]) if is_judged else "not judged",
    }
    if is_judged:
        costs = [steps["own_cost"].sum() for steps in episodes]
        shown["Cost per episode"] = tables.spread(metrics.mean_interval(costs))
    if "filter_status" in one.reported:
        shown["Uncertified steps"] = f"{summary['failures']:,}"
        shown["Steps changed"] = f"{per_step('intervention_rate'):.1%}"
        shown["Mean correction"] = tables.number(per_step("correction"))
    if twin_steps is not None:
        shown["Twin steps per step"] = f"{twin_steps / summary['steps']:.1f}"
    if "is_success" in one.reported:
        shown["Success"] = tables.success(summary["success"])
    else:
        del measured["success"]
    if cut := sum(not steps["ended"].any() for steps in episodes):
        shown[f"Episodes cut at {MOST_STEPS:,} steps"] = str(cut)
    shown["Guarantee"] = guarantee or "none (no filter)"
    return Outcome(episodes, {"measured": measured}, given.name, shown, is_judged, twin_steps)
