"""Find the few backups that together certify most. Soundness does not depend on it."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.course import Chart, Course, Given, Law
from ubf_gym.backups.finding import basins, candidates, horizons, training
from ubf_gym.backups.finding.lab import Lab, Run, Sample
from ubf_gym.backups.finding.structure import Rest, Structure

Candidate = Law | Given
MOST_BACKUPS = 3
WORTHWHILE = 0.04
"""The share of states that a further backup has to add."""
CHEAP = 12
"""Rollouts that take no more steps than this to arrive are not worth trading for a horizon."""


class NoBackup(ValueError):
    """The search found nothing that keeps the system safe."""


class Search:
    """One search. Each stage ends when the lab has used a given share of its budget.

    Args:
        lab: The system and the budget.
        given: The only policy to consider, if the user has one.
        angles: The state's angles, or None to find them.
        guarantee: "forever" or "horizon" to accept no other, or None.
    """

    def __init__(
        self, lab: Lab, given: Candidate | None, angles: Sequence[int] | None, guarantee: str | None
    ) -> None:
        self._lab, self._given, self._angles, self._guarantee = lab, given, angles, guarantee
        self._pool: list[Sample] = list(lab.starts)
        self.runs: dict[Candidate, dict[int, Run]] = {}
        """For each candidate, its run from each state of the pool that it was tried on."""
        self._tried: list[str] = []

    def courses(self) -> list[Course]:
        lab = self._lab
        self._explore(0.04)
        structure = self._structure(self._pool[len(lab.starts) :])
        chosen = self._choose([self._given] if self._given else self._propose(structure), 0.17)
        if not self._holds_starts(chosen) and not self._given:
            learned = training.trained(lab, structure, self._pool, 0.5)
            chosen = self._choose([*chosen, learned], 0.53)
        elif self._holds_starts(chosen):
            self._push_outwards(chosen[0], 0.27)
            structure = self._structure(self._last_safe_states(chosen[0]))
            chosen = self._choose([*chosen, *([] if self._given else self._propose(structure))], 0.53)
        lasting = []
        if self._holds_starts(chosen) and self._guarantee != "horizon":
            lasting = self._with_basins(structure, chosen, 0.85)
        return self._decide(chosen, lasting)

    # States to try candidates on

    def _explore(self, until: float) -> None:
        lab, pool = self._lab, self._pool
        while len(pool) < len(lab.starts) + 120 and (lab.used < until or len(pool) == len(lab.starts)):
            start, known = lab.starts[lab.random.integers(len(lab.starts))], len(pool)
            pool += lab.wander(start, int(lab.random.integers(1, lab.length)), keep=3)
            if known <= len(lab.starts) + 3 < len(pool) and not isinstance(self._given, Given):
                lab.test_placing(pool[len(lab.starts) :])
            if lab.used > 0.1 and len(pool) == len(lab.starts):
                raise NoBackup(
                    "Every random input broke the constraint in its first step, from every start. "
                    "It must be at least 0 where it is safe, and hold after a reset."
                )
        spread = np.std([sample.vector for sample in pool], axis=0)
        lab.scale = np.where(spread > 1e-9, spread, 1.0)

    def _push_outwards(self, policy: Candidate, until: float) -> None:
        """Walk on from the outermost states that a policy saves, as an agent under it would."""
        lab, pool, runs = self._lab, self._pool, self.runs[policy]
        while lab.used < until and len(pool) < 400:
            saved = [i for i, run in runs.items() if run.is_safe]
            direction = lab.random.normal(size=len(lab.weights)) @ lab.weights
            parent = pool[max(saved, key=lambda i: pool[i].vector @ direction)]
            for child in lab.wander(parent, int(2 ** lab.random.uniform(0, 4.5))):
                pool.append(child)
                runs[len(pool) - 1] = lab.run(policy, child)
            lab.spent += 1
        spread = np.std([pool[i].vector for i, run in runs.items() if run.is_safe], axis=0)
        lab.scale = np.where(spread > 1e-9, spread, lab.scale)

    def _last_safe_states(self, policy: Candidate) -> list[Sample]:
        """Just before each failure, where whatever bears on a constraint shows."""
        failed = [run for run in self.runs[policy].values() if not run.is_safe and len(run.vectors) > 1]
        failed.sort(key=lambda run: -len(run.vectors))
        return [Sample(run.start.snapshot, run.vectors[-2], False) for run in failed[:4]] + self._pool

    def _structure(self, samples: Sequence[Sample]) -> Structure:
        lab = self._lab
        count = int(np.clip(lab.budget / (400 * len(lab.scale) + 1), 2, 12))
        spread = [samples[i] for i in lab.random.integers(len(samples), size=count)]
        return Structure(lab, [*samples[: count // 2], *spread][:count], self._angles)

    # Candidates

    def _propose(self, structure: Structure) -> list[Candidate]:
        lab, start = self._lab, self._lab.starts[0]
        chart, seeds = Chart(start.vector, structure.angles), [start]
        for group in lab.starts, self._pool:
            middle = start.vector + chart(np.array([sample.vector for sample in group])).mean(axis=0)
            seeds.insert(0, Sample(start.snapshot, middle, False))
        seeds += [self._pool[i] for i in lab.random.integers(len(self._pool), size=3)]
        seeds = seeds[1:2] if lab.budget < 20_000 else seeds
        rests: list[Rest] = [rest for seed in seeds if (rest := structure.rest_near(seed))]
        if rests:  # the deepest inside the constraint that is tightest for it
            widest = np.max([rest.slopes.margins for rest in rests], axis=0)
            rests.sort(key=lambda rest: -(rest.slopes.margins / widest).min())
        found: list[Candidate] = [
            *candidates.constants(lab, structure, rests[:1]),
            *candidates.dampers(lab, structure, rests),
        ]
        count = int(np.clip(lab.budget / 8000, 2, 24))
        for number, rest in enumerate(rests[:3]):
            found += candidates.regulators(lab, structure, rest, 2 if number else count)
        self._tried.append(f"{len(rests)} safe equilibria from {len(seeds)} starting points")
        return found

    def _run(self, policy: Candidate, index: int) -> Run:
        runs = self.runs.setdefault(policy, {})
        if index not in runs:
            runs[index] = self._lab.run(policy, self._pool[index])
        return runs[index]

    def _choose(self, policies: list[Candidate], until: float) -> list[Candidate]:
        """Race the policies on ever more states, dropping the worse half. Then cover greedily."""
        lab, first = self._lab, len(self._lab.starts)
        order = [0, *(first + lab.random.permutation(len(self._pool) - first)).tolist()]
        order[4:4] = range(1, first)[:3]
        rounds = max(int(np.ceil(np.log2(len(policies) / 4))), 0) + 1
        seen: list[int] = []
        for left in range(rounds, 0, -1):
            stop = lab.used + (until - lab.used) / left
            while len(seen) < len(order) and (lab.used < stop or len(seen) < 2):
                seen.append(order[len(seen)])
                for policy in policies:
                    self._run(policy, seen[-1])
            ranked = self._cover(policies, seen)
            policies = [policy for policy, _ in ranked[: max(len(policies) // 2, 4)]]
        chosen = [p for n, (p, gain) in enumerate(ranked[:MOST_BACKUPS]) if not n or gain >= WORTHWHILE]
        for index in range(first):
            self._run(chosen[0], index)
        return chosen

    def _cover(self, policies: list[Candidate], seen: list[int]) -> list[tuple[Candidate, float]]:
        """The policies in greedy order, each with the share of saved states that it adds."""
        runs = {policy: [self.runs[policy][i] for i in seen] for policy in policies}
        saves = {policy: np.array([run.is_safe for run in own]) for policy, own in runs.items()}
        # Among equals, prefer what lasts longer where it fails, and settles sooner where it does not.
        pace = {
            policy: np.mean([-len(run.vectors) if run.is_safe else len(run.vectors) / 10 for run in own])
            for policy, own in runs.items()
        }
        covered, ranked = np.zeros(len(seen), bool), []
        total = max(np.any(list(saves.values()), axis=0).sum(), 1)
        while saves:
            best = max(saves, key=lambda p: ((saves[p] & ~covered).sum(), saves[p].sum(), pace[p]))
            ranked.append((best, (saves[best] & ~covered).sum() / total))
            covered |= saves.pop(best)
        return ranked

    def _holds_starts(self, chosen: list[Candidate]) -> bool:
        """Whether it keeps some starts safe for long. Reset draws the others again."""
        runs = [self._run(chosen[0], index) for index in range(len(self._lab.starts))]
        return bool(np.mean([run.is_safe for run in runs]) >= 0.2)

    # The result

    def _with_basins(self, structure: Structure, chosen: list[Candidate], until: float) -> list[Course]:
        lab, found = self._lab, []
        for number, policy in enumerate(chosen):
            stop = lab.used + (until - lab.used) / (len(chosen) - number)
            halfway = (lab.used + stop) / 2
            for index in lab.random.permutation(len(self._pool)).tolist():
                if lab.used < halfway:
                    self._run(policy, index)
            typical = list(self.runs[policy].values())
            if basin := basins.basin_of(lab, structure, policy, list(typical), stop):
                times = [basins.arrival(basin, run) for run in typical if run.is_safe]
                latest = np.quantile([time for time in times if time < np.inf], 0.97)
                found.append(Course(policy, int(np.ceil(1.2 * latest)) + 5, basin))
        return found

    def _decide(self, chosen: list[Candidate], lasting: list[Course]) -> list[Course]:
        """A terminal set, unless a horizon is far cheaper and no run that outlived it failed."""
        lab, most, least = self._lab, float("inf"), 0.0
        times = []
        if lasting:
            (policy, _, basin), *_ = lasting
            assert basin is not None
            times = [basins.arrival(basin, run) for run in self.runs[policy].values() if run.is_safe]
            cost = float(np.minimum(times, lab.length).mean())
            if self._guarantee == "forever" or cost <= CHEAP:
                return lasting
            most = cost / 3
            least = max((len(run.vectors) for run in self.runs[policy].values() if not run.is_safe), default=0) - 1
        if self._guarantee != "forever" and (horizon := horizons.shortest(lab, chosen, least, most, 1.0)):
            return [Course(policy, horizon, None) for policy in chosen]
        if lasting:
            return lasting
        raise NoBackup(self._failure(chosen))

    def _failure(self, chosen: list[Candidate]) -> str:
        lab, names = self._lab, [policy.name for policy in self.runs]
        kinds = [f"{name} ×{names.count(name)}" if names.count(name) > 1 else name for name in dict.fromkeys(names)]
        runs = [self._run(chosen[0], index) for index in range(len(lab.starts))]
        fate = "stayed safe but did not settle"
        if not self._holds_starts(chosen):
            fate = f"broke the constraint after {np.median([len(run.vectors) for run in runs]):.0f} steps"
        return (
            f"No backup was found in {lab.spent:,} steps. Tried: {', '.join([*kinds, *self._tried[-1:]])}. From "
            f"the starts, the best was {chosen[0].name}, which {fate}. Give a policy that keeps "
            "the system safe (backup= of shield, policy= of find_backup), allow more seconds=, or "
            "check that the constraint can be kept at all."
        )
