"""Export each task's filter and a learned barrier, compare C with Python, and measure the C.

The learned barrier is that of learned_table.py's DoubleIntegrator, which is kept in FOLDER too.

A C program closes the loop under held full-scale actions, on a state that is rounded as by a
sensor. A step's time is the least of five tries. Instructions are counted by QEMU, over 250 steps.
"""

import argparse
import subprocess
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from fragile import TASKS
from toolchains import EMBEDDED, TOOLCHAINS, Loaded

from ubf_gym import Status, export, learn_backup
from ubf_gym.benchmarks.stress import judge
from ubf_gym.wrappers import shield

LEARNED = "learned"
NAMES = "SingleIntegrator", "DoubleIntegrator", "Quadrotor"
NAMES += "Corridor", "Bicycle", "MovingObstacles"
HOLDS = 1, 4, 20, 100
"""The mean steps for which an episode's agent holds a full-scale action."""


def make(name: str, folder: Path) -> gym.Env:
    if name != LEARNED:
        return gym.make(f"UBF/{name}-v0", filter="ubf", terminate_on_goal=False)
    practice, safe, steps, _ = TASKS["DoubleIntegrator"]
    backup = learn_backup(practice, safe, steps, folder=folder / "DoubleIntegrator")
    return shield(practice(), safe, backup=backup, twin=False)


def agreement(
    env: gym.Env, c: Loaded, steps: int, read: Callable[[Any], np.ndarray] = lambda sim: sim.state
) -> tuple[float, int, Counter[str]]:
    """The wrapper drives, and C gets the same states and actions.

    Returns the largest difference in an input, the statuses that differ, and the count of each.
    """
    random, space, sim = np.random.default_rng(0), env.action_space, env.unwrapped
    space.seed(0)
    worst, wrong, seen, is_over = 0.0, 0, Counter[str](), True
    for step in range(steps):
        if is_over:
            env.reset(seed=step)
            c.call("reset")
            if hasattr(sim, "params"):
                c["params"][:] = sim.params
            hold = random.choice(HOLDS)
        if is_over or random.random() < 1 / hold:
            action = space.sample()
            if isinstance(space, gym.spaces.Box) and hold > 1:
                action = np.where(random.random(space.shape) < 0.5, space.low, space.high)
        applied, status = c.call("filter", read(sim), np.ravel(action))
        *_, terminated, truncated, info = env.step(action)
        worst = np.maximum(worst, np.abs(applied - info["input"]).max())
        wrong += status != Status(info["filter_status"]).code
        seen[str(info["filter_status"])] += 1
        is_over = terminated or truncated
    return float(worst), wrong, seen


def closed_loop(name: str, env: gym.Env, out: Path, target: str, steps: int) -> tuple[Any, ...]:
    """Each step's cost and status, the stack, and the violations, which NumPy's judge counts."""
    options = f"-DSTEPS={steps}", "-Wno-unused-const-variable"
    *lines, stack = (
        TOOLCHAINS[target].run(out, *options, source=EMBEDDED / "measure.c").splitlines()
    )
    rows, inputs = np.loadtxt(lines), env.action_space.shape[0]
    (cost, status, t), x, u = rows.T[:3], rows[:, 3:-inputs], rows[:, -inputs:]
    if name == LEARNED:
        return cost, status, int(stack), int((abs(x[:, 0]) > 1).sum())
    params = np.tile(env.unwrapped.params, (len(x), 1))
    return cost, status, int(stack), int((~judge.step(name, x, u, t, params)[1]).sum())


def row(name: str, folder: Path, target: str, steps: int) -> str:
    env, out, tools = make(name, folder), folder / f"{name}-{target}", TOOLCHAINS[target]
    env.reset(seed=0)
    export(env, out, target=tools.target, cpu=tools.cpu)
    vectors = tools.run(out, "-DLOOP_STEPS=100").splitlines()[0]
    code = int(subprocess.check_output(["size", out / "ubf.o"]).split()[6])
    bound = int((out / "ubf.h").read_text().split("UBF_STACK_BYTES")[1].split()[0])
    line = f"{name}, {target}: {vectors}; code {code / 1024:.0f} KiB, stack {bound:,} B"
    if target == "AArch64":
        return line
    cost, status, stack, violations = closed_loop(name, env, out, target, steps)
    unit = "µs" if target == "host" else "thousand instructions"
    line += (
        f" ({stack:,} used); {steps:,} steps in C: {violations} violations, "
        f"{(status > 0).mean():.0%} changed, {(status == 3).sum()} uncertified, median "
        f"{np.median(cost) / 1e3:,.1f} and worst {cost.max() / 1e3:,.1f} {unit}"
    )
    if target != "host":
        return line
    worst, wrong, seen = agreement(env, c := Loaded(out), steps)
    return (
        f"{line}; state {c.state.nbytes:,} B; beside Python: largest difference {worst:.1e}, "
        f"{wrong} other statuses, of {dict(seen)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=[*NAMES, LEARNED], default=[*NAMES, LEARNED])
    parser.add_argument("--targets", nargs="+", choices=TOOLCHAINS, default=list(TOOLCHAINS))
    given = parser.parse_args()
    for name in given.tasks:
        for target in given.targets:
            print(row(name, given.folder, target, 10_000 if target == "host" else 250), flush=True)


if __name__ == "__main__":
    main()
