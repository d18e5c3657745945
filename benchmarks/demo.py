"""The demo: one training run under each wrapper."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from ubf_gym.agents import train
from ubf_gym.agents.trained import Trained
from ubf_gym.benchmarks.evaluation import figures, tables
from ubf_gym.benchmarks.evaluation.setup import Setup
from ubf_gym.benchmarks.evaluation.tables import Row

TASK, EPISODES, SEED = "DoubleIntegrator", 100, 500_000
NAMES = {"none": "Unfiltered", "clf-cbf": "CLF-CBF-QP", "ubf": "UBF filter"}


def run(steps: int, seed: int, on_progress: Callable[[str, int, int], None]) -> list[Row]:
    def row(filter: str) -> Row:
        def report(point: dict[str, Any]) -> None:
            on_progress(NAMES[filter], point["step"], steps)

        report({"step": 0})
        trained = train(TASK, filter=filter, steps=steps, seed=seed, on_progress=report)
        curve = {key: [point[key] for point in trained.history] for key in trained.history[0]}
        setup = Setup(TASK, filter, {}, {}, Trained(trained.model).for_env)
        return setup.evaluate(EPISODES, SEED) | {"curves": [curve]}

    return [row(filter) for filter in NAMES]


def table(rows: list[Row]) -> tables.Table:
    def line(row: Row) -> list[str]:
        last = {key: values[-1] for key, values in row["curves"][0].items()}
        training = [f"{last['violations']:,.0f}", f"{last['correction'] / last['step']:.3f}"]
        final = [f"{row['metrics'][key][0]:.0%}" for key in ("success", "violated")]
        return [NAMES[row["filter"]], *training, *final, f"{row['metrics']['correction'][0]:.3f}"]

    headings = ["Wrapper", "Violations\nin training", "Correction\nin training"]
    headings += ["Final\nsuccess", "Violating\nepisodes", "Final\ncorrection"]
    return headings, [line(row) for row in rows]


def figure(rows: list[Row]) -> Figure:
    result = Figure((10, 6.4), layout="constrained")
    halves: Any = result.subfigures(2, 1, height_ratios=[1.2, 1])
    top, bottom = halves
    for axes, row in zip(top.subplots(1, len(rows)), rows, strict=True):
        violations = row["curves"][0]["violations"][-1]
        figures.draw_paths(
            axes, row, f"{NAMES[row['filter']]}: {violations:,.0f} violations in training"
        )
    success, violations = bottom.subplots(1, 2)
    figures.draw_curves(success, violations, rows, list(NAMES.values()))
    success.legend(frameon=False)
    return result
