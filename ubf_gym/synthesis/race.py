"""Pick the few policies that together save the most states."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.synthesis.pool import Pool

MOST_BACKUPS = 3
WORTHWHILE = 0.04
"""The share of states that a further backup has to add, if it is no slower than the first."""
HASTE, PROMPT = 0.08, 20
"""How much less a saved state counts for each doubling of its run beyond so many steps."""


def race(
    pool: Pool, policies: list[Policy], until: float, seeded: Sequence[Policy] = ()
) -> tuple[list[Policy], list[Policy]]:
    """Race the policies on ever more states, dropping the worse half. Then cover greedily.

    The `seeded` ones reach the final whatever the first few states say.
    Returns those worth keeping, and all from best to worst.
    """
    lab, first = pool.lab, len(pool.lab.starts)
    order = [0, *(first + lab.random.permutation(len(pool.samples) - first)).tolist()]
    order[4:4] = range(1, first)[:3]
    rounds = max(int(np.ceil(np.log2(len(policies) / 4))), 0) + 1
    seen: list[int] = []
    standings: list[Policy] = []
    for left in range(rounds, 0, -1):
        stop = lab.used + (until - lab.used) / left
        while len(seen) < len(order) and (lab.used < stop or len(seen) < 2):
            seen.append(order[len(seen)])
            for policy in policies:
                pool.run(policy, seen[-1])
        ranked = _cover(pool, policies, seen)
        standings = list(dict.fromkeys([*(policy for policy, _ in ranked), *standings]))
        policies = [policy for policy, _ in ranked[: max(len(policies) // 2, 4)]]
        policies += [policy for policy in seeded if policy not in policies]
    steps = {p: sum(len(pool.runs[p][i].vectors) for i in seen) for p, _ in ranked}
    chosen = [best := ranked[0][0]] + [
        policy
        for policy, gain in ranked[1:MOST_BACKUPS]
        if gain >= WORTHWHILE * max(steps[policy] / steps[best], 1) + 1 / len(seen)
    ]
    for index in range(first):
        pool.run(chosen[0], index)
    return chosen, standings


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
        worth = saves[policy] * (1 - HASTE * np.log2(np.maximum(lengths / PROMPT, 1)))
        return worth[~covered].sum(), saves[policy].sum(), lengths.sum()

    while saves:
        best = max(saves, key=merit)
        ranked.append((best, (saves[best] & ~covered).sum() / total))
        covered |= saves.pop(best)
    return ranked
