"""The barrier of a rollout that has failed on a twin, and its slope in the first input.

A slope only proposes an input, which is then checked, so a wrong one is never unsafe.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable

import numpy as np

from ubf_gym.certifiers.plans import Rollout
from ubf_gym.certifiers.terminal import clearances
from ubf_gym.systems.simulator import Simulator, Snapshot

NUDGE = 0.01
"""The step of a finite difference, as a share of the input's range."""

SHARPNESS = 8.0
"""The smooth minimum's β, in units of one over the deepest violation: margins have no scale."""

FORETOLD = 10
"""The most steps for which the fall of a broken margin is continued."""

AGREEMENT = 0.35
"""Two measurements agree if they differ by less than this share."""

REUSES = 30
"""How often a slope then serves before it is measured again. Any other serves once more."""

TRIES = 2
"""A decision that asks for a slope more often than this has been misled by it."""


def measured(simulator: Simulator, origin: Snapshot, rollout: Rollout, step: int = 0) -> np.ndarray:
    """The slope of the log-sum-exp of what a rollout lacks, in the input of one step.

    It takes finite differences. After that step the backup's policy reacts as it would.
    """
    inputs, lack = rollout.tried, np.array(rollout.lack)
    u, broken, slope = inputs[step], np.flatnonzero(lack < 0), np.full(len(inputs[0]), np.nan)
    if not (broken.size and np.isfinite(lack.min())):
        return slope
    weights = np.exp(SHARPNESS * (lack[broken] / lack.min() - 1))
    simulator.load(origin)
    for one in inputs[:step]:
        simulator.step(one)
    start = simulator.save() if step else origin
    for i, nudged in enumerate(nudges(simulator, u)):
        simulator.load(start)
        steps = simulator.rollout(rollout.backup.policy)
        margins, ended = simulator.step(nudged)
        for _ in inputs[step + 1 :]:
            margins, ended = (margins, ended) if ended else next(steps)
        after = clearances(rollout.backup, simulator, margins) if rollout.fatal is None else margins
        change = np.average((np.array(after) - lack)[broken], weights=weights)
        slope[i] = change / moved if (moved := nudged[i] - u[i]) else 0.0
    return slope


def nudges(simulator: Simulator, u: np.ndarray) -> list[np.ndarray]:
    """For each input, `u` with that one moved by the step of a finite difference."""
    span = np.minimum(np.minimum(simulator.high - simulator.low, simulator.stride), 1 + np.abs(u))
    steps = np.where(simulator.actions.is_whole, 1.0, NUDGE * span)
    moves = np.diag(np.where(u + steps > simulator.high, -steps, steps))
    return [simulator.actions.rounded(np.maximum(u + move, simulator.low)) for move in moves]


def depth(rollout: Rollout) -> tuple[float, int]:
    """How far its barrier is below 0, and after how many safe steps.

    A rollout stops at its first violation, which says little of how deep that would get. With one
    input, whose slope is a secant that can be taken at any step, the fall is therefore continued.
    """
    lowest, step = min(rollout.lack, default=rollout.barrier), len(rollout.inputs)
    if rollout.fatal is None or len(rollout.fatal) > 1 or step < 2 or lowest == -math.inf:
        return lowest, step
    before, last = (margins[rollout.lack.index(lowest)] for margins in rollout.margins[-2:])
    fall, braking = lowest - last, max(lowest - 2 * last + before, 0.0)
    while step < len(rollout.inputs) + FORETOLD and (fall := fall + braking) < 0:
        lowest, step = lowest + fall, step + 1
    return lowest, step


def secant(failed: Rollout, plan: Rollout) -> np.ndarray:
    """For one input: the slope between a violation and a plan from the same state. It is free."""
    (lowest, step), number = depth(failed), int(np.argmin(failed.lack))
    rise = plan.margins[min(step, len(plan.margins) - 1)][number] - lowest
    return rise / np.subtract(plan.inputs[0], failed.tried[0], dtype=float)


class Slopes:
    """Those that were measured, kept for as long as they hold."""

    def __init__(self) -> None:
        self._known: dict[Hashable, tuple[np.ndarray, int]] = {}
        self._asked = Counter[Hashable]()

    def begin_decision(self) -> None:
        self._asked.clear()

    def get(self, key: Hashable, measure: Callable[[], np.ndarray]) -> np.ndarray:
        old, uses = self._known.get(key, (None, 0))
        self._asked[key] += 1
        if old is not None and uses and self._asked[key] <= TRIES:
            self._known[key] = old, uses - 1
            return old
        new = measure()
        agrees = old is not None and np.linalg.norm(new - old) < AGREEMENT * np.linalg.norm(new)
        self._known[key] = new, REUSES if agrees else 1
        return new
