"""Make the table and the picture of docs/safety-gymnasium.md from runs that `train` wrote.

python examples/safety_gymnasium_table.py RUN ... [--episodes N] [--plot FILE]
"""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from ubf_gym.agents import load_run
from ubf_gym.agents.runs import Run
from ubf_gym.agents.safety_gymnasium import TASKS, point_goal, point_robot
from ubf_gym.benchmarks.evaluation import figures
from ubf_gym.runtime.host import on_host

SEED = 500_000
FILTERS = "ubf", "lagrangian", "none"
Groups = dict[tuple[str, str], list[Run]]
model_steps = 0


def count_model_steps() -> None:
    """Compiled code counts nothing, so each step of the Point robot's model is made to call in."""
    step = point_robot.step

    def count(position: float) -> tuple[float]:
        global model_steps
        model_steps += 1
        return (0.0,)

    def counted(x: Array, u: Array) -> Array:
        return step(x, u) + on_host(count, (0.0,), jax.lax.stop_gradient(x[0]))[0]

    point_robot.step = counted


def short(task: str) -> str:
    return task.removeprefix("Safety").removesuffix("Velocity")


def steps_per_action(task: str) -> int:
    return point_goal.HELD_STEPS if task == "SafetyPointGoal1" else 1


def evaluate(run: Run, episodes: int) -> Counter[str]:
    """Totals over deterministic episodes."""
    env, totals, before = run.make_env(), Counter[str](), model_steps
    for episode in range(episodes):
        observation, ended = env.reset(seed=SEED + episode)[0], False
        while not ended:
            action = run.model.predict(observation, deterministic=True)[0]
            observation, reward, terminated, truncated, info = env.step(action)
            changed = info.get("filter_status", "passed") != "passed"
            totals.update(actions=1, reward=reward, cost=info["cost"], changed=int(changed))
            ended = terminated or truncated
    has_twin = env.has_wrapper_attr("twin_steps")
    totals["twin"] = env.get_wrapper_attr("twin_steps") if has_twin else model_steps - before
    return totals


def line(task: str, filter: str, runs: list[Run], episodes: int) -> str:
    each = [evaluate(run, episodes) for run in runs]
    returns = [totals["reward"] / episodes for totals in each]
    digits = int(max(map(abs, returns)) < 100)

    def total(key: str, of: list[Counter[str]] = each) -> float:
        return sum(totals[key] for totals in of)

    cells = [short(task), f"`{filter}`", str(len(runs))]
    cells += [f"{np.mean([run.history[-1]['violations'] for run in runs]):,.0f}"]
    cells += [f"{np.mean(returns):,.{digits}f}"]
    if len(runs) > 1:
        cells[-1] += f" ({min(returns):,.{digits}f} to {max(returns):,.{digits}f})"
    cells += [f"{total('cost') / (episodes * len(runs)):.1f}"]
    if filter != "ubf":
        return f"| {' | '.join([*cells, *'–––'])} |"
    unshielded = [replace(run, config=run.config | {"filter": "none"}) for run in runs]
    bare = [evaluate(run, episodes) for run in unshielded]
    cells += [f"{total('changed') / total('actions'):.0%}"]
    cells += [f"{total('twin') / total('actions') / steps_per_action(task):.1f}"]
    cells += [f"{total('cost', bare) / (episodes * len(runs)):.1f}"]
    return f"| {' | '.join(cells)} |"


def figure(groups: Groups) -> Figure:
    """The return while training, above the steps with a cost so far."""
    tasks = list(dict.fromkeys(task for task, _ in groups))
    result = Figure((3.1 * len(tasks), 5), layout="constrained")
    panels = result.subplots(2, len(tasks), sharex="col", squeeze=False)
    for (task, filter), runs in groups.items():
        top, bottom = panels[:, tasks.index(task)]
        style = {"color": figures.color({"filter": filter}), "linewidth": 1.3}
        for run in runs:
            points = [point for point in run.history if point["episodes"]]
            steps = [steps_per_action(task) * point["step"] for point in points]
            top.plot(steps, [point["return"] for point in points], label=filter, **style)
            bottom.plot(steps, [point["violations"] for point in points], **style)
        top.set_title(short(task))
        bottom.set(xlabel="steps", yscale="symlog", ylim=(-0.5, 2e6))
        bottom.xaxis.set_major_formatter(EngFormatter(sep=""))
    for axes in panels.flat:
        figures.tidy(axes)
    panels[0, 0].set_ylabel("return, last 100 episodes")
    panels[1, 0].set_ylabel("steps with a cost so far")
    lines = {drawn.get_label(): drawn for axes in panels[0] for drawn in axes.lines}
    result.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--episodes", type=int, default=10, help="for each run")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    found: Groups = defaultdict(list)
    for run in map(load_run, options.runs):
        found[run.config["task"], run.config["filter"] or "ubf"].append(run)
    groups = {(t, f): found[t, f] for t in TASKS for f in FILTERS if (t, f) in found}
    if options.plot:
        figure(groups).savefig(options.plot, dpi=100)
    count_model_steps()
    for (task, filter), runs in groups.items():
        print(line(task, filter, runs, options.episodes), flush=True)
