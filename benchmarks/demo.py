"""The demo: three duels, each between equals, that show what only the UBF filter does.

A learner that is told its violations has to commit some first. The CBF-QP cannot express the
corridor at all, and on the quadrotor a hostile pilot gets past it. Neither filter has a CLF.
And a shield that trusts its model fails on a plant that differs from it.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ubf_gym.agents import train
from ubf_gym.agents.agent import AgentMaker
from ubf_gym.agents.environments import BuiltIn
from ubf_gym.agents.outside import ENDING
from ubf_gym.agents.recipes import Options
from ubf_gym.agents.scripted import Adversary
from ubf_gym.agents.trained import Trained
from ubf_gym.benchmarks import plant_duel
from ubf_gym.benchmarks.bench.runner import Progress
from ubf_gym.benchmarks.evaluation import figures, metrics, tables
from ubf_gym.benchmarks.evaluation.outcomes import evaluate
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.envs.tasks import TASKS

EPISODES = 50
SHOWN = "violated", "success", "correction"
NAMES = {"lagrangian": "PPO-Lagrangian", "cbf": "CBF-QP", "ubf": "UBF filter"}
NAMES |= {"nominal": "Nominal shield", "scenarios": "Shield with model="}
OPPONENTS = {"Corridor": "learning", "Quadrotor": "a hostile pilot", "Cart": "a wrong model"}
# The rivals' settings are from the benchmark's search, on the integrators and on the quadrotor.
LEARNERS: dict[str, Options] = {
    "lagrangian": {"env_kwargs": {ENDING: True}, "filter_options": {"kp": 1.0, "ki": 0.1}},
    "ubf": {},
}
FILTERS: dict[str, Options] = {"cbf": {"alpha": 1.59}, "ubf": {}}


def run(steps: int, seed: int, on_progress: Progress) -> list[Row]:
    """The corridor's two rows, then the quadrotor's, then the cart's."""
    rows = [_learn(filter, steps, seed, on_progress) for filter in LEARNERS]
    for done, (filter, options) in enumerate(FILTERS.items()):
        on_progress("Quadrotor", done, len(FILTERS))
        rows.append(_evaluate(BuiltIn("Quadrotor", filter, options), Adversary))
    on_progress("Quadrotor", len(FILTERS), len(FILTERS))
    for done, is_nominal in enumerate((True, False)):
        on_progress("Cart", done, 2)
        rows.append(plant_duel.run(is_nominal, EPISODES, seed))
    on_progress("Cart", 2, 2)
    return rows


def _learn(filter: str, steps: int, seed: int, on_progress: Progress) -> Row:
    def report(point: Row) -> None:
        on_progress(f"Corridor, {NAMES[filter]}", point["step"], steps)

    report({"step": 0})
    run = train(
        "Corridor", filter=filter, steps=steps, seed=seed, on_progress=report, **LEARNERS[filter]
    )
    curve = {key: [point[key] for point in run.history] for key in run.history[0]}
    return _evaluate(BuiltIn("Corridor", filter), Trained(run.model)) | {"curves": [curve]}


def _evaluate(environment: BuiltIn, make_agent: AgentMaker) -> Row:
    episodes, row, *_ = evaluate(environment, make_agent, EPISODES)
    return row | {
        "task": environment.name,
        "filter": environment.filter,
        "metrics": metrics.summarise([row["measured"]]),
        "margins": [np.minimum(steps["state_margin"], steps["input_margin"]) for steps in episodes],
    }


def table(rows: list[Row]) -> tables.Table:
    def line(row: Row) -> list[str]:
        means = {key: interval[0] for key, interval in row["metrics"].items() if key in SHOWN}
        learned = "curves" in row
        return [
            f"{row['task']}, {OPPONENTS[row['task']]}",
            NAMES[row["filter"]],
            f"{row['curves'][0]['violations'][-1]:,.0f}" if learned else "–",
            f"{means['violated']:.0%}",
            f"{means['success']:.0%}" if learned else "–",
            f"{means['correction']:.2f}",
        ]

    headings = ["Duel", "Method", "Violations\nin training", "Violating\nepisodes", "Success"]
    return [*headings, "Correction"], [line(row) for row in rows]


def figure(rows: list[Row]) -> Figure:
    result = Figure((10, 9), layout="constrained")
    top, middle, bottom = result.subfigures(3, 1, squeeze=False).flat
    top.suptitle("Learning a corridor that the CBF-QP cannot express", weight="bold")
    scene, success, violations = top.subplots(1, 3)
    figures.draw_paths(scene, rows[1], "The policy under the UBF filter")
    figures.draw_curves(success, violations, rows[:2], [NAMES[row["filter"]] for row in rows[:2]])
    violations.legend(frameon=False)
    middle.suptitle("A quadrotor whose pilot tries to crash it", weight="bold")
    bottom.suptitle("A cart that differs from its model: ±30% mass, pushes, noise", weight="bold")
    duels = (middle, rows[2:4], TASKS["Quadrotor"].dt, 0.6), (bottom, rows[4:], plant_duel.DT, 0.3)
    colors = [figures.color(row) for row in rows[2:4]]  # the rival's and ours, in both duels
    for part, pair, dt, height in duels:
        panels = part.subplots(1, 2, sharey=True)
        for axes, row, color in zip(panels, pair, colors, strict=True):
            _draw_margins(axes, row, dt, color)
        panels[0].set(ylabel="margin to the nearest constraint", ylim=(-height, height))
    return result


def _draw_margins(axes: Axes, row: Row, dt: float, color: str) -> None:
    for margins in row["margins"]:
        seconds = dt * np.arange(1, len(margins) + 1)
        axes.plot(seconds, margins, color=color, linewidth=0.6, alpha=0.5)
        axes.plot(seconds, np.where(margins < 0, margins, np.nan), color="#dc2626")
    broken = sum(margins.min() < 0 for margins in row["margins"])
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_xlabel("seconds")
    axes.set_title(f"{NAMES[row['filter']]}: {broken} of {EPISODES} episodes violate")
    figures.tidy(axes)
