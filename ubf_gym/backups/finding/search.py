"""Find the few backups that together certify most. Soundness does not depend on it."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ubf_gym import validation
from ubf_gym.backups.course import Chart, Course, Given, Law, Policy
from ubf_gym.backups.finding import basins, candidates, horizons, resting, training
from ubf_gym.backups.finding.audit import Audit
from ubf_gym.backups.finding.budget import Budget, default_steps
from ubf_gym.backups.finding.lab import Lab, Run, Sample
from ubf_gym.backups.finding.pool import NoBackup, Pool
from ubf_gym.backups.finding.race import HASTE, race
from ubf_gym.backups.finding.structure import Equilibrium, Structure
from ubf_gym.backups.probes import Probes
from ubf_gym.runtime.deadline import Deadline, Overdue
from ubf_gym.systems.sandbox import Sandbox
from ubf_gym.systems.twins.errors import brief

SECONDS = 50.0
SAMPLABLE = 8
"""The most dimensions in which a few hundred runs say much about a terminal set."""
CHEAP = 12
"""Rollouts that take no more steps than this to arrive are not worth trading for a horizon."""


DEAD_ENDS = 10
GROWTH = 1, 4, 16
"""Of the default budget, for as long as nothing is found and the deadline allows."""


class Request(NamedTuple):
    """The options of `find_backup` that every search takes. Its deadline is running."""

    guarantee: str | None
    seed: int
    steps: int | None
    deadline: Deadline

    @classmethod
    def of(
        cls,
        guarantee: str | None,
        seed: int,
        seconds: float,
        progress: bool | None,
        steps: int | None = None,
    ) -> Self:
        if guarantee is not None:
            validation.one_of("guarantee", guarantee, ["forever", "horizon"])
        shown = None if progress is None else validation.flag("progress", progress)
        steps = None if steps is None else validation.count("steps", steps, 256)
        deadline = Deadline(validation.number("seconds", seconds), shown)
        return cls(guarantee, validation.count("seed", seed, 0), steps, deadline)

    @property
    def key(self) -> tuple[object, ...]:
        return *self[:3], self.deadline.seconds


class Finding(NamedTuple):
    courses: list[Course]
    doubt: str = ""
    """Why no terminal set is trusted."""
    probes: Probes | None = None


def search(
    box: Sandbox,
    given: Policy | None,
    angles: Sequence[int] | None,
    request: Request,
    to_rest: bool = False,
) -> Finding:
    """Backups for a sandbox.

    Args:
        box: The system.
        given: The only policy to consider, if the user has one.
        angles: The state's angles, or None to find them.
        request: The user's options.
        to_rest: Make each horizon long enough to settle, for a terminal set that may yet shrink.
    """
    with box.simulator.experimenting(), np.errstate(all="ignore"):
        steps = request.steps or _default_steps(box)
        found: Finding | None = None
        may_grow = not (request.steps or isinstance(given, Given))
        for factor in (1,) if request.steps or given else GROWTH:
            budget = Budget(factor * steps, box.simulator.seconds, request.deadline, may_grow)
            if factor > 1 and budget.is_cut:
                break
            try:
                found = _Search(
                    Lab(box, request.seed, budget), given, angles, request, to_rest
                ).run()
            except _Untried as error:
                failure = error
            else:
                break
    if found is None:
        raise failure
    return _delivered(found, budget, request)


def audited(box: Sandbox, courses: list[Course], request: Request) -> Finding:
    """Courses from an earlier search, with no more trust in their basins than this system earns."""
    with box.simulator.experimenting(), np.errstate(all="ignore"):
        steps = request.steps or _default_steps(box) // 2
        budget = Budget(steps, box.simulator.seconds, request.deadline, False)
        given = courses[0].policy if isinstance(courses[0].policy, Given) else None
        search = _Search(Lab(box, request.seed, budget), given, None, request, False)
        found = search.review(courses)
    return _delivered(found, budget, request)


def _default_steps(box: Sandbox) -> int:
    box.draw(0)
    margins, _ = box.step(box.fit(box.u))
    return default_steps(len(box.vector()), len(box.low), len(margins))


def _delivered(found: Finding, budget: Budget, request: Request) -> Finding:
    if found.doubt and request.guarantee == "forever":
        raise NoBackup(
            f"No terminal set can be trusted here, because {brief(found.doubt, 200)}. Leave out "
            "guarantee= to get 'horizon', with rollouts that go on until the system has stopped."
        )
    if budget.is_cut:
        again = "" if budget.is_hurried else f", or steps={budget.steps} for this very result"
        warnings.warn(
            f"The deadline, seconds={request.deadline.seconds:g}, cut the search for a backup to "
            f"{min(budget.spent, budget.steps):,} of its {budget.wanted:,} steps, so another "
            f"machine may find another. Allow more seconds={again}.",
            stacklevel=2,
        )
    return found


def _homing(policies: list[Policy]) -> list[Policy]:
    """The best that goes back to the middle: it cannot creep away, and it follows a closing limit."""
    return [policy for policy in policies if policy.name == candidates.HOMING][:1]


def _listed(names: list[str]) -> str:
    """The first and the last, which is the most elaborate."""
    return ", ".join(
        brief(name, 40) for name in (names if len(names) < 5 else [*names[:2], "…", names[-1]])
    )


class _Untried(NoBackup):
    """A longer search may yet find one."""


class _Search:
    """Each stage ends when the lab has used a given share of its budget."""

    def __init__(
        self,
        lab: Lab,
        given: Policy | None,
        angles: Sequence[int] | None,
        request: Request,
        to_rest: bool,
    ) -> None:
        self._lab, self._given, self._angles = lab, given, angles
        self._guarantee, self._seconds = request.guarantee, request.deadline.seconds
        self._to_rest, self._pool, self._rests, self._doubt = to_rest, Pool(lab), "", ""
        self._so_far: list[Course] = []
        """What to settle for, should the deadline come."""

    def run(self) -> Finding:
        try:
            return self._run()
        except Overdue:
            return self._settled_for()

    def review(self, courses: list[Course]) -> Finding:
        lab, pool, self._so_far = self._lab, self._pool, [one.without_basin() for one in courses]
        policies = [course.policy for course in courses]
        try:
            pool.explore(0.1, may_place=self._given is None)
            self._structure(pool.samples[len(lab.starts) :])
            for number, policy in enumerate(policies, 1):
                self._fill(policy, 0.1 + 0.3 * number / len(policies))
            if any(run.is_safe for run in pool.runs[policies[0]].values()):
                pool.push_outwards(policies[0], 0.6)
            structure = self._structure(pool.last_safe_states(policies[0]))
            self._doubt = self._plain_doubt(structure)
            for policy in policies:
                self._doubt = self._doubt or self._soaked(structure, policy)[1]
            if self._doubt:
                return self._patient(structure, policies, self._doubt)
            return self._vouched(structure, courses, policies)
        except Overdue:
            return self._settled_for()

    def _settled_for(self) -> Finding:
        if self._so_far:
            return Finding(self._so_far, "the deadline came before one could be tested")
        budget = self._lab.budget
        raise NoBackup(
            f"The deadline, seconds={self._seconds:g}, came after {budget.spent:,} steps of this "
            "simulator, before any backup was found. Allow more seconds=, or make the twin's "
            "step quicker with advance=."
        ) from None

    def _run(self) -> Finding:
        lab, pool, given = self._lab, self._pool, self._given
        pool.explore(0.04, may_place=not isinstance(given, Given))
        structure = self._structure(pool.samples[len(lab.starts) :])
        chosen, finalists = race(pool, [given] if given else self._propose(structure), 0.17)
        if pool.holds_starts(chosen[0], for_good=self._guarantee == "forever" and not given):
            self._so_far = self._patient(structure, chosen, "").courses
            if not structure.is_coarse:
                lab.budget.allow_for(
                    float(np.mean([len(x.vectors) for x in self._runs(chosen[0])]))
                )
            pool.push_outwards(chosen[0], 0.27)
            structure = self._structure(pool.last_safe_states(chosen[0]))
            rivals = self._rivals(structure, chosen[0])
            chosen, finalists = race(pool, [*chosen, *rivals], 0.55, seeded=chosen[:1])
        elif not given and structure.basis.size:
            learned = training.trained(lab, structure, pool.samples, 0.5)
            chosen, finalists = race(pool, [*chosen, learned], 0.53)
        lasting = []
        if pool.holds_starts(chosen[0]):
            self._so_far = self._patient(structure, chosen, "").courses
            self._doubt = self._plain_doubt(structure)
            if self._guarantee != "horizon" and not (lab.flat_margins or structure.is_coarse):
                lasting = self._with_basins(structure, chosen, finalists, 0.87)
        return self._decide(structure, chosen, finalists, lasting)

    def _structure(self, samples: Sequence[Sample]) -> Structure:
        lab = self._lab
        count = int(np.clip(lab.budget.steps / (400 * len(lab.scale) + 1), 2, 12))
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
        seeds = seeds[1:2] if lab.budget.steps < 20_000 else seeds
        seeds = [] if structure.is_coarse else seeds
        rests: list[Equilibrium] = [rest for seed in seeds if (rest := structure.rest_near(seed))]
        if rests:  # the deepest inside the constraint that is tightest for it
            widest = np.max([rest.slopes.margins for rest in rests], axis=0)
            rests.sort(key=lambda rest: -(rest.slopes.margins / np.maximum(widest, 1e-300)).min())
        found: list[Policy] = [
            *candidates.constants(lab, structure, rests[:1]),
            *candidates.dampers(lab, structure, rests),
        ]
        count = int(np.clip(lab.budget.steps / 8_000, 2, 16))
        for number, rest in enumerate(rests[:3]):
            found += candidates.regulators(lab, structure, rest, 2 if number else count)
        self._rests = f"Newton's method found {len(rests) or 'no'} safe equilibria. "
        return found

    def _rivals(self, structure: Structure, best: Policy) -> list[Policy]:
        if not isinstance(best, Law):
            return []
        count = int(np.clip(self._lab.budget.steps / 8_000, 0, 12))
        return [*self._propose(structure), *candidates.variations(self._lab, best, count)]

    # The result

    def _plain_doubt(self, structure: Structure) -> str:
        """What rules out a terminal set, and takes no experiment to see."""
        simulator = self._lab.box.simulator
        if flat := self._lab.flat_margins:
            return f"margin {flat[0]} is flat, and says nothing of the distance to its edge"
        if simulator.is_random:
            return "the steps draw random numbers"
        if simulator.by_sight:
            return "the simulator's state cannot be read as numbers"
        return "the state has too many numbers to sample" if structure.is_coarse else ""

    def _fill(self, policy: Policy, until: float) -> None:
        lab = self._lab
        for index in [0, *lab.random.permutation(len(self._pool.samples)).tolist()]:
            if lab.used < until or not index:
                self._pool.run(policy, index)

    def _runs(self, policy: Policy) -> list[Run]:
        return list(self._pool.runs[policy].values())

    def _soaked(self, structure: Structure, policy: Policy) -> resting.Soak:
        return resting.soak(self._lab, structure, policy, self._runs(policy))

    def _cheapest(
        self, structure: Structure, chosen: list[Policy], finalists: list[Policy]
    ) -> list[Policy]:
        """The chosen, or a finalist that saves about as many states with much shorter rollouts."""
        lab, runs = self._lab, self._pool.runs
        shared = sorted(set.intersection(*(set(runs[policy]) for policy in finalists)))
        saved = {p: [runs[p][i] for i in shared if runs[p][i].is_safe] for p in finalists}

        def merit(policy: Policy) -> float:
            own = self._runs(policy)
            shape = basins.shape_of(lab, structure, policy, own) if saved[policy] else None
            if not (basin := shape and basins.basin_of(lab, policy, shape, own, [], 0.0)):
                return -np.inf
            cost = np.mean([min(basins.arrival(basin, run), lab.length) for run in saved[policy]])
            return len(saved[policy]) / max(map(len, saved.values())) - HASTE * np.log2(cost + 2)

        best = max(finalists, key=merit)
        return chosen if best is chosen[0] else [best]

    def _with_basins(
        self, structure: Structure, chosen: list[Policy], finalists: list[Policy], until: float
    ) -> list[Course]:
        """Where the chosen ones do not settle, the next best may."""
        lab, found, drift = self._lab, list[Course](), ""
        chosen = self._cheapest(structure, chosen, finalists[:4])
        others = dict.fromkeys([*chosen, *finalists[:4], *_homing(finalists)])
        for number, policy in enumerate(others):
            if found and number >= len(chosen):
                break
            stop = lab.used + (until - lab.used) / max(len(chosen) - number, 1)
            self._fill(policy, lab.used + (stop - lab.used) / 4)
            runs = self._runs(policy)
            if (shape := basins.shape_of(lab, structure, policy, runs)) is None:
                continue
            longer, doubt = self._soaked(structure, policy)
            drift = drift or doubt
            if not doubt and (basin := basins.basin_of(lab, policy, shape, runs, longer, stop)):
                arrival = basins.settling if self._to_rest else basins.arrival
                times = [arrival(basin, run) for run in runs if run.is_safe]
                latest = max((time for time in times if time < np.inf), default=lab.length)
                found.append(Course(policy, int(np.ceil(1.2 * latest)) + 5, basin))
        self._doubt = self._doubt or ("" if found else drift)
        return found

    def _decide(
        self,
        structure: Structure,
        chosen: list[Policy],
        finalists: list[Policy],
        lasting: list[Course],
    ) -> Finding:
        """A terminal set, unless a horizon is far cheaper and no run that outlived it failed."""
        lab, least, most = self._lab, 0.0, np.inf
        spare, holds = (
            list(dict.fromkeys([*chosen, *_homing(finalists)])),
            self._pool.holds_starts(chosen[0]),
        )
        # How long a dead end lasts is known only once several have been met.
        is_blind = lab.crashes < DEAD_ENDS
        if holds and (lab.flat_margins or structure.is_coarse or (is_blind and not lasting)):
            return self._patient(structure, spare, self._doubt or "the edge was seldom met")
        # Sampling may never have come near the constraint, so the plainest policy stays at hand.
        policies = list(dict.fromkeys([*chosen, next(iter(self._pool.runs))]))
        if lasting:
            policy, _, basin, *_ = lasting[0]
            assert basin is not None
            times = [basins.arrival(basin, run) for run in self._runs(policy) if run.is_safe]
            cost, is_small = np.minimum(times, lab.length).mean(), len(basin.matrix) <= SAMPLABLE
            is_wanted = self._guarantee == "forever" or self._to_rest
            if is_wanted or ((cost <= CHEAP or is_blind) and is_small):
                return self._vouched(structure, lasting, spare)
            most = cost / 3 if is_small else 2 * cost
        if holds:  # or else every state is a dead end
            dead_end = self._pool.longest_dead_end(policies)
            least = max(horizons.beyond(dead_end), horizons.past_lapses(self._runs(chosen[0])))
        if self._guarantee != "forever" and (
            horizon := horizons.shortest(lab, self._pool.samples, policies, least, most)
        ):
            return Finding([Course(policy, horizon, None) for policy in policies], self._doubt)
        if lasting:
            return self._vouched(structure, lasting, spare)
        if holds and self._guarantee != "forever":
            return self._patient(structure, spare, self._doubt or "no backup was seen to settle")
        raise _Untried(self._failure(chosen[0]))

    def _vouched(self, structure: Structure, lasting: list[Course], spare: list[Policy]) -> Finding:
        """The courses with the evidence for their basins, if nothing speaks against those."""
        lab, first = self._lab, lasting[0].policy
        if self._doubt:
            return self._patient(structure, spare, self._doubt)
        samples = self._pool.last_safe_states(first)[:3] + self._pool.samples[:-30:-2]
        audit, courses = Audit(lab, structure, first, samples), []
        doubt = audit.doubt() or self._plain_doubt(structure)
        for policy, horizon, basin, *_ in () if doubt else lasting:
            assert basin is not None
            runs = self._runs(policy)
            if not any(run.is_safe for run in runs):
                doubt = f"{policy.name} keeps no sampled state safe"
                break
            rest = resting.rest_of(lab, structure, runs)
            region = resting.region_of(basin, rest, runs, audit.clocks)
            courses.append(Course(policy, horizon, basin, rest, region))
            if self._to_rest and resting.fails_far_away(lab, courses[-1], runs):
                doubt = f"{policy.name} does not come to rest as sampled far from the start"
        return (
            self._patient(structure, spare, doubt) if doubt else Finding(courses, "", audit.probes)
        )

    def _patient(self, structure: Structure, policies: list[Policy], doubt: str) -> Finding:
        """Courses that look ahead until the system has stopped, in place of a terminal set."""
        lab, pool = self._lab, self._pool
        rests = {policy: resting.rest_of(lab, structure, self._runs(policy)) for policy in policies}
        # One that never slows down would pass right up to the horizon, and leave no time to brake.
        best = min(rest.slow for rest in rests.values())
        kept = [policy for policy in policies if rests[policy].still <= 3 * best]
        least = horizons.beyond(pool.longest_dead_end(kept[:1]))
        courses = [Course(policy, 0, None, rests[policy]).without_basin(least) for policy in kept]
        return Finding(courses, doubt)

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
            f"No backup was found in {lab.budget.spent:,} steps. Tried: {_listed(tried)}. {self._rests}"
            f"From the starts the best, {brief(best.name, 40)}, {fate}. Give a policy that keeps the system "
            "safe (backup= of shield, policy= of find_backup), allow more steps= and seconds=, or check that "
            "the constraint can be kept at all."
        )
