"""The states that candidates are tried on, and what became of each candidate from each."""

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.synthesis.lab import Lab, Run, Sample

MOST_DOUBTFUL = 40
"""So many states that some other policy lost are looked at too, in the search for dead ends."""


class NoBackup(ValueError):
    """The search found nothing that keeps the system safe."""


class Pool:
    """`samples` begins with the lab's starts. `runs` holds each policy's runs by sample."""

    def __init__(self, lab: Lab) -> None:
        self.lab, self.samples = lab, list(lab.starts)
        self.runs: dict[Policy, dict[int, Run]] = {}

    def run(self, policy: Policy, index: int) -> Run:
        runs = self.runs.setdefault(policy, {})
        if index not in runs:
            runs[index] = self.lab.run(policy, self.samples[index])
        return runs[index]

    def runs_of(self, policy: Policy) -> list[Run]:
        return list(self.runs[policy].values())

    def fill(self, policy: Policy, until: float) -> None:
        """Run a policy from the first start, and from as many samples as the budget allows."""
        for index in [0, *self.lab.random.permutation(len(self.samples)).tolist()]:
            if self.lab.used < until or not index:
                self.run(policy, index)

    def explore(self, until: float, may_place: bool) -> None:
        """Walk at random from the starts. Unless `may_place`, each state keeps a snapshot."""
        lab, pool = self.lab, self.samples
        while len(pool) < len(lab.starts) + 120 and (
            lab.used < until or len(pool) == len(lab.starts)
        ):
            start, known = lab.starts[lab.random.integers(len(lab.starts))], len(pool)
            pool += lab.wander(start, int(lab.random.integers(1, lab.length)), keep=3)
            if known <= len(lab.starts) + 3 < len(pool) and may_place:
                lab.test_placing(pool[len(lab.starts) :])
            if lab.budget.spent > 0.1 * lab.budget.steps and len(pool) == len(lab.starts):
                raise NoBackup(
                    "Every random input broke the constraint in its first step, from every start. "
                    "It must be at least 0 where it is safe, and hold after a reset."
                )
        spread = np.std([sample.vector for sample in pool], axis=0)
        lab.scale = np.where(spread > 1e-9, spread, 1.0)

    def push_outwards(self, policy: Policy, until: float) -> None:
        """Walk on from the outermost states that a policy saves, as an agent under it would."""
        lab, pool, runs = self.lab, self.samples, self.runs[policy]
        while lab.used < until and len(pool) < 400:
            saved = [i for i, run in runs.items() if run.is_safe]
            places = lab.weigh(np.array([pool[i].vector for i in saved]))
            parent = pool[saved[(places @ lab.random.normal(size=places.shape[1])).argmax()]]
            if lab.can_place and lab.random.random() < 0.4:  # or from anywhere on a close shave
                tight = lab.random.integers(runs[saved[0]].margins.shape[1])
                some = lab.random.choice(saved, 12)
                run = min((runs[i] for i in some), key=lambda run: run.margins[:, tight].min())
                step = int(len(run.vectors) * lab.random.random() ** 3)
                parent = Sample(run.start.snapshot, run.vectors[step], False)
            for child in lab.wander(parent, int(2 ** lab.random.uniform(0, 4.5))):
                pool.append(child)
                runs[len(pool) - 1] = lab.run(policy, child)
            lab.budget.spend(1)
        spread = np.std([pool[i].vector for i, run in runs.items() if run.is_safe], axis=0)
        lab.scale = np.where(spread > 1e-9, spread, lab.scale)

    def last_safe_states(self, policy: Policy) -> list[Sample]:
        """Just before each failure, where whatever bears on a constraint shows."""
        failed = [
            run for run in self.runs[policy].values() if not run.is_safe and len(run.vectors) > 1
        ]
        failed.sort(key=lambda run: -len(run.vectors))
        return [
            Sample(run.start.snapshot, run.vectors[-2], False) for run in failed[:4]
        ] + self.samples

    def holds_starts(self, policy: Policy, for_good: bool = False) -> bool:
        """Whether it keeps some starts safe for long. Reset draws the others again."""
        runs = [self.run(policy, index) for index in range(len(self.lab.starts))]
        return bool(
            np.mean([run.is_safe and not (for_good and self.lab.drifts(run)) for run in runs])
            >= 0.2
        )

    def longest_dead_end(self, policies: list[Policy]) -> int:
        """Of the states that no policy saves, the most steps for which one still looks safe."""
        longest = 0
        failed = {i for runs in self.runs.values() for i, run in runs.items() if not run.is_safe}
        for index in sorted(failed)[-MOST_DOUBTFUL:] + list(self.runs[policies[0]]):
            if not any(self.run(policy, index).is_safe for policy in policies):
                longest = max(longest, *(len(self.run(p, index).vectors) - 1 for p in policies))
        return longest
