"""What is measured in an episode, and how episodes are summarised. Safety is the exact one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from ubf_gym.benchmarks.evaluation.episodes import Columns, Episodes
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.envs.tasks import Task

CONFIDENCE = 0.95
Measured = dict[str, list[Any]]
"""For each metric, one value per episode."""
RATES = ("violated", "success")
WORST = ("state_depth", "input_depth")
SUMS = ("steps", "violating_steps", "failures")
_MEANS = ("time_to_goal", "return", "intervention_rate", "backup_rate", "correction", "roughness")
_ORDER = ("steps", "violated", "violating_steps", *WORST, "success", *_MEANS, "slack", "failures")
"""That of a task's columns in `results.csv`."""


def measure(episodes: Episodes, task: Task) -> Measured:
    return by_metric([_measure_on_task(steps, task) for steps in episodes.each()])


def by_metric(episodes: Sequence[Mapping[str, object]]) -> Measured:
    return {metric: [episode[metric] for episode in episodes] for metric in episodes[0]}


def measure_one(steps: Columns, violating: np.ndarray) -> dict[str, float]:
    """What the episode of any environment shows."""
    return {
        "steps": len(violating),
        "violating_steps": int(violating.sum()),
        "violated": int(violating.any()),
        "return": float(steps["reward"].sum()),
        "intervention_rate": float((steps["filter_status"] != "passed").mean()),
        "correction": float(steps["correction"].mean()),
        "failures": int((steps["filter_status"] == "uncertified").sum()),
        "success": int(steps["is_success"].any()),
    }


def _measure_on_task(steps: Columns, task: Task) -> dict[str, float | None]:
    violating = ~((steps["state_margin"] >= 0) & (steps["input_margin"] >= 0))
    arrived, reach = steps["is_success"], task.dt * np.array(task.rate_limit)
    changes = np.diff(steps["input"], axis=0, prepend=[task.rest_input])
    found = measure_one(steps, violating) | {
        "state_depth": max(0.0, -float(steps["state_margin"].min())),
        "input_depth": max(0.0, -float(steps["input_margin"].min())),
        "time_to_goal": float(arrived.argmax() + 1) * task.dt if arrived.any() else None,
        "backup_rate": float((steps["filter_status"] == "backup").mean()),
        "roughness": float(np.linalg.norm(changes / reach, axis=1).mean()),
        "slack": float(steps["slack"].mean()),
    }
    return {metric: found[metric] for metric in _ORDER}


def mean_interval(values: Sequence[float]) -> list[float | None]:
    """The mean and Student's interval around it."""
    if len(values) < 2:
        return [float(values[0]) if values else None, None, None]
    mean, error = float(np.mean(values)), float(np.std(values, ddof=1)) / math.sqrt(len(values))
    half = error * float(stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1))
    return [mean, mean - half, mean + half]


def rate_interval(hits: int, count: int) -> list[float | None]:
    """A rate and its exact binomial interval; at 0 or 1, the one-sided bound."""
    side = "less" if hits == 0 else "greater" if hits == count else "two-sided"
    low, high = stats.binomtest(hits, count, alternative=side).proportion_ci(CONFIDENCE)
    return [hits / count, float(low), float(high)]


def summarise(runs: Sequence[Measured]) -> Row:
    """Totals and worst cases as numbers, everything else as [mean, low, high].

    The episodes of one trained policy are not independent, so with several runs the interval is
    taken over the runs' means. A rate on which all runs agree keeps the binomial bound.
    """
    summary: Row = {"runs": len(runs), "episodes": sum(len(run["steps"]) for run in runs)}
    for metric in max(runs, key=len):
        # Under a filter, an outside environment shows that it has a goal only by a success.
        columns = [run.get(metric, [0] * len(run["steps"])) for run in runs]
        groups = [[value for value in column if value is not None] for column in columns]
        pooled = [value for group in groups for value in group]
        means = [float(np.mean(group)) for group in groups if group]
        if metric in WORST or metric in SUMS:
            summary[metric] = max(pooled) if metric in WORST else sum(pooled)
        elif metric in RATES and len(set(means)) == 1:
            summary[metric] = rate_interval(sum(pooled), len(pooled))
        else:
            interval = mean_interval(means if len(runs) > 1 else pooled)
            summary[metric] = np.clip(interval, 0, 1).tolist() if metric in RATES else interval  # type: ignore[arg-type]
    return summary
