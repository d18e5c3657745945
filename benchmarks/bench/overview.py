"""The report's first picture: violations in training against final return."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from ubf_gym.agents.recipes import Options
from ubf_gym.benchmarks.evaluation import figures, tables
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.envs.tasks import TASKS

COLUMNS = 3
LINE = 0.068
"""A label's height, as a share of the panel's."""
_BACKING = {"color": "white", "pad": 0, "linewidth": 0}
"""Lines to other labels pass behind it."""


def figure(tasks: Mapping[str, Sequence[Row]]) -> Figure:
    """One panel for each task, with one point for each of its ranked rows."""
    width, height = min(len(tasks), COLUMNS), math.ceil(len(tasks) / COLUMNS)
    result = Figure((max(4.1 * width, 6.5), 3.7 * height + 0.3), layout="constrained")
    for place, (task, rows) in enumerate(tasks.items(), 1):
        _draw(result.add_subplot(height, width, place), task, rows)
    marks = {
        "The final policy never violates": ("o", "#475569"),
        "It still violates": ("o", "white"),
        "Its return is below 0": ("v", "white"),
    }
    result.legend(
        [
            Line2D([], [], ls="", marker=mark, mec="#475569", mfc=fill)
            for mark, fill in marks.values()
        ],
        list(marks),
        loc="outside lower center",
        ncols=3,
        frameon=False,
    )
    return result


def _draw(axes: Axes, task: str, rows: Sequence[Row]) -> None:
    rows = sorted(rows, key=lambda row: row["training_violations"][0])  # so that few lines cross
    points = np.array([[r["training_violations"][0], r["metrics"]["return"][0]] for r in rows])
    high = max(points[:, 1].max(), 0)
    if task in TASKS:  # after a crash the return only measures how far the wreck flies
        points[:, 1] = np.maximum(points[:, 1], 0)
    low = min(points[:, 1].min(), 0)
    room, steps = 0.1 * (high - low) or 1, max(row["curves"][0]["step"][-1] for row in rows)
    axes.set_xscale("symlog", linthresh=1, linscale=0.6)
    axes.set(title=figures.plain(task), xlim=(-0.5, 3 * steps), ylim=(low - room, high + room))
    axes.set(xlabel="violating steps in training, per run", ylabel="final return")
    axes.set_xticks([0, *10 ** np.arange(1, math.floor(math.log10(3 * steps)) + 1)])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figures.tidy(axes)
    places = (axes.transScale + axes.transLimits).transform(points)
    taken = [tuple(place) for place in places]
    for order, (row, point, (x, y)) in enumerate(zip(rows, points, places, strict=True)):
        color, side = figures.color(row), 1 if x < 0.5 else -1
        fill = "white" if row["metrics"]["violated"][0] else color
        mark = "v" if row["metrics"]["return"][0] < point[1] else "o"
        axes.plot(*point, mark, ms=8, mew=2, mec=color, mfc=fill, zorder=4 - order / len(rows))
        taken.append(spot := _free_spot(x + 0.07 * side, y, side, taken))
        style: Options = {"color": color, "fontsize": 9, "va": "center"}
        style |= {"ha": "left" if side > 0 else "right", "bbox": _BACKING}
        axes.plot((x, spot[0]), (y, spot[1]), color=color, lw=0.6, transform=axes.transAxes)
        axes.text(*spot, _label(row), transform=axes.transAxes, **style)
        taken.append((spot[0] + 0.3 * side, spot[1]))


def _free_spot(
    x: float, y: float, side: int, taken: Sequence[tuple[float, ...]]
) -> tuple[float, float]:
    """The nearest height at which a label that starts at x covers no point and no other label."""
    heights = sorted(np.arange(0.04, 0.95, LINE / 4), key=lambda height: abs(height - y))
    in_the_way = [b for a, b in taken if -0.02 < side * (a - x) < 0.48]
    free = (h for h in heights if all(abs(h - other) > 0.9 * LINE for other in in_the_way))
    return x, next(free, y)


def _label(row: Row) -> str:
    """The name, and the time to the goal or how seldom it is reached."""
    text, metrics = figures.plain(tables.label(row)), row["metrics"]
    if "success" in metrics and round(metrics["success"][0], 6) < 0.99:
        return f"{text}, {metrics['success'][0]:.0%} arrive"
    return f"{text}, {metrics['time_to_goal'][0]:.2f} s" if "time_to_goal" in metrics else text
