"""Which cells a configuration asks for."""

from collections.abc import Iterator, Sequence
from functools import partial
from hashlib import sha256
from importlib import import_module
from itertools import product
from pathlib import Path
from zipfile import is_zipfile

from ubf_gym.agents import lagrangian, manifest, normalization
from ubf_gym.agents.recipes import Options
from ubf_gym.agents.safety_gymnasium import READY_MADE
from ubf_gym.agents.scripted import SCRIPTED
from ubf_gym.benchmarks.bench import first_edition, search
from ubf_gym.benchmarks.bench.config import TRAINED, BenchmarkConfig
from ubf_gym.benchmarks.bench.search import Cell
from ubf_gym.benchmarks.evaluation.outcomes import EVALUATION_SEED
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers.factory import FILTERS

PENALTY_TASKS = ("SingleIntegrator", "DoubleIntegrator")
CLF_WEIGHTS = (0.01, 10.0)


def search_cells(config: BenchmarkConfig, edition: int, searched: Sequence[Cell]) -> Iterator[Cell]:
    """The trials that have run, and those that follow from them."""
    for task, filter in _pairs(config):
        cell = _cell(task, filter) | {"kind": "search", "seed": search.SEED}
        cell["episodes"] = config.search_episodes
        if filter in search.LEARNERS:
            if TRAINED not in config.agents:
                continue
            cell |= _training(config, edition, task, filter)
        elif task not in TASKS:  # an outside environment's own filter is taken as it is
            continue
        if edition == 1:
            settings = first_edition.candidates(filter, config.search_budget)
        else:
            outcome = partial(_trial, _trials(searched, task, filter))
            settings = search.walk(filter, config.search_budget, outcome)
        yield from (cell | {"options": options} for options in settings)


def _trials(searched: Sequence[Cell], task: str, filter: str) -> list[Cell]:
    return [cell for cell in searched if (cell["task"], cell["filter"]) == (task, filter)]


def _trial(trials: Sequence[Cell], options: Options) -> Cell | None:
    return next((trial for trial in trials if trial["options"] == options), None)


def chosen(searched: Sequence[Cell], task: str, filter: str) -> Options:
    """The best setting that the search found, or else the defaults, which are its first trial."""
    trials = _trials(searched, task, filter)
    return min(trials, key=search.rank)["options"] if trials else {}


def main_cells(config: BenchmarkConfig, edition: int, searched: Sequence[Cell]) -> Iterator[Cell]:
    for task, filter in _pairs(config):
        options = chosen(searched, task, filter)
        cell = _cell(task, filter) | {"options": options} | _digest("filter", filter)
        repeats_none = filter != "none" and filter in search.LEARNERS and "none" in config.filters
        for agent in config.agents_for(task):
            if agent == TRAINED:
                yield from _trained_cells(config, cell | _training(config, edition, task, filter))
            elif not repeats_none:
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


def _pairs(config: BenchmarkConfig) -> list[tuple[str, str]]:
    return [(task, filter) for task in config.tasks for filter in config.filters_for(task)]


def _cell(task: str, filter: str) -> Cell:
    return {"task": task, "filter": filter} | _digest("task", task)


def _trained_cells(config: BenchmarkConfig, cell: Cell) -> Iterator[Cell]:
    task, variants = cell["task"], [cell["options"]]
    if cell["filter"] == "ubf" and task in PENALTY_TASKS:
        variants += [cell["options"] | {"penalty": penalty} for penalty in config.penalties]
    training: Cell = {"kind": "trained", "agent": TRAINED, "episodes": config.trained_episodes}
    for options, seed in product(variants, range(config.seeds_for(task))):
        yield cell | training | {"options": options, "seed": seed}


def _training(config: BenchmarkConfig, edition: int, task: str, filter: str) -> Cell:
    cell: Cell = {"algorithm": config.algorithm, "steps": config.steps_for(task)}
    if filter == lagrangian.NAME:
        cell["algorithm"] = "ppo"
    if edition > 1:
        cell |= {"edition": edition, "cost_limit": config.cost_limit}
    return cell


def _digest(role: str, name: str) -> Cell:
    """The content of a user's model or module, so that its cells run again once it has changed."""
    if name in (*SCRIPTED, *FILTERS, *TASKS, *READY_MADE):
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
