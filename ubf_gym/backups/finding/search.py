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
from ubf_gym.backups.finding.lab import Lab, Sample
from ubf_gym.backups.finding.pool import NoBackup, Pool
from ubf_gym.backups.finding.race import race
from ubf_gym.backups.finding.structure import Rest, Structure
from ubf_gym.systems.sandbox import Sandbox

SECONDS = 50.0
SAMPLABLE = 8
"""The most dimensions in which a few hundred runs say much about a terminal set."""
CHEAP = 12
"""Rollouts that take no more steps than this to arrive are not worth trading for a horizon."""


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
        self._pool, self._rests = Pool(lab), ""

    def courses(self) -> list[Course]:
        lab, pool, given = self._lab, self._pool, self._given
        pool.explore(0.04, may_place=not isinstance(given, Given))
        structure = self._structure(pool.samples[len(lab.starts) :])
        chosen, finalists = race(pool, [given] if given else self._propose(structure), 0.17)
        if pool.holds_starts(chosen[0], for_good=self._guarantee == "forever" and not given):
            pool.push_outwards(chosen[0], 0.27)
            structure = self._structure(pool.last_safe_states(chosen[0]))
            chosen, finalists = race(pool, [*chosen, *self._rivals(structure, chosen[0])], 0.55)
        elif not given:
            learned = training.trained(lab, structure, pool.samples, 0.5)
            chosen, finalists = race(pool, [*chosen, learned], 0.53)
        lasting = []
        if pool.holds_starts(chosen[0]) and self._guarantee != "horizon":
            lasting = self._with_basins(structure, chosen, finalists, 0.85)
        return self._decide(chosen, lasting)

    def _structure(self, samples: Sequence[Sample]) -> Structure:
        lab = self._lab
        count = int(np.clip(lab.budget / (400 * len(lab.scale) + 1), 2, 12))
        spread = [samples[i] for i in lab.random.integers(len(samples), size=count)]
        return Structure(lab, [*samples[: count // 2], *spread][:count], self._angles)

    # Candidates

    def _propose(self, structure: Structure) -> list[Policy]:
        lab, start = self._lab, self._lab.starts[0]
        chart, seeds = Chart(start.vector, structure.angles), [start]
        for group in lab.starts, self._pool.samples:
            middle = start.vector + chart(np.array([sample.vector for sample in group])).mean(
                axis=0
            )
            seeds.insert(0, Sample(start.snapshot, middle, False))
        seeds += [
            self._pool.samples[i] for i in lab.random.integers(len(self._pool.samples), size=3)
        ]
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

    # The result

    def _with_basins(
        self, structure: Structure, chosen: list[Policy], finalists: list[Policy], until: float
    ) -> list[Course]:
        """Where the chosen ones do not settle, the next best may."""
        lab, found = self._lab, list[Course]()
        for number, policy in enumerate([*chosen, *(p for p in finalists if p not in chosen)][:6]):
            if found and number >= len(chosen):
                break
            stop = lab.used + (until - lab.used) / max(len(chosen) - number, 1)
            early = lab.used + (stop - lab.used) / 4
            for index in lab.random.permutation(len(self._pool.samples)).tolist():
                if lab.used < early:
                    self._pool.run(policy, index)
            runs = list(self._pool.runs[policy].values())
            if basin := basins.basin_of(lab, structure, policy, runs, stop):
                arrival = basins.settling if self._to_rest else basins.arrival
                times = [arrival(basin, run) for run in runs if run.is_safe]
                latest = max((time for time in times if time < np.inf), default=lab.length)
                found.append(Course(policy, int(np.ceil(1.2 * latest)) + 5, basin))
        return found

    def _decide(self, chosen: list[Policy], lasting: list[Course]) -> list[Course]:
        """A terminal set, unless a horizon is far cheaper and no run that outlived it failed."""
        lab, least, most = self._lab, 0.0, np.inf
        # Sampling may never have come near the constraint, so the plainest policy stays at hand.
        policies = list(dict.fromkeys([*chosen, next(iter(self._pool.runs))]))
        if lasting:
            policy, _, basin = lasting[0]
            assert basin is not None
            runs = self._pool.runs[policy].values()
            times = [basins.arrival(basin, run) for run in runs if run.is_safe]
            cost, is_small = np.minimum(times, lab.length).mean(), len(basin.matrix) <= SAMPLABLE
            if self._guarantee == "forever" or self._to_rest or (cost <= CHEAP and is_small):
                return lasting
            most = cost / 3 if is_small else 2 * cost
        if self._pool.holds_starts(chosen[0]):  # or else every state is a dead end
            least = horizons.beyond(self._pool.longest_dead_end(policies))
        if self._guarantee != "forever" and (
            horizon := horizons.shortest(lab, self._pool.samples, policies, least, most)
        ):
            return [Course(policy, horizon, None) for policy in policies]
        if lasting:
            return lasting
        raise NoBackup(self._failure(chosen[0]))

    def _failure(self, best: Policy) -> str:
        lab, names = self._lab, Counter(policy.name for policy in self._pool.runs)
        tried = [name if count == 1 else f"{name} ×{count}" for name, count in names.items()]
        fate = "stayed safe but did not settle"
        if not self._pool.holds_starts(best):
            steps = np.median(
                [len(self._pool.run(best, i).vectors) for i in range(len(lab.starts))]
            )
            fate = f"broke the constraint after {steps:.0f} steps"
        return (
            f"No backup was found in {lab.spent:,} steps. Tried: {', '.join(tried)}. {self._rests}"
            f"From the starts the best, {best.name}, {fate}. Give a policy that keeps the system "
            "safe (backup= of shield, policy= of find_backup), allow more seconds=, or check that "
            "the constraint can be kept at all."
        )
