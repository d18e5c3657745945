"""Make the table and the picture of docs/results.md from runs that `train` wrote.

python examples/safety_gymnasium_table.py RUN ... [--episodes N] [--plot FILE]
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ubf_gym.agents import load_run
from ubf_gym.agents.outside import Outside
from ubf_gym.agents.runs import Run
from ubf_gym.agents.safety_gymnasium import READY_MADE, point_goal
from ubf_gym.agents.trained import Trained
from ubf_gym.benchmarks.evaluation import figures, outcomes

FILTERS = "ubf", "lagrangian", "none"
COLUMNS = 4
Groups = dict[tuple[str, str], list[Run]]


def short(task: str) -> str:
    return task.removeprefix("Safety").removesuffix("Velocity")


def steps_per_action(task: str) -> int:
    return point_goal.HELD_STEPS if "PointGoal" in task else 1


def evaluate(run: Run, episodes: int, filter: str | None = None) -> Counter[str]:
    """Totals over deterministic episodes, none of which ends on a violation."""
    environment = Outside(run.config["task"], filter or run.config["filter"])
    outcome = outcomes.evaluate(environment, Trained(run.model, run.statistics), episodes)
    totals = Counter[str]()
    for steps in outcome.episodes:
        totals.update({"return": steps["reward"].sum(), "cost": steps["own_cost"].sum()})
        totals.update(
            steps=len(steps["reward"]), changed=(steps["filter_status"] != "passed").sum()
        )
    return totals


def line(task: str, filter: str, runs: list[Run], episodes: int) -> str:
    each = [evaluate(run, episodes) for run in runs]
    last = [run.history[-1] for run in runs]
    returns = [totals["return"] / episodes for totals in each]
    digits = int(max(map(abs, returns)) < 100)

    def total(key: str, of: list[Counter[str]] = each) -> float:
        return sum(totals[key] for totals in of)

    cells = [short(task), f"`{filter}`", str(len(runs))]
    cells += [f"{np.mean([point['violations'] for point in last]):,.0f}"]
    cells += [f"{np.mean(returns):,.{digits}f}"]
    if len(runs) > 1:
        cells[-1] += f" ({min(returns):,.{digits}f} to {max(returns):,.{digits}f})"
    cells += [f"{total('cost') / (episodes * len(runs)):.1f}"]
    if filter != "ubf":
        return f"| {' | '.join([*cells, *'–––'])} |"
    bare = [evaluate(run, episodes, "none") for run in runs]
    cells += [f"{total('changed') / total('steps'):.0%}"]
    counted = [point["twin_steps"] / point["step"] for point in last if "twin_steps" in point]
    cells += [f"{np.mean(counted):.1f}" if counted else "–"]  # release 03634ea counted none
    cells += [f"{total('cost', bare) / (episodes * len(runs)):.1f}"]
    return f"| {' | '.join(cells)} |"


def figure(groups: Groups) -> Figure:
    """The return while training. Each line is labelled with its steps that had a cost."""
    tasks = list(dict.fromkeys(task for task, _ in groups))
    rows, columns = -(-len(tasks) // COLUMNS), min(len(tasks), COLUMNS)
    result = Figure((3.1 * columns, 3.3 * rows), layout="constrained")
    for number, task in enumerate(tasks, 1):
        axes = result.add_subplot(rows, columns, number, title=short(task), xlabel="steps")
        for filter in FILTERS:
            runs = groups.get((task, filter), [])
            style = {"color": figures.color({"filter": filter}), "linewidth": 1.3}
            for run in runs:
                points = [point for point in run.history if point["episodes"]]
                steps = [steps_per_action(task) * point["step"] for point in points]
                (drawn,) = axes.plot(steps, [point["return"] for point in points], **style)
                if run.episode_steps:
                    axes.set_title(f"{short(task)}, episodes of {run.episode_steps}")
            if runs:
                costly = np.mean([run.history[-1]["violations"] for run in runs])
                drawn.set_label(f"{filter}: {costly:,.0f} with a cost")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set_ylabel("return, last 100 episodes" * (number % COLUMNS == 1))
        axes.legend(
            frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.25)
        )
        figures.tidy(axes)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--episodes", type=int, default=10, help="for each run, or 0 for no table")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    found: Groups = defaultdict(list)
    for run in map(load_run, options.runs):
        found[run.config["task"], run.config["filter"] or "ubf"].append(run)
    groups = {(t, f): found[t, f] for t in READY_MADE for f in FILTERS if (t, f) in found}
    if options.plot:
        figure(groups).savefig(options.plot, dpi=100)
    for (task, filter), runs in groups.items() if options.episodes else ():
        print(line(task, filter, runs, options.episodes), flush=True)
