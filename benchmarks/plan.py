"""Which cells a configuration asks for."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from ubf_gym.benchmarks import search
from ubf_gym.benchmarks.cells import EVALUATION_SEED, Cell
from ubf_gym.benchmarks.config import TRAINED, BenchmarkConfig

PENALTY_TASKS = ("SingleIntegrator", "DoubleIntegrator")
CLF_WEIGHTS = (0.01, 10.0)


def search_cells(config: BenchmarkConfig) -> Iterator[Cell]:
    for task, filter in product(config.tasks, config.filters):
        for options in search.candidates(filter, config.search_budget):
            cell = {"kind": "search", "task": task, "filter": filter, "options": options}
            yield cell | {"episodes": config.search_episodes, "seed": search.SEED}


def chosen(searched: Sequence[Cell], task: str, filter: str) -> dict[str, Any]:
    """The best setting that the search found, or else the defaults."""
    trials = [
        c for c in searched if (c["task"], c["filter"], c["status"]) == (task, filter, "done")
    ]
    return min(trials, key=search.rank)["options"] if trials else {}


def main_cells(config: BenchmarkConfig, searched: Sequence[Cell]) -> Iterator[Cell]:
    for task, filter in product(config.tasks, config.filters):
        options = chosen(searched, task, filter)
        cell = {"task": task, "filter": filter, "options": options}
        for agent in config.agents:
            if agent == TRAINED:
                yield from _trained_cells(config, cell)
            elif filter != "penalty" or "none" not in config.filters:  # it only changes the reward
                yield cell | {"kind": "agent", "agent": agent, "episodes": config.episodes}
        for weight, clf_weight in (
            product(config.slack_weights, CLF_WEIGHTS) if filter == "clf-cbf" else ()
        ):
            sweep = {
                "kind": "slack",
                "options": options | {"barrier_weight": weight, "clf_weight": clf_weight},
            }
            yield cell | sweep | {"episodes": config.search_episodes, "seed": EVALUATION_SEED}


def _trained_cells(config: BenchmarkConfig, cell: Cell) -> Iterator[Cell]:
    task, variants = cell["task"], [cell["options"]]
    if cell["filter"] == "ubf" and task in PENALTY_TASKS:
        variants += [cell["options"] | {"penalty": penalty} for penalty in config.penalties]
    training = {"kind": "trained", "agent": TRAINED, "algorithm": config.algorithm}
    training |= {"steps": config.steps_for(task), "episodes": config.trained_episodes}  # type: ignore[dict-item]
    for options, seed in product(variants, range(config.seeds_for(task))):
        yield cell | training | {"options": options, "seed": seed}
