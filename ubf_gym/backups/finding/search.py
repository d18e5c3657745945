"""Find the few backups that together certify most. Soundness does not depend on it."""

import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple, Self

import numpy as np

from ubf_gym import validation
from ubf_gym.backups.course import Chart, Course, Given, Law, Policy
from ubf_gym.backups.finding import basins, candidates, horizons, training
from ubf_gym.backups.finding.lab import Lab, Run, Sample
from ubf_gym.backups.finding.structure import Rest, Structure
from ubf_gym.systems.sandbox import Sandbox

SECONDS = 50.0
MOST_BACKUPS = 3
WORTHWHILE = 0.04
"""The share of states that a further backup has to add."""
HASTE = 0.2
"""How much less a saved state counts if its run never comes to rest."""
SAMPLABLE = 8
"""The most dimensions in which a few hundred runs say much about a terminal set."""
CHEAP = 12
"""Rollouts that take no more steps than this to arrive are not worth trading for a horizon."""


class NoBackup(ValueError):
    """The search found nothing that keeps the system safe."""


class Request(NamedTuple):
    """The options of `find_backup` that every search takes."""

    guarantee: str | None
    seed: int
    seconds: float
    progress: bool

    @classmethod
    def of(cls, guarantee: str | None, seed: int, seconds: float, progress: bool | None) -> Self:
        if guarantee is not None:
            validation.one_of("guarantee", guarantee, ["forever", "horizon"])
        shown = sys.stderr.isatty() if progress is None else validation.flag("progress", progress)
        seed, seconds = validation.count("seed", seed, 0), validation.number("seconds", seconds)
        return cls(guarantee, seed, seconds, shown)


def search(
    box: Sandbox,
    given: Policy | None,
    angles: Sequence[int] | None,
    request: Request,
    to_rest: bool = False,
) -> list[Course]:
    """Backups for a sandbox.

    Args:
        box: The system.
        given: The only policy to consider, if the user has one.
        angles: The state's angles, or None to find them.
        request: The user's options.
        to_rest: Make each horizon long enough to settle, for a terminal set that may yet shrink.
    """
    from rich.console import Console  # slow to import
    from rich.progress import Progress

    bar = Progress(
        console=Console(stderr=True),
        transient=request.progress and sys.stderr.isatty(),
        disable=not request.progress,
    )
    with (
        bar if request.progress else nullcontext(),
        box.simulator.experimenting(),
        np.errstate(all="ignore"),
    ):
        task = bar.add_task("Finding a backup", total=1.0)
        lab = Lab(box, request.seed, request.seconds, lambda done: bar.update(task, completed=done))
        courses = _Search(lab, given, angles, request.guarantee, to_rest).courses()
        bar.update(task, completed=1.0)
    return courses


