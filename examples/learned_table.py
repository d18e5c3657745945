"""Learn a backup for each task, or take the one in FOLDER, and attack it with and without a twin.

Falls are counted from the real simulator. The times are CPU times, compared within the run.
"""

import argparse
import time
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import numpy as np
from fragile import TASKS, Judged, Placed, between_the_walls, is_viable

from ubf_gym import SafetyWarning, learn_backup
from ubf_gym.backups.found import FoundBackup
from ubf_gym.wrappers import shield

HELD = 20


class Timed(gym.Wrapper):
    """The real environment's own share of a shielded step."""

    seconds = 0.0

    def step(self, action: np.ndarray) -> tuple:
        self.seconds -= time.process_time()
        result = self.env.step(action)
        self.seconds += time.process_time()
        return result


def attack(task: str, backup: FoundBackup, kind: str, agent: str, steps: int, seed: int) -> str:
    totals, random, env = Counter[str](), np.random.default_rng(seed), TASKS[task].make()
    if kind == "barrier":
        env = inner = Timed(env)
    if kind != "none":
        env = shield(env, TASKS[task].safe, backup=backup, twin=kind == "twin")
    judged, space = Judged(outer := Timed(env), task, totals), env.action_space
    space.seed(seed)
    judged.reset(seed=seed)
    for step in range(steps):
        if agent == "random" or not step or random.random() < 1 / HELD:
            action = space.sample()
        if agent == "held" and isinstance(space, gym.spaces.Box):
            action = np.where(action > (space.low + space.high) / 2, space.high, space.low)
        if any(judged.step(action)[2:4]):
            judged.reset()
        if not step and kind == "barrier":  # it has compiled
            outer.seconds = inner.seconds = 0.0
    line = f"{task}, {kind}, {agent}: {totals['falls']} falls in {steps:,} steps"
    if kind != "none":
        line += (
            f", {totals['uncertified']} uncertified, {totals['corrected'] / steps:.0%} changed, "
            f"mean correction {totals['correction'] / steps:.2f}"
        )
    if kind == "twin":
        line += f", {env.get_wrapper_attr('twin_steps') / steps:.1f} twin steps a step"
    if kind == "barrier":
        line += f", {outer.seconds / inner.seconds:.2f} times the environment's step"
    return line


def against_the_viable_set(backup: FoundBackup, count: int = 4000) -> str:
    """A state is in the learned set if the barrier alone lets some action through there."""
    env = shield(Placed(), between_the_walls, backup=backup, twin=False)
    states = np.random.default_rng(0).uniform([-1, -2.2], [1, 2.2], (count, 2))
    inside, viable = np.zeros(count, bool), is_viable(*states.T)
    for number, env.unwrapped.start in enumerate(states):
        with suppress(ValueError):  # a start that it refuses
            env.reset()
            inside[number] = env.step(np.zeros(1))[4]["filter_status"] in ("passed", "corrected")
    return (
        f"The learned set covers {(inside & viable).sum() / viable.sum():.1%} of the viable set, "
        f"and {(inside & ~viable).sum()} of its {inside.sum():,} sampled states lie outside."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--filters", nargs="*", default=["none", "barrier", "twin"])
    parser.add_argument("--agents", nargs="*", default=["random", "held"])
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--practice", type=int, help="its steps, in place of the task's own")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    (make, safe, steps, _), began = TASKS[given.task], time.monotonic()
    backup = learn_backup(make, safe, given.practice or steps, folder=given.folder / given.task)
    print(f"{given.task}, after {time.monotonic() - began:.0f} s: {backup}.", flush=True)
    warnings.simplefilter("ignore", SafetyWarning)
    if given.task == "DoubleIntegrator":
        print(against_the_viable_set(backup))
    for kind in given.filters:
        for agent in given.agents:
            steps = given.steps // 10 if kind == "none" else given.steps
            print(attack(given.task, backup, kind, agent, steps, given.seed), flush=True)


if __name__ == "__main__":
    main()
