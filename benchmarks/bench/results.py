"""From finished cells to the content of `results.json`."""

import os
import platform
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ubf_gym import storage
from ubf_gym.benchmarks.bench import plan
from ubf_gym.benchmarks.bench.cells import Cell
from ubf_gym.benchmarks.bench.config import BenchmarkConfig
from ubf_gym.benchmarks.evaluation import metrics
from ubf_gym.benchmarks.evaluation.tables import Row


def hardware() -> str:
    return f"{os.cpu_count()} cores, {platform.machine()}, {platform.system()}"


def assemble(config: BenchmarkConfig, cells: Sequence[Cell]) -> Row:
    groups = defaultdict(list)
    for cell in cells:
        if "agent" in cell:
            penalty = cell["options"].get("penalty")
            groups[cell["task"], cell["agent"], cell["filter"], penalty].append(cell)
    order = sorted(
        groups, key=lambda key: (config.tasks.index(key[0]), config.agents.index(key[1]))
    )
    searched = [cell for cell in cells if cell["kind"] == "search"]

    def trials(kind: str) -> list[Cell]:
        keys = ("task", "filter", "options", "violated", "success", "correction")
        done = [cell for cell in cells if (cell["kind"], cell["status"]) == (kind, "done")]
        return [
            {k: c[k] for k in (*keys, "safe_success", "time", "return") if k in c} for c in done
        ]

    return {
        "config": asdict(config),
        "versions": storage.versions(),
        "hardware": hardware(),
        "rows": [_row(groups[key]) for key in order],
        "search": [
            t | {"chosen": t["options"] == plan.chosen(searched, t["task"], t["filter"])}
            for t in trials("search")
        ],
        "slack": trials("slack"),
        "failures": [cell for cell in cells if cell["status"] == "failed"],
    }


def _row(cells: Sequence[Cell]) -> Row:
    """One line of the tables: a task, an agent and a filter, over all seeds."""
    row = {key: cells[0][key] for key in ("task", "agent", "filter", "options")}
    if not (done := [cell for cell in cells if cell["status"] == "done"]):
        return row | {"status": cells[0]["status"], "reason": cells[0]["reason"]}
    row |= {"status": "done", "metrics": metrics.summarise([cell["measured"] for cell in done])}
    if "paths" in done[0]:
        seconds = [cell["timing"]["seconds_per_step"] for cell in done]
        row |= {"paths": done[0]["paths"], "timing": {"seconds_per_step": float(np.mean(seconds))}}
    if "unfiltered" in done[0]:
        row["unfiltered"] = metrics.summarise([cell["unfiltered"] for cell in done])
    if "history" in done[0]:
        row["training_violations"] = metrics.mean_interval(
            [c["history"][-1]["violations"] for c in done]
        )
        keys = ("step", "success" if "paths" in row else "return", "violations")
        row["curves"] = [
            {key: [point[key] for point in c["history"]] for key in keys} for c in done
        ]
    return row
