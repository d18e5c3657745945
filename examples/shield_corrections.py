"""Compare the shield's corrections with the smallest that it would have certified.

python examples/shield_corrections.py [NAME ...] [--backups FOLDER] [--steps N] [--seed S]

A second shield, put into the same state by hand, is offered actions ever further from the agent's.
The first that it lets pass gives the smallest certified correction.

Each of two agents runs for 5,000 steps, and 30 of its corrections are compared, in up to 64
directions and to 2% of the correction.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from shield_table import actions, violates
from simulators import SETUPS, Setup

from ubf_gym import load_backup
from ubf_gym.wrappers import shield

NAMES = "Pendulum-v1", "InvertedPendulum-v5", "InvertedDoublePendulum-v5", "Reacher-v5"
NAMES += "Swimmer-v5", "Hopper-v5"  # type: ignore[assignment]

COARSE, FINE = np.linspace(0.1, 1, 10), np.linspace(-0.08, 0, 5)
"""The radii that are tried, as shares of the shield's correction, and those round the first hit."""

DIRECTIONS = {1: 2, 2: 24, 3: 64}
"""By the number of inputs."""

COMPARED = 30
"""Corrections of each agent."""


class Puck(gym.Env):
    """In the plane, and pushed along x and y. Only x is limited."""

    action_space = gym.spaces.Box(-1.0, 1.0, (2,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = np.append(self.np_random.uniform(-0.2, 0.2, 2), [0.0, 0.0])
        return self.state.copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        speed = self.state[2:] + 0.05 * (2 * np.clip(action, -1, 1) - 0.2 * self.state[2:])
        self.state = np.append(self.state[:2] + 0.05 * speed, speed)
        return self.state.copy(), 0.0, False, False, {}


def puck(steps: int, seed: int) -> str:
    """It is pushed against the limit, while y is random."""
    plant: Any = gym.wrappers.TimeLimit(Puck(), 200)
    env, random = shield(plant, lambda sim: 1 - abs(sim.state[0])), np.random.default_rng(seed)
    env.reset(seed=seed)
    changes, furthest = [], 0.0
    for _ in range(steps):
        action = np.array([1.0, random.uniform(-1, 1)], np.float32)
        *_, truncated, info = env.step(action)
        furthest = max(furthest, abs(plant.unwrapped.state[0]))
        changes += [np.abs(info["input"] - action)] if info["correction"] else []
        if truncated:
            env.reset()
    x, y = np.mean(changes, axis=0)
    return (
        f"Puck: {len(changes)} corrections change x's input by {x:.3f} and y's by {y:.4f} on "
        f"average. It reaches {furthest:.4f} of the limit."
    )


def saved(sim: Any) -> Callable[[Any], None]:
    """What puts another instance into the state that this one has now."""
    if not hasattr(sim, "data"):
        state = sim.state.copy()
        return lambda other: setattr(other, "state", state.copy())
    import mujoco

    kind = mujoco.mjtState.mjSTATE_INTEGRATION
    state = np.zeros(mujoco.mj_stateSize(sim.model, kind))
    mujoco.mj_getState(sim.model, sim.data, state, kind)
    return lambda other: mujoco.mj_setState(other.model, other.data, state, kind)


def smallest(judge: gym.Env, restore: Callable[[Any], None], action: Any, size: float) -> float:
    """By brute force, from the inside out."""
    space: Any = judge.action_space
    count, inputs = DIRECTIONS[len(action)], len(action)
    turns, heights = np.arange(count), 1 - (2 * np.arange(count) + 1) / count
    angles = turns * (np.pi * (3 - 5**0.5) if inputs == 3 else 2 * np.pi / count)
    flat = np.sqrt(1 - heights**2) if inputs == 3 else 1.0
    directions = np.column_stack([flat * np.cos(angles), flat * np.sin(angles), heights])[
        :, :inputs
    ]

    def passing(radius: float) -> float:
        tried = np.unique(np.clip(action + radius * directions, space.low, space.high), axis=0)
        sizes = np.linalg.norm(tried - action, axis=1)
        for index in np.argsort(sizes):
            restore(judge.unwrapped)
            if (
                sizes[index]
                and judge.step(tried[index].astype(space.dtype))[4]["filter_status"] == "passed"
            ):
                return sizes[index]
        return np.inf

    hit = next((share for share in COARSE if passing(size * share) < np.inf), None)
    found = (passing(size * (hit + less)) for less in FINE) if hit else ()
    return next((one for one in found if one < size), size)


def line(setup: Setup, backup: Any, steps: int, seed: int) -> list[str]:
    env, judge = (shield(setup.make(), setup.safe, backup=backup) for _ in range(2))
    judge.reset(seed=seed)
    cells, random = defaultdict(list), np.random.default_rng(seed)
    for held in (False, True):
        source, work, corrected = actions(env.action_space, held, seed), defaultdict(list), []
        env.reset(seed=seed)
        broken = 0
        for _ in range(steps):
            action, restore, before = next(source), saved(env.unwrapped), env.twin_steps
            *_, terminated, truncated, info = env.step(action)
            work[info["correction"] > 0].append(env.twin_steps - before)
            corrected += [(restore, action, info["correction"])] if info["correction"] else []
            broken += violates(setup, env, info) or info["filter_status"] == "uncertified"
            if terminated or truncated:
                env.reset()
        some = [corrected[i] for i in random.permutation(len(corrected))[:COMPARED]]
        with warnings.catch_warnings(action="ignore"):  # of all that is changed by hand
            cells["ratios"] += [one[2] / smallest(judge, *one) for one in some]
        cells["passed"].append(f"{np.mean(work[False]):.1f}")
        cells["corrected"].append(f"{np.mean(work[True]):.1f}")
        cells["share"].append(f"{len(corrected) / steps:.1%}")
        cells["mean"].append(f"{sum(one[2] for one in corrected) / steps:.3f}")
        cells["broken"].append(str(broken))
    ratios = [f"{x:.2f}" for x in np.quantile(cells.pop("ratios") or [np.nan], [0.5, 0.9])]
    return [*ratios, *(" / ".join(pair) for pair in cells.values())]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["Puck", *NAMES])
    parser.add_argument("--backups", type=Path, help="as for shield_table.py")
    parser.add_argument("--steps", type=int, default=5000, help="for each agent")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.names:
        if name == "Puck":
            print(puck(options.steps, options.seed), flush=True)
            continue
        setup, file = SETUPS[name], options.backups and options.backups / f"{name}.json"
        found = load_backup(file) if file else shield(setup.make(), setup.safe).backup
        print(
            f"| {' | '.join([name, *line(setup, found, options.steps, options.seed)])} |",
            flush=True,
        )
