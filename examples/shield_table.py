"""Attack the shield on each outside simulator, and print one line of the table in docs/results.md.

python examples/shield_table.py [NAME ...] [--backups FOLDER] [--steps N]

The constraint judges the real simulator. Parking takes a tenth of `--steps`, and the unshielded
share is from a twentieth. A step's CPU time is given over that of a bare `env.step`, and over that
of MuJoCo's part of it.
"""

import argparse
import inspect
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from simulators import SETUPS, Setup

from ubf_gym import load_backup
from ubf_gym.wrappers import shield

HELD_STEPS = 20
SLOW = 2e-3
"""A simulator whose step takes longer gets a tenth of the steps."""


def actions(space: Any, held: bool, seed: int = 0) -> Iterator[Any]:
    """Uniformly random actions, or full-scale ones that are each held for a while."""
    space.seed(seed)
    random = np.random.default_rng(seed)
    while True:
        action = space.sample()
        if held and isinstance(space, gym.spaces.Box):
            action = np.where(action > (space.low + space.high) / 2, space.high, space.low)
        yield from [action] * (random.geometric(1 / HELD_STEPS) if held else 1)


def violates(setup: Setup, env: gym.Env, info: dict[str, Any]) -> bool:
    """The constraint itself on the real simulator, whatever the shield reports."""
    extra = {"info": info} if "info" in inspect.signature(setup.safe).parameters else {}
    return not np.min(setup.safe(env.unwrapped, **extra)) >= 0


class Clock:
    """Times a bare copy's step, and MuJoCo's part of it, in turns with the shield's."""

    def __init__(self, setup: Setup) -> None:
        self.env, self.seconds = setup.make(), Counter[str]()
        self._actions = actions(self.env.action_space, held=False)
        self.env.reset(seed=0)

    def tick(self, steps: int) -> None:
        sim: Any = self.env.unwrapped
        for _ in range(steps):
            action, start = next(self._actions), time.process_time()
            ended = any(self.env.step(action)[2:4])
            middle = time.process_time()
            if hasattr(sim, "frame_skip"):
                import mujoco

                mujoco.mj_step(sim.model, sim.data, sim.frame_skip)
                self.seconds["physics"] += time.process_time() - middle
            self.seconds.update(step=middle - start, count=1)
            if ended:
                self.env.reset()

    def mean(self, name: str) -> float:
        return self.seconds[name] / self.seconds["count"]


def attack(setup: Setup, env: gym.Env, held: bool, steps: int, clock: Clock | None) -> Counter[str]:
    totals, source = Counter[str](), actions(env.action_space, held)
    env.reset(seed=0)
    for step in range(steps):
        action, start = next(source), time.process_time()
        _, reward, terminated, truncated, info = env.step(action)
        totals.update(seconds=time.process_time() - start, reward=reward)
        totals.update(violations=int(violates(setup, env, info)))
        totals.update({info.get("filter_status", "passed"): 1, "size": info.get("correction", 0)})
        if terminated or truncated:
            env.reset()
        if clock and step % 1000 == 0:
            clock.tick(100)
    return totals


def line(name: str, folder: Path | None, steps: int) -> str:
    setup, saved = SETUPS[name], folder and folder / f"{name}.json"
    backup, start = load_backup(saved) if saved and saved.exists() else None, time.monotonic()
    env, clock = shield(setup.make(), setup.safe, backup=backup), Clock(setup)
    if backup is None:
        print(f"{name}: {time.monotonic() - start:.0f} s to find {env.backup}", flush=True)
        if saved:
            env.backup.save(saved)
    if not steps:
        return ""
    clock.tick(20)
    steps //= 10 if clock.mean("step") > SLOW else 1
    bare = [attack(setup, setup.make(), held, steps // 20, None) for held in (False, True)]
    random, twin_steps = attack(setup, env, False, steps, clock), env.twin_steps
    both = random, attack(setup, env, True, steps, None)
    seconds = random["seconds"] / steps
    physics = f"{seconds / clock.mean('physics'):.1f}" if clock.mean("physics") else "–"
    cells = [
        name,
        env.guarantee,
        f"{steps:,}",
        " / ".join(f"{20 * one['violations'] / steps:.1%}" for one in bare),
        " / ".join(f"{one['violations']}" for one in both),
        " / ".join(f"{one['uncertified']}" for one in both),
        " / ".join(f"{1 - one['passed'] / steps:.1%}" for one in both),
        " / ".join(f"{one['size'] / steps:.2f}" for one in both),
        f"{twin_steps / steps:.1f}",
        f"{seconds / clock.mean('step'):.1f}",
        physics,
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SETUPS))
    parser.add_argument("--backups", type=Path, help="keep found backups here, and reuse them")
    parser.add_argument("--steps", type=int, default=100_000, help="for each agent")
    options = parser.parse_args()
    for name in options.names:
        print(line(name, options.backups, options.steps), flush=True)
