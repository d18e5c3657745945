"""The checked step on a twin, in NumPy: pass, correct through the UBF-QP, or follow the plan."""

from typing import NamedTuple

import numpy as np

from ubf_gym.certifiers.planner import Attempt, Planner
from ubf_gym.filters import qp
from ubf_gym.filters.result import Status
from ubf_gym.filters.search import OVERSHOOT, Effort

EFFORT = Effort(bisections=1)
"""More leave the system so near the edge that later corrections are both more and larger."""


class Choice(NamedTuple):
    attempt: Attempt
    status: Status


def choose(planner: Planner, u: np.ndarray, wanted: np.ndarray) -> Choice:
    """The input to apply after `u`, in place of a wanted one that is within reach."""
    first = planner.check(wanted)
    if first.rollout.passes:
        return Choice(first, Status.PASSED)
    if planner.box.actions.is_discrete:
        attempt, plan = _safest(planner, first)
    else:
        attempt, plan = _nearest(planner, u, first)
    if not attempt.rollout.passes:
        return Choice(attempt, Status.UNCERTIFIED)
    if attempt.u.tobytes() == wanted.tobytes() and planner.box.actions.is_discrete:
        return Choice(attempt, Status.PASSED)
    return Choice(attempt, Status.BACKUP if attempt is plan else Status.CORRECTED)


def masks(planner: Planner) -> np.ndarray:
    """For each discrete action, whether the environment allows it and it would pass."""
    box = planner.box
    passing = [one.u for one in _each_allowed(planner) if one.rollout.passes]
    if not passing and (plan := planner.fall_back()).rollout.passes:
        passing = [plan.u]
    actions = np.arange(box.low[0], box.high[0] + 1)
    return np.isin(actions, passing or _allowed(planner))  # an agent must pick one


def _allowed(planner: Planner) -> np.ndarray:
    box = planner.box
    planner.rewind()
    actions, mask = (
        np.arange(box.low[0], box.high[0] + 1).astype(box.actions.dtype),
        box.dynamics.allowed(),
    )
    return (actions if mask is None else actions[mask])[:, None]


def _each_allowed(planner: Planner) -> list[Attempt]:
    return [planner.check(u) for u in _allowed(planner) if planner.has_room()]


def _safest(planner: Planner, first: Attempt) -> tuple[Attempt, Attempt | None]:
    best = max([first, *_each_allowed(planner)], key=_rank)
    return (best, None) if best.rollout.passes else (plan := planner.fall_back(), plan)


def _rank(attempt: Attempt) -> tuple[bool, float]:
    return attempt.rollout.passes, attempt.rollout.barrier


def _nearest(planner: Planner, u: np.ndarray, first: Attempt) -> tuple[Attempt, Attempt | None]:
    """Also gives the plan's attempt, if it came to that."""
    best = _linearise(planner, u, first)
    if best.rollout.passes:
        return _approach(planner, first.u, first, best, is_blind=False), None
    plan = planner.fall_back()
    return _approach(planner, first.u, best, plan, is_blind=True), plan


def _linearise(planner: Planner, u: np.ndarray, first: Attempt) -> Attempt:
    """As `search.linearise`: solve the UBF-QP, again from each result that fails its check."""
    box, start = planner.box, first.u.astype(float)
    best = last = first
    cuts: list[np.ndarray] = []
    for count in range(EFFORT.linearisations):
        p = planner.slope(last) * (box.dt * box.actuator.scale)
        if not (0 < (length := (p @ p) ** 0.5) < np.inf and np.isfinite(last.rollout.barrier)):
            break
        lowest, highest = np.maximum(box.low, u - box.stride), np.minimum(box.high, u + box.stride)
        low, high = (
            (lowest - start) / (box.dt * box.actuator.scale),
            (highest - start) / (box.dt * box.actuator.scale),
        )
        p, need = p / length, 1e-9 - last.rollout.barrier / length
        cuts.append(np.append(p, -need - p @ ((last.u - start) / (box.dt * box.actuator.scale))))
        v = qp.solve_cuts(np.array(cuts), low, high) * (1 + OVERSHOOT * (1 + 2 * count))
        wanted = np.minimum(np.maximum(start + (box.dt * box.actuator.scale) * v, lowest), highest)
        last, before = planner.check(wanted.astype(box.actions.dtype)), last
        best = max(best, last, key=_rank)
        if best.rollout.passes or last is before:
            break
    return best


def _approach(
    planner: Planner, origin: np.ndarray, bad: Attempt, good: Attempt, is_blind: bool
) -> Attempt:
    """As `search.approach`: move from a passing attempt towards a failing one."""
    box = planner.box
    for _ in range(EFFORT.bisections):
        above, below = good.rollout.barrier, bad.rollout.barrier
        guess = np.nan if is_blind else above / (above - below) - OVERSHOOT / 2
        share = min(max(guess, 0.0), 0.8) if guess == guess else 0.5
        way, correction = np.subtract([bad.u, origin], good.u, dtype=float)
        gain, size = np.linalg.norm(
            [
                share * way / (box.dt * box.actuator.scale),
                correction / (box.dt * box.actuator.scale),
            ],
            axis=1,
        )
        if not (good.rollout.passes and gain > EFFORT.tolerance * size and planner.has_room()):
            break
        trial = planner.check((good.u + share * way).astype(box.actions.dtype))
        bad, good = (bad, trial) if trial.rollout.passes else (trial, good)
    return good
