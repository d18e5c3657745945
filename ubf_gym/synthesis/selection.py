"""Pick the few policies that together save the most states."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.synthesis.sampler import Sampler

MOST_BACKUPS, FINALISTS = 3, 4
"""A shield rolls out every backup before it corrects, so it gets few."""
WORTHWHILE = 0.04
"""The share of states that a further backup has to add, if it is no slower than the first."""
HASTE, PROMPT = 0.08, 20
"""How much less a saved state counts for each doubling of its run beyond so many steps."""


def select(
    sampler: Sampler, policies: list[Policy], until: float, seeded: Sequence[Policy] = ()
) -> tuple[list[Policy], list[Policy]]:
    """Successive halving: try the policies on ever more states, and drop the worse half each time.

    The `seeded` ones reach the final whatever the first few states say.
    Returns those worth keeping, and all from best to worst.
    """
    budget, first = sampler.budget, len(sampler.starts)
    order = [0, *(first + sampler.random.permutation(len(sampler.samples) - first)).tolist()]
    order[4:4] = range(1, first)[:3]
    seen, standings = 0, list[Policy]()
    for left in range(max(int(np.ceil(np.log2(len(policies) / FINALISTS))), 0) + 1, 0, -1):
        stop = budget.used + (until - budget.used) / left
        while seen < len(order) and (budget.used < stop or seen < 2):
            for policy in policies:
                sampler.trial(policy, order[seen])
            seen += 1
        gains = _cover(sampler, policies, order[:seen])
        standings = list(dict.fromkeys([*gains, *standings]))
        policies = list(dict.fromkeys([*standings[: max(len(gains) // 2, FINALISTS)], *seeded]))
    steps = {p: sum(len(sampler.trial(p, i).vectors) for i in order[:seen]) for p in gains}
    best, *others = list(gains)[:MOST_BACKUPS]
    needed = {p: WORTHWHILE * max(steps[p] / steps[best], 1) + 1 / seen for p in others}
    return [best, *(policy for policy in others if gains[policy] >= needed[policy])], standings


def _cover(sampler: Sampler, policies: list[Policy], seen: list[int]) -> dict[Policy, float]:
    """The policies in greedy order, each with the share of saved states that it adds."""
    runs = {policy: [sampler.trial(policy, i) for i in seen] for policy in policies}
    saves = {policy: np.array([run.is_safe for run in own]) for policy, own in runs.items()}
    lasts = {p: saves[p] & [not sampler.drifts(run) for run in runs[p]] for p in policies}
    if max(map(np.sum, lasts.values())) >= max(map(np.sum, saves.values())) / 2:
        saves = lasts
    covered, gains = np.zeros(len(seen), bool), {}
    total = max(np.any(list(saves.values()), axis=0).sum(), 1)

    def merit(policy: Policy) -> tuple[float, int, int]:
        """Settling soon makes rollouts short and terminal sets sure."""
        lengths = np.array([len(run.vectors) for run in runs[policy]])
        worth = saves[policy] * (1 - HASTE * np.log2(np.maximum(lengths / PROMPT, 1)))
        return worth[~covered].sum(), saves[policy].sum(), lengths.sum()

    while saves:
        best = max(saves, key=merit)
        gains[best] = (saves[best] & ~covered).sum() / total
        covered |= saves.pop(best)
    return gains