class _Search:
    """Each stage ends when the lab has used a given share of its budget."""

    def __init__(
        self,
        lab: Lab,
        given: Policy | None,
        angles: Sequence[int] | None,
        guarantee: str | None,
        to_rest: bool,
    ) -> None:
        self._lab, self._given, self._angles, self._guarantee = lab, given, angles, guarantee
        self._to_rest = to_rest
        self._pool: list[Sample] = list(lab.starts)
        self.runs: dict[Policy, dict[int, Run]] = {}
        """For each candidate, its run from each state of the pool that it was tried on."""
        self._ranking: list[Policy] = []
        self._rests = ""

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
            chosen = self._choose([*chosen, *self._rivals(structure, chosen[0])], 0.55)
        lasting = []
        if self._holds_starts(chosen) and self._guarantee != "horizon":
            lasting = self._with_basins(structure, chosen, 0.85)
        return self._decide(chosen, lasting)

    # States to try candidates on

    def _explore(self, until: float) -> None:
        lab, pool = self._lab, self._pool
        while len(pool) < len(lab.starts) + 120 and (
            lab.used < until or len(pool) == len(lab.starts)
        ):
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

    def _push_outwards(self, policy: Policy, until: float) -> None:
        """Walk on from the outermost states that a policy saves, as an agent under it would."""
        lab, pool, runs = self._lab, self._pool, self.runs[policy]
        while lab.used < until and len(pool) < 400:
            saved = [i for i, run in runs.items() if run.is_safe]
            direction = lab.random.normal(size=len(lab.weights)) @ lab.weights
            parent = pool[max(saved, key=lambda i: pool[i].vector @ direction)]
            if lab.can_place and lab.random.random() < 0.4:  # or from anywhere on a close shave
                tight = lab.random.integers(runs[saved[0]].margins.shape[1])
                some = lab.random.choice(saved, 12)
                run = min((runs[i] for i in some), key=lambda run: run.margins[:, tight].min())
                step = int(len(run.vectors) * lab.random.random() ** 3)
                parent = Sample(run.start.snapshot, run.vectors[step], False)
            for child in lab.wander(parent, int(2 ** lab.random.uniform(0, 4.5))):
                pool.append(child)
                runs[len(pool) - 1] = lab.run(policy, child)
            lab.spent += 1
        spread = np.std([pool[i].vector for i, run in runs.items() if run.is_safe], axis=0)
        lab.scale = np.where(spread > 1e-9, spread, lab.scale)

    def _last_safe_states(self, policy: Policy) -> list[Sample]:
        """Just before each failure, where whatever bears on a constraint shows."""
        failed = [
            run for run in self.runs[policy].values() if not run.is_safe and len(run.vectors) > 1
        ]
        failed.sort(key=lambda run: -len(run.vectors))
        return [
            Sample(run.start.snapshot, run.vectors[-2], False) for run in failed[:4]
        ] + self._pool

    def _structure(self, samples: Sequence[Sample]) -> Structure:
        lab = self._lab
        count = int(np.clip(lab.budget / (400 * len(lab.scale) + 1), 2, 12))
        spread = [samples[i] for i in lab.random.integers(len(samples), size=count)]
        return Structure(lab, [*samples[: count // 2], *spread][:count], self._angles)

    # Candidates

    def _propose(self, structure: Structure) -> list[Policy]:
        lab, start = self._lab, self._lab.starts[0]
        chart, seeds = Chart(start.vector, structure.angles), [start]
        for group in lab.starts, self._pool:
            middle = start.vector + chart(np.array([sample.vector for sample in group])).mean(
                axis=0
            )
            seeds.insert(0, Sample(start.snapshot, middle, False))
        seeds += [self._pool[i] for i in lab.random.integers(len(self._pool), size=3)]
        seeds = seeds[1:2] if lab.budget < 20_000 else seeds
        rests: list[Rest] = [rest for seed in seeds if (rest := structure.rest_near(seed))]
        if rests:  # the deepest inside the constraint that is tightest for it
            widest = np.max([rest.slopes.margins for rest in rests], axis=0)
            rests.sort(key=lambda rest: -(rest.slopes.margins / widest).min())
        found: list[Policy] = [
            *candidates.constants(lab, structure, rests[:1]),
            *candidates.dampers(lab, structure, rests),
        ]
        count = int(np.clip(lab.budget / 16_000, 2, 16))
        for number, rest in enumerate(rests[:3]):
            found += candidates.regulators(lab, structure, rest, 2 if number else count)
        self._rests = f"Newton's method found {len(rests) or 'no'} safe equilibria. "
        return found

    def _rivals(self, structure: Structure, best: Policy) -> list[Policy]:
        if not isinstance(best, Law):
            return []
        count = int(np.clip(self._lab.budget / 16_000, 0, 12))
        return [*self._propose(structure), *candidates.variations(self._lab, best, count)]

    def _run(self, policy: Policy, index: int) -> Run:
        runs = self.runs.setdefault(policy, {})
        if index not in runs:
            runs[index] = self._lab.run(policy, self._pool[index])
        return runs[index]

    def _choose(self, policies: list[Policy], until: float) -> list[Policy]:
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
        self._ranking = [policy for policy, _ in ranked]
        chosen = [
            p for n, (p, gain) in enumerate(ranked[:MOST_BACKUPS]) if not n or gain >= WORTHWHILE
        ]
        for index in range(first):
            self._run(chosen[0], index)
        return chosen

    def _cover(self, policies: list[Policy], seen: list[int]) -> list[tuple[Policy, float]]:
        """The policies in greedy order, each with the share of saved states that it adds."""
        runs = {policy: [self.runs[policy][i] for i in seen] for policy in policies}
        saves = {policy: np.array([run.is_safe for run in own]) for policy, own in runs.items()}
        lasts = {p: saves[p] & [not self._lab.drifts(run) for run in runs[p]] for p in policies}
        if max(map(np.sum, lasts.values())) >= max(map(np.sum, saves.values())) / 2:
            saves = lasts
        covered, ranked = np.zeros(len(seen), bool), list[tuple[Policy, float]]()
        total = max(np.any(list(saves.values()), axis=0).sum(), 1)

        def merit(policy: Policy) -> tuple[float, int, int]:
            """Settling soon makes rollouts short and terminal sets sure."""
            lengths = np.array([len(run.vectors) for run in runs[policy]])
            worth = saves[policy] * (1 - HASTE * lengths / self._lab.length)
            return worth[~covered].sum(), saves[policy].sum(), lengths.sum()

        while saves:
            best = max(saves, key=merit)
            ranked.append((best, (saves[best] & ~covered).sum() / total))
            covered |= saves.pop(best)
        return ranked

    def _holds_starts(self, chosen: list[Policy]) -> bool:
        """Whether it keeps some starts safe for long. Reset draws the others again."""
        runs = [self._run(chosen[0], index) for index in range(len(self._lab.starts))]
        return bool(np.mean([run.is_safe for run in runs]) >= 0.2)

    # The result

    def _with_basins(
        self, structure: Structure, chosen: list[Policy], until: float
    ) -> list[Course]:
        """Where the chosen ones do not settle, the next best may."""
        lab, found = self._lab, list[Course]()
        for number, policy in enumerate(
            [*chosen, *(p for p in self._ranking if p not in chosen)][:6]
        ):
            if found and number >= len(chosen):
                break
            stop = lab.used + (until - lab.used) / max(len(chosen) - number, 1)
            early = lab.used + (stop - lab.used) / 4
            for index in lab.random.permutation(len(self._pool)).tolist():
                if lab.used < early:
                    self._run(policy, index)
            runs = list(self.runs[policy].values())
            if basin := basins.basin_of(lab, structure, policy, runs, stop):
                arrival = basins.settling if self._to_rest else basins.arrival
                times = [arrival(basin, run) for run in runs if run.is_safe]
                latest = max((time for time in times if time < np.inf), default=lab.length)
                found.append(Course(policy, int(np.ceil(1.2 * latest)) + 5, basin))
        return found

    def _decide(self, chosen: list[Policy], lasting: list[Course]) -> list[Course]:
        """A terminal set, unless a horizon is far cheaper and no run that outlived it failed."""
        lab, least, most = self._lab, 0.0, np.inf
        if lasting:
            policy, _, basin = lasting[0]
            assert basin is not None
            runs = self.runs[policy].values()
            times = [basins.arrival(basin, run) for run in runs if run.is_safe]
            cost, is_small = np.minimum(times, lab.length).mean(), len(basin.matrix) <= SAMPLABLE
            if self._guarantee == "forever" or self._to_rest or (cost <= CHEAP and is_small):
                return lasting
            least = max((len(run.vectors) - 1 for run in runs if not run.is_safe), default=0)
            most = cost / 3 if is_small else 2 * cost
        # Sampling may never have come near the constraint, so the plainest policy stays at hand.
        policies = list(dict.fromkeys([*chosen, next(iter(self.runs))]))
        if self._guarantee != "forever" and (
            horizon := horizons.shortest(lab, self._pool, policies, least, most)
        ):
            return [Course(policy, horizon, None) for policy in policies]
        if lasting:
            return lasting
        raise NoBackup(self._failure(chosen[0]))

    def _failure(self, best: Policy) -> str:
        lab, names = self._lab, Counter(policy.name for policy in self.runs)
        tried = [name if count == 1 else f"{name} ×{count}" for name, count in names.items()]
        fate = "stayed safe but did not settle"
        if not self._holds_starts([best]):
            steps = np.median([len(self._run(best, i).vectors) for i in range(len(lab.starts))])
            fate = f"broke the constraint after {steps:.0f} steps"
        return (
            f"No backup was found in {lab.spent:,} steps. Tried: {', '.join(tried)}. {self._rests}"
            f"From the starts the best, {best.name}, {fate}. Give a policy that keeps the system "
            "safe (backup= of shield, policy= of find_backup), allow more seconds=, or check that "
            "the constraint can be kept at all."
        )
