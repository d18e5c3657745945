"""The plots that the report and the demo share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, PercentFormatter

from ubf_gym.benchmarks.evaluation.tables import Row, label
from ubf_gym.envs.rendering import draw_scene
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers.factory import FILTERS

_PALETTE = (
    "#dc2626",
    "#f472b6",
    "#65a30d",
    "#f59e0b",
    "#a16207",
    "#78716c",
    "#9333ea",
    "#14b8a6",
    "#2563eb",
    "#0c2a6b",
)
COLORS = dict(zip(FILTERS, _PALETTE, strict=True))


def color(row: Row) -> str:
    return COLORS.get(row["filter"], "#16a34a")


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def draw_paths(axes: Axes, row: Row, title: str) -> None:
    """A row's trajectories, from above."""
    task = TASKS[row["task"]]()
    draw_scene(axes, task, task.default_params)
    for path in map(np.array, row["paths"]):
        axes.plot(path[:, 0], path[:, 1], color=color(row), linewidth=1.2, alpha=0.85)
        axes.plot(*path[0, :2], "o", color=color(row), markersize=3)
    axes.set_title(plain(title), fontsize=10)


def draw_curves(success: Axes, violations: Axes, rows: Sequence[Row], names: Sequence[str]) -> None:
    """Learning curves: the mean over seeds, and their range."""
    progress = "success" if "success" in rows[0]["curves"][0] else "return"
    for row, name in zip(rows, names, strict=True):
        for axes, key in ((success, progress), (violations, "violations")):
            steps = row["curves"][0]["step"]
            values = np.array([curve[key] for curve in row["curves"]])
            low, mean, high = values.min(axis=0), values.mean(axis=0), values.max(axis=0)
            axes.plot(steps, mean, color=color(row), label=plain(name), linewidth=1.8)
            axes.fill_between(steps, low, high, color=color(row), alpha=0.12, linewidth=0)
    success.set_title(f"{progress.capitalize()} while training")
    if progress == "success":
        success.set_ylim(-0.03, 1.03)
        success.yaxis.set_major_formatter(PercentFormatter(1))
    violations.set_yscale("symlog", linthresh=1)
    violations.set(
        title="Violating steps so far", ylim=(-0.3, max(violations.get_ylim()[1], 10) * 2)
    )
    for axes in success, violations:
        axes.set_xlabel("environment steps")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        tidy(axes)


def paths_figure(rows: Sequence[Row]) -> Figure:
    """A grid with one line per agent and one column per filter."""
    agents, filters = (list(dict.fromkeys(row[key] for row in rows)) for key in ("agent", "filter"))
    figure = Figure((1.7 * len(filters) + 0.4, 1.8 * len(agents) + 0.2), layout="constrained")
    grid = figure.subplots(len(agents), len(filters), squeeze=False)
    for axes in grid.flat:
        axes.set_visible(False)
    for row in rows:
        axes = grid[agents.index(row["agent"]), filters.index(row["filter"])]
        draw_paths(axes, row, row["filter"])
        axes.set(visible=True, xticks=[], yticks=[], xlabel="")
        axes.set_ylabel(plain(row["agent"]) if row["filter"] == filters[0] else "")
    return figure


def curves_figure(rows: Sequence[Row]) -> Figure:
    figure = Figure((11, 3.4), layout="constrained")
    success, violations = figure.subplots(1, 2)
    draw_curves(success, violations, rows, [label(row) for row in rows])
    figure.legend(*success.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def slack_figure(trials: Sequence[Row]) -> Figure:
    """Safety and success of the CLF-CBF-QP as its two slack weights vary."""
    figure = Figure((11, 3), layout="constrained")
    titles = {"violated": "Violating episodes", "success": "Success (nominal and random agents)"}
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for weight in dict.fromkeys(trial["options"]["clf_weight"] for trial in trials):
            line = [
                (t["options"]["barrier_weight"], t[key])
                for t in trials
                if t["options"]["clf_weight"] == weight
            ]
            axes.semilogx(*zip(*line, strict=True), "o-", label=f"CLF weight {weight:g}")
        axes.set(title=title, xlabel="barrier slack weight", ylim=(-0.05, 1.05))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        tidy(axes)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
