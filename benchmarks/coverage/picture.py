"""A slice through the viable and the certified set, and the curve of coverage against cost."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from ubf_gym.benchmarks.coverage.cases import CASES, States
from ubf_gym.benchmarks.coverage.measure import Survey, certified
from ubf_gym.benchmarks.coverage.search import find_viable
from ubf_gym.benchmarks.evaluation.figures import plain, tidy
from ubf_gym.benchmarks.stress import judge
from ubf_gym.envs.rendering import APPLIED, OBSTACLE, PROPOSED, WALL

CELLS = 48
"""Along each side of a slice."""
KINDS = {
    "breaks a constraint": OBSTACLE,
    "no way out found": WALL,
    "viable, not certified": PROPOSED,
    "certified": APPLIED,
}


def _draw_slice(axes: Axes, survey: Survey, seed: int) -> None:
    task, variant, case = survey.task, survey.variants[-1], CASES[survey.task.name]
    low, high = np.array(task.arena, float)[:, :2]
    sides = low + (np.arange(CELLS)[:, None] + 0.5) / CELLS * (high - low)
    points = np.zeros((CELLS**2, task.state_dim + task.input_dim))
    points[:, :2] = np.column_stack([side.ravel() for side in np.meshgrid(*sides.T)])
    for component, value in (case.rest | case.shown).items():
        points[:, component] = value
    states = States.at(task, points)
    kinds = judge.is_safe(task.name, *states).astype(int)
    kinds[certified(variant.safety, states)] = 3
    kinds[kinds == 1] += find_viable(task, states.take(kinds == 1), seed)
    colors, extent = ListedColormap(list(KINDS.values())), (low[0], high[0], low[1], high[1])
    axes.imshow(kinds.reshape(CELLS, -1), colors, vmin=0, vmax=3, origin="lower", extent=extent)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_title(plain(f"{task.name} {variant.label}\n{case.caption}"), fontsize=10)


def _draw_curve(axes: Axes, survey: Survey) -> None:
    costs = np.array([variant.pendulum_steps for variant in survey.variants])
    shares, low, high = np.array([variant.coverage for variant in survey.variants], float).T
    axes.errorbar(costs, shares, [shares - low, high - shares], color=APPLIED, linewidth=0.8)
    for variant, cost, share in zip(survey.variants, costs, shares, strict=True):
        axes.plot(cost, share, "o", label=plain(variant.label))
    axes.legend(loc="lower left", fontsize=8, frameon=False)
    axes.set(xlabel="cost of a step, in Pendulum steps", ylabel="coverage")
    axes.set_xlim(0, 1.4 * costs.max())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    tidy(axes)


def figure(surveys: Sequence[Survey], seed: int) -> Figure:
    """One column per task. The slice is that of the last variant."""
    rows = 1 + (len(surveys[0].variants) > 1)
    result = Figure((max(3.6 * len(surveys), 4.6), 3.3 * rows + 0.9), layout="constrained")
    grid = result.subplots(rows, len(surveys), squeeze=False)
    for survey, (top, *below) in zip(surveys, grid.T, strict=True):
        _draw_slice(top, survey, seed)
        for axes in below:
            _draw_curve(axes, survey)
    keys = [Patch(color=color, label=kind) for kind, color in reversed(KINDS.items())]
    columns = 2 if len(surveys) == 1 else 4
    result.legend(handles=keys, loc="outside upper center", ncols=columns, frameon=False)
    return result
