"""Pick the few policies that together save the most states."""

import numpy as np

from ubf_gym.backups.course import Policy
from ubf_gym.backups.finding.pool import Pool

MOST_BACKUPS = 3
WORTHWHILE = 0.04
"""The share of states that a further backup has to add."""
HASTE = 0.2
"""How much less a saved state counts if its run never comes to rest."""


def race(pool: Pool, policies: list[Policy], until: float) -> tuple[list[Policy], list[Policy]]:
    """Race the policies on ever more states, dropping the worse half. Then cover greedily.

    Returns those worth keeping, and all the finalists from best to worst.
    """
    lab, first = pool.lab, len(pool.lab.starts)
    order = [0, *(first + lab.random.permutation(len(pool.samples) - first)).tolist()]
    order[4:4] = range(1, first)[:3]
    rounds = max(int(np.ceil(np.log2(len(policies) / 4))), 0) + 1
    seen: list[int] = []
    for left in range(rounds, 0, -1):
        stop = lab.used + (until - lab.used) / left
        while len(seen) < len(order) and (lab.used < stop or len(seen) < 2):
            seen.append(order[len(seen)])
            for policy in policies:
                pool.run(policy, seen[-1])
        ranked = _cover(pool, policies, seen)
        policies = [policy for policy, _ in ranked[: max(len(policies) // 2, 4)]]
    chosen = [p for n, (p, gain) in enumerate(ranked[:MOST_BACKUPS]) if not n or gain >= WORTHWHILE]
    for index in range(first):
        pool.run(chosen[0], index)
    return chosen, [policy for policy, _ in ranked]


def _cover(pool: Pool, policies: list[Policy], seen: list[int]) -> list[tuple[Policy, float]]:
    """The policies in greedy order, each with the share of saved states that it adds."""
    runs = {policy: [pool.runs[policy][i] for i in seen] for policy in policies}
    saves = {policy: np.array([run.is_safe for run in own]) for policy, own in runs.items()}
    lasts = {p: saves[p] & [not pool.lab.drifts(run) for run in runs[p]] for p in policies}
    if max(map(np.sum, lasts.values())) >= max(map(np.sum, saves.values())) / 2:
        saves = lasts
    covered, ranked = np.zeros(len(seen), bool), list[tuple[Policy, float]]()
    total = max(np.any(list(saves.values()), axis=0).sum(), 1)

    def merit(policy: Policy) -> tuple[float, int, int]:
        """Settling soon makes rollouts short and terminal sets sure."""
        lengths = np.array([len(run.vectors) for run in runs[policy]])
        worth = saves[policy] * (1 - HASTE * lengths / pool.lab.length)
        return worth[~covered].sum(), saves[policy].sum(), lengths.sum()

    while saves:
        best = max(saves, key=merit)
        ranked.append((best, (saves[best] & ~covered).sum() / total))
        covered |= saves.pop(best)
    return ranked
