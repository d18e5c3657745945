"""Which cells a configuration asks for."""

from collections.abc import Iterator, Sequence
from hashlib import sha256
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

from ubf_gym.agents import manifest, normalization
from ubf_gym.agents.scripted import SCRIPTED
from ubf_gym.benchmarks.bench import search
from ubf_gym.benchmarks.bench.cells import EVALUATION_SEED, Cell
from ubf_gym.benchmarks.bench.config import TRAINED, BenchmarkConfig
from ubf_gym.wrappers.factory import FILTERS

PENALTY_TASKS = ("SingleIntegrator", "DoubleIntegrator")
CLF_WEIGHTS = (0.01, 10.0)


def search_cells(config: BenchmarkConfig) -> Iterator[Cell]:
    for task, filter in product(config.tasks, config.filters):
        cell: Cell = {"kind": "search", "task": task, "filter": filter}
        cell |= {"episodes": config.search_episodes, "seed": search.SEED}
        if filter == "penalty":  # it only changes the reward, so each trial is a training run
            if TRAINED not in config.agents:
                continue
            cell |= _training(config, task)
        for options in search.candidates(filter, config.search_budget):
            yield cell | {"options": options}


def chosen(searched: Sequence[Cell], task: str, filter: str) -> dict[str, Any]:
    """The best setting that the search found, or else the defaults."""
    trials = [
        c for c in searched if (c["task"], c["filter"], c["status"]) == (task, filter, "done")
    ]
    return min(trials, key=search.rank)["options"] if trials else {}


def main_cells(config: BenchmarkConfig, searched: Sequence[Cell]) -> Iterator[Cell]:
    for task, filter in product(config.tasks, config.filters):
        options = chosen(searched, task, filter)
        cell = {"task": task, "filter": filter, "options": options} | _digest("filter", filter)
        for agent in config.agents:
            if agent == TRAINED:
                yield from _trained_cells(config, cell)
            elif filter != "penalty" or "none" not in config.filters:  # or it would repeat "none"
                evaluation = {"kind": "agent", "agent": agent, "episodes": config.episodes}
                yield cell | evaluation | _digest("agent", agent)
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
    training: Cell = {"kind": "trained", "agent": TRAINED, "episodes": config.trained_episodes}
    training |= _training(config, task)
    for options, seed in product(variants, range(config.seeds_for(task))):
        yield cell | training | {"options": options, "seed": seed}


def _training(config: BenchmarkConfig, task: str) -> Cell:
    return {"algorithm": config.algorithm, "steps": config.steps_for(task)}


def _digest(role: str, name: str) -> Cell:
    """The content of a user's model or module, so that its cells run again once it has changed."""
    if name in SCRIPTED or name in FILTERS:
        return {}
    path = Path(name)
    if not path.exists():
        path = Path(getattr(import_module(name.partition(":")[0]), "__file__", None) or name)
    path = path / manifest.NAME if path.is_dir() else path
    if not path.is_file():
        return {}
    statistics = normalization.beside(path) if is_zipfile(path) else None
    content = path.read_bytes() + (statistics.read_bytes() if statistics else b"")
    return {f"{role}_digest": sha256(content).hexdigest()}
