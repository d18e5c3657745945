"""Backups for a horizon that the user has fixed: those under which the margins fall least in it.

That needs no walk to reach the edge, as the choice of a horizon does.
"""

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.synthesis import candidates
from ubf_gym.synthesis.sampler import Sample, Sampler
from ubf_gym.synthesis.selection import MOST_BACKUPS
from ubf_gym.synthesis.structure import Structure

REGRESSED = 0.4
"""The share of the budget at which the measuring of constant inputs ends."""
WORTHWHILE = 0.1
"""A further backup has to close this share of the gap between the first and the best of all."""


def backups(
    sampler: Sampler, structure: Structure, laws: list[Policy], horizon: int
) -> list[SimulatedBackup]:
    """The best first. They are judged on as many sampled states as the budget allows."""
    now = np.array([_lowest(sampler, laws[0], sample, 1) for sample in sampler.samples])
    nearest = [sampler.samples[i] for i in np.argsort(now, kind="stable")]
    policies = [*laws, *_retreats(sampler, structure, nearest[: len(nearest) // 2 + 1], horizon)]
    rows: list[list[float]] = []
    for sample in nearest:
        if not rows or sampler.budget.used < 0.9:
            rows.append([_lowest(sampler, policy, sample, horizon) for policy in policies])
    return [SimulatedBackup(policies[i], horizon) for i in _cover(np.array(rows))]


def _lowest(sampler: Sampler, policy: Policy, start: Sample, steps: int) -> float:
    return float(sampler.rollout(policy, start, steps).margins.min())


def _retreats(
    sampler: Sampler, structure: Structure, samples: list[Sample], horizon: int
) -> list[Policy]:
    """Constant inputs up the lowest margin's mean slope, by least squares on opposite pairs."""
    if not sampler.simulator.actions.is_continuous:
        return []
    idle, reach = structure.idle, structure.reach
    moves, rises = list[np.ndarray](), list[float]()
    while sampler.budget.used < REGRESSED or not moves:
        (sample,), move = sampler.pick(samples, 1), sampler.random.uniform(-1, 1, len(idle))
        pair = (candidates.constant(sampler, idle + way * reach * move) for way in (1, -1))
        one, other = (_lowest(sampler, policy, sample, horizon) for policy in pair)
        moves.append(move)
        rises.append(np.sign(one - other))  # margins have no scale, and may be infinite
    slope = np.linalg.lstsq(np.array(moves), np.array(rises), rcond=None)[0]
    way = slope / max(np.abs(slope).max(), 1e-300)
    inputs = (idle + reach * np.clip(size * way, -1, 1) for size in (0.25, 0.5, 1.0, 2.0))
    return [candidates.constant(sampler, np.clip(u, sampler.low, sampler.high)) for u in inputs]


def _cover(lowest: np.ndarray) -> list[int]:
    """Greedily, from the lowest margin of each state (a row) under each policy (a column)."""
    spread = np.ptp(lowest, axis=1, keepdims=True)
    lack = (lowest.max(axis=1, keepdims=True) - lowest) / np.where(spread > 0, spread, 1.0)
    chosen = [int(lack.sum(axis=0).argmin())]
    needed = WORTHWHILE * lack[:, chosen[0]].sum()
    while len(chosen) < MOST_BACKUPS:
        left = lack[:, chosen].min(axis=1, keepdims=True)
        gains = np.maximum(left - lack, 0).sum(axis=0)
        if gains.max() <= needed:
            break
        chosen.append(int(gains.argmax()))
    return chosen
