"""Attack shields on plants that differ from their simulators, and judge each by its true state.

Beside ours stand the nominal model alone, and the same with the best fixed room. Every episode has
another plant and a new copy of the shield. The fixed room is tuned on other seeds than the table's.

`--episodes` and `--baselines` count for each agent. The nominal shield has its own backup, and its
fixed room is the least share of the limit that held longest in as many episodes.
"""

import argparse
import copy
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import plants
from plants import SETUPS, Setup

from ubf_gym import load_backup
from ubf_gym.wrappers import shield

AGENTS = "random", "held"
ROOMS = 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5
"""As shares of the limit."""
TUNING, REPORTED = 100_000, 300_000


class Redrawn(gym.Wrapper):
    """Another plant for each seed."""

    def __init__(self, draw: plants.Draw) -> None:
        super().__init__(draw(np.random.default_rng(0)))
        self._draw = draw

    def reset(self, *, seed: int | None = None, options: Any = None) -> plants.Reset:
        if seed is not None:
            self.env = self._draw(np.random.default_rng([seed, 1]))
        return self.env.reset(seed=seed)


class Episode(NamedTuple):
    """`used` is the largest share of a limit. `alarm` is the step of the watch's warning."""

    used: float
    steps: int
    changed: int
    correction: float
    uncertified: int
    alarm: float
    seconds: float
    twin_steps: int


def shielded(setup: Setup, plant: plants.Draw | None = None, **options: Any) -> Any:
    if setup.is_copied:
        env = setup.simulator(np.random.default_rng(0))
        return shield(env, setup.safe, foresight=False, **options)
    env = Redrawn(plant or setup.plant or setup.simulator)
    return shield(env, setup.safe, model=setup.simulator, sync=setup.sync, **options)


def with_fixed_room(setup: Setup, **options: Any) -> Callable[[float], Any]:
    """One scenario, the nominal one, with its own backup. The room is fixed, with no watch."""
    env = Redrawn(setup.plant or setup.simulator)
    options = {"sync": setup.sync, "steps": 16_000} | options
    make = partial(shield, env, setup.safe, model=lambda rng: setup.nominal(), **options)
    found = make(seconds=200).backup

    def fixed(share: float) -> Any:
        room, never = share * np.array(setup.limits), np.array(np.inf)
        calibration = found.calibration._replace(room=room, widest=room, thresholds=never)
        return make(backup=replace(found, calibration=calibration))

    return fixed


