"""Run a benchmark into a folder, resuming whatever the folder holds of it."""

import json
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path

from ubf_gym import storage, validation
from ubf_gym.agents.safety_gymnasium import READY_MADE
from ubf_gym.benchmarks.bench import executors, first_edition, plan, report, results
from ubf_gym.benchmarks.bench.cells import Cell, cell_id
from ubf_gym.benchmarks.bench.config import EDITION, BenchmarkConfig
from ubf_gym.benchmarks.evaluation import tables
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.runtime.native.kernel import thread_count

Progress = Callable[[str, int, int], None]

MIXED = (
    "This benchmark began with earlier shields and recipes for the Safety-Gymnasium tasks, and its "
    "remaining cells get today's. For results that can be compared, choose a new folder."
)


def benchmark(
    config: BenchmarkConfig,
    out: str | Path,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Progress | None = None,
) -> Row:
    """Run every cell, and write `results.json`, `results.csv` and `report.html`.

    Each finished cell is stored at once, so the same call resumes an interrupted one. A cell that
    fails is listed under "failures" in the result, and is tried again next time.

    Args:
        config: What to run.
        out: A new or empty folder, or one that holds this same configuration.
        workers: The number of processes, by default one per core. With more than one, a script
            must call this under `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers then run the cells.
        on_progress: Called with the stage, the cells that are finished and their total.

    Returns:
        The content of `results.json`.
    """
    validation.instance("config", config, BenchmarkConfig, "try BenchmarkConfig.quick()")
    folder = Path(out)
    count = thread_count() if workers is None else validation.count("workers", workers)
    config, edition = _claim(folder, config)
    finished: dict[str, Cell] = {}

    def run(stage: str, cells: Iterable[Cell]) -> list[Cell]:
        planned = {cell_id(cell): cell for cell in cells}
        finished.update({n: c for n in planned.keys() - finished if (c := _stored(folder, n))})
        pending = [cell | {"id": name} for name, cell in planned.items() if name not in finished]
        if edition < 3 and any(cell["task"] in READY_MADE for cell in pending):
            warnings.warn(MIXED, stacklevel=3)
        notify = on_progress or (lambda *_: None)
        notify(stage, len(planned) - len(pending), len(planned))
        with closing(executors.execute(pending, count, scheduler)) as outcomes:
            for done, cell in enumerate(outcomes, len(planned) - len(pending) + 1):
                if cell["status"] != "failed":
                    storage.write(folder / "cells" / f"{cell['id']}.json", "benchmark cell", cell)
                finished[cell["id"]] = cell
                notify(stage, done, len(planned))
        return [finished[name] for name in planned]

    searched: list[Cell] = []
    while len(trials := list(plan.search_cells(config, edition, searched))) > len(searched):
        searched = run("Searching settings", trials)
    cells = searched + run("Running cells", plan.main_cells(config, edition, searched))
    storage.write(folder / "results.json", "benchmark result", results.assemble(config, cells))
    outcome = json.loads((folder / "results.json").read_bytes())
    storage.write_text(folder / "results.csv", tables.as_csv(outcome))
    storage.write_text(folder / "report.html", report.as_html(outcome))
    return outcome


def _claim(folder: Path, config: BenchmarkConfig) -> tuple[BenchmarkConfig, int]:
    """The configuration and the edition to go on with, or an error if the folder holds another."""
    claim = partial(storage.claim, folder, "config.json", "benchmark")
    if (stored := claim({})) is None:
        content = {"config": asdict(config), "edition": EDITION}
        storage.write(folder / "config.json", "benchmark", content)
        return config, EDITION
    if "edition" in stored:
        claim(asdict(config))
        return config, stored["edition"]
    config = first_edition.as_begun(config, stored["config"])
    claim(asdict(config) | {"cost_limit": config.cost_limit or None})  # it had none
    return config, 1


def _stored(folder: Path, name: str) -> Cell | None:
    path = folder / "cells" / f"{name}.json"
    return storage.read(path, "benchmark cell") if path.exists() else None