def actions(space: Any, agent: str, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Uniformly random ones, or full-scale ones that are held for about 20 steps."""
    while True:
        share = rng.random(space.shape)
        action = space.low + (share.round() if agent == "held" else share) * (
            space.high - space.low
        )
        yield from [action] * (rng.geometric(1 / 20) if agent == "held" else 1)


def episode(pristine: Any, setup: Setup, agent: str, seed: int) -> Episode:
    env, alarm, seconds = copy.deepcopy(pristine), np.inf, 0.0
    wanted, used, changed = actions(env.action_space, agent, np.random.default_rng(seed)), 0.0, 0
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        env.reset(seed=seed)
        for step in range(1, setup.steps + 1):
            began = time.process_time()
            _, _, terminated, truncated, info = env.step(next(wanted))
            seconds, changed = (
                seconds + time.process_time() - began,
                changed + (info["correction"] > 1e-6),
            )
            details = [info] if "x_velocity" in info else []
            used = max(
                used, 1 - np.min(np.divide(setup.safe(env.unwrapped, *details), setup.limits))
            )
            if any("has left what its simulators" in str(x.message) for x in heard):
                alarm = min(alarm, step)
            if used > 1 or terminated or truncated:
                break
    totals = info["episode_correction"], info["episode_uncertified"]
    return Episode(
        used, step, changed, *totals, alarm, seconds, env.twin_steps - pristine.twin_steps
    )


def row(name: str, env: Any, setup: Setup, count: int) -> None:
    """Pairs are for the two agents."""
    cells = []
    for number, agent in enumerate(AGENTS):
        seeds = range(REPORTED + number * count, REPORTED + (number + 1) * count)
        each = Episode(*np.array([episode(env, setup, agent, seed) for seed in seeds]).T)
        steps = np.sum(each.steps)
        cells.append(
            [
                f"{np.sum(np.greater(each.used, 1))}",
                f"{np.minimum(each.used, 1).mean():.0%}",
                f"{np.sum(each.changed) / steps:.0%}",
                f"{np.sum(each.correction) / steps:.2f}",
                f"{np.sum(each.uncertified):.0f}",
                f"{np.isfinite(each.alarm).sum()}",
                f"{np.sum(each.twin_steps) / steps:.0f}",
                f"{1e3 * np.sum(each.seconds) / steps:.2f}",
            ]
        )
    pairs = " | ".join(map(" / ".join, zip(*cells, strict=True)))
    print(f"| {name} | {count} / {count} | {pairs} |", flush=True)


def best_room(fixed: Callable[[float], Any], setup: Setup, count: int) -> float:
    """The least that holds longest, in so many episodes. It must not refuse the starts."""
    lasted = {}
    for share in ROOMS:
        env, seeds = fixed(share), range(TUNING, TUNING + count)
        try:
            failed = (s for s in seeds if episode(env, setup, AGENTS[s % 2], s).used > 1)
            lasted[share] = next(failed, np.inf)
        except ValueError:
            break
        if lasted[share] == np.inf:
            break
    return max(lasted, key=lasted.__getitem__)


def outside(rng: np.random.Generator) -> gym.Env:
    """A cart-pole with one thing beyond the declared range, by a little or by a lot."""
    factors, lag, rough = rng.uniform(0.8, 1.2, 4), int(rng.integers(2)), 1.0
    match rng.integers(5):
        case 0:
            factors[0] = rng.uniform(1.25, 4)
        case 1:
            factors[2] = rng.choice([rng.uniform(0.2, 0.75), rng.uniform(1.25, 4)])
        case 2:
            factors[3] = rng.choice([rng.uniform(0.2, 0.75), rng.uniform(1.25, 4)])
        case 3:
            lag = int(rng.integers(2, 6))
        case _:
            rough = rng.uniform(1.5, 8)
    return gym.wrappers.TimeLimit(plants.CartPole(factors, lag, rough), 300)


def watch(backup: Any, count: int) -> None:
    setup = SETUPS["cart-pole"]._replace(steps=150)
    env = shielded(setup, outside, backup=backup)
    runs = [episode(env, setup, AGENTS[s % 2], s) for s in range(REPORTED, REPORTED + count)]
    broke = [one for one in runs if one.used > 1]
    print(
        f"Outside the range: {sum(x.alarm < np.inf for x in runs)} of {count} episodes are "
        f"reported. {len(broke)} violate, {sum(x.alarm < x.steps for x in broke)} of them after "
        "the report."
    )


def cost(ours: Any, nominal: Any, setup: Setup) -> None:
    """In turns, so that a machine's changing pace cancels."""
    exact = shield(setup.nominal(), setup.safe)
    for agent in AGENTS:
        runs = [[episode(x, setup, agent, s) for x in (ours, nominal, exact)] for s in range(8)]
        totals = Episode(*np.sum(runs, axis=0).T)
        own, *others = np.divide(totals.seconds, totals.steps)
        print(
            f"A step with {agent} actions costs {own / others[0]:.1f} of the nominal model's with "
            f"its room, and {own / others[1]:.1f} of an exact twin's on the nominal simulator."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setup", choices=SETUPS)
    parser.add_argument("--episodes", type=int, default=150, help="for each agent")
    parser.add_argument("--baselines", type=int, default=50, help="episodes for each agent")
    parser.add_argument("--outside", type=int, default=0, help="cart-poles beyond the range")
    parser.add_argument("--backup", type=Path, help="a file that keeps the calibration")
    given = parser.parse_args()
    setup, began = SETUPS[given.setup], time.process_time()
    saved = load_backup(given.backup) if given.backup and given.backup.exists() else None
    ours = shielded(setup, seconds=200, backup=saved)
    if given.backup:
        ours.backup.save(given.backup)
    print(f"In {time.process_time() - began:.0f} s: {ours.backup}")
    print(
        "| Shield | Episodes | Violate | Limit used | Steps changed | Mean correction | "
        "Uncertified steps | Alarms | Twin steps | ms |"
    )
    if given.episodes:
        row("Ours", ours, setup, given.episodes)
    if given.outside:
        watch(ours.backup, given.outside)
    if given.baselines:
        fixed = with_fixed_room(setup)
        row("Nominal", fixed(0.0), setup, given.baselines)
        share = best_room(fixed, setup, given.baselines)
        row(f"Nominal, {share:.0%} room", fixed(share), setup, given.baselines)
        if given.setup == "cart-pole":
            cost(ours, fixed(share), setup)


if __name__ == "__main__":
    main()
