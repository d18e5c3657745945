"""Find the few backups that together certify most. Soundness does not depend on it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.policies import Chart, Given, Law, Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.synthesis import basins, candidates, horizons, resting, training
from ubf_gym.synthesis.lab import Lab, Sample
from ubf_gym.synthesis.pool import NoBackup, Pool
from ubf_gym.synthesis.race import HASTE, race
from ubf_gym.synthesis.structure import Equilibrium, Structure
from ubf_gym.synthesis.vouching import Finding, patient, plain_doubt, vouched
from ubf_gym.systems.simulated import Simulated
from ubf_gym.systems.twins.errors import brief

SAMPLABLE = 8
"""The most dimensions in which a few hundred runs say much about a terminal set."""
CHEAP = 12
"""Rollouts that take no more steps than this to arrive are not worth trading for a horizon."""
CRASHES = 10
"""Until so many walks have met the edge, nothing is known of how long a dead end lasts."""


class NoneYet(NoBackup):
    """A longer search may yet find one."""


class Search:
    """Each stage ends when the lab has used a given share of its budget.

    Attributes:
        so_far: What to settle for, should the deadline come.
    """

    def __init__(self, lab: Lab, given: list[Policy], guarantee: str | None) -> None:
        self._lab, self._given, self._guarantee, dynamics = lab, given, guarantee, lab.box.dynamics
        self._angles = dynamics.angles if isinstance(dynamics, Simulated) else None
        self._to_rest, self._pool = isinstance(dynamics, Simulated), Pool(lab)
        self._rests = self._doubt = ""
        self._may_place = not any(isinstance(policy, Given) for policy in given)
        self.so_far: list[SimulatedBackup] = []

    def _race(
        self, policies: list[Policy], until: float, seeded: Sequence[Policy] = ()
    ) -> tuple[list[Policy], list[Policy]]:
        """A user's policies are only ranked: each is kept, and none stands in for another."""
        chosen, finalists = race(self._pool, policies, until, seeded)
        return (finalists, chosen[:1]) if self._given else (chosen, finalists)

    def review(self, backups: Sequence[SimulatedBackup]) -> Finding:
        """Only the stages that vouch for a terminal set, for backups that were found before."""
        lab, pool, policies = self._lab, self._pool, self._given
        self.so_far = [backup.without_basin() for backup in backups]
        pool.explore(0.1, self._may_place)
        self._structure(pool.samples[len(lab.starts) :])
        for number, policy in enumerate(policies, 1):
            pool.fill(policy, 0.1 + 0.3 * number / len(policies))
        if any(run.is_safe for run in pool.runs_of(policies[0])):
            pool.push_outwards(policies[0], 0.6)
        structure = self._structure(pool.last_safe_states(policies[0]))
        doubt = plain_doubt(pool, structure)
        for policy in policies:
            doubt = doubt or resting.soak(lab, structure, policy, pool.runs_of(policy)).doubt
        if doubt:
            return patient(pool, structure, policies, doubt)
        return vouched(pool, structure, list(backups), policies, is_model=False)

    def run(self) -> Finding:
        lab, pool, given = self._lab, self._pool, self._given
        pool.explore(0.04, self._may_place)
        structure = self._structure(pool.samples[len(lab.starts) :])
        chosen, finalists = self._race(given or self._propose(structure), 0.17)
        if pool.holds_starts(chosen[0], for_good=self._guarantee == "forever" and not given):
            self.so_far = patient(self._pool, structure, chosen, "").backups
            if not structure.is_coarse:
                lengths = [len(run.vectors) for run in pool.runs_of(chosen[0])]
                lab.budget.allow_for(float(np.mean(lengths)))
            pool.push_outwards(chosen[0], 0.27)
            structure = self._structure(pool.last_safe_states(chosen[0]))
            rivals = self._rivals(structure, chosen[0])
            chosen, finalists = self._race([*chosen, *rivals], 0.55, seeded=chosen[:1])
        elif not given and structure.basis.size:
            learned = training.trained(lab, structure, pool.samples, 0.5)
            chosen, finalists = self._race([*chosen, learned], 0.53)
        lasting = []
        if pool.holds_starts(chosen[0]):
            self.so_far = patient(self._pool, structure, chosen, "").backups
            self._doubt = plain_doubt(self._pool, structure)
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

    def _cheapest(
        self, structure: Structure, chosen: list[Policy], finalists: list[Policy]
    ) -> list[Policy]:
        """The chosen, or a finalist that saves about as many states with much shorter rollouts."""
        lab, runs = self._lab, self._pool.runs
        shared = sorted(set.intersection(*(set(runs[policy]) for policy in finalists)))
        saved = {p: [runs[p][i] for i in shared if runs[p][i].is_safe] for p in finalists}

        def merit(policy: Policy) -> float:
            own = self._pool.runs_of(policy)
            shape = basins.shape_of(lab, structure, policy, own) if saved[policy] else None
            if not (basin := shape and basins.basin_of(lab, policy, shape, own, [], 0.0)):
                return -np.inf
            cost = np.mean([min(basins.arrival(basin, run), lab.length) for run in saved[policy]])
            return len(saved[policy]) / max(map(len, saved.values())) - HASTE * np.log2(cost + 2)

        best = max(finalists, key=lambda policy: merit(policy) + HASTE / 2 * (policy is chosen[0]))
        return chosen if best is chosen[0] else [best]

    def _with_basins(
        self, structure: Structure, chosen: list[Policy], finalists: list[Policy], until: float
    ) -> list[SimulatedBackup]:
        """Where the chosen ones do not settle, the next best may."""
        lab, found, drift = self._lab, list[SimulatedBackup](), ""
        chosen = self._cheapest(structure, chosen, finalists[:4])
        others = dict.fromkeys([*chosen, *finalists[:4], *_homing(finalists)])
        for number, policy in enumerate(others):
            if found and number >= len(chosen):
                break
            stop = lab.used + (until - lab.used) / max(len(chosen) - number, 1)
            self._pool.fill(policy, lab.used + (stop - lab.used) / 4)
            runs = self._pool.runs_of(policy)
            if (shape := basins.shape_of(lab, structure, policy, runs)) is None:
                continue
            longer, doubt = resting.soak(lab, structure, policy, runs)
            drift = drift or doubt
            if not doubt and (basin := basins.basin_of(lab, policy, shape, runs, longer, stop)):
                arrival = basins.settling if self._to_rest else basins.arrival
                times = [arrival(basin, run) for run in runs if run.is_safe]
                latest = max((time for time in times if time < np.inf), default=lab.length)
                found.append(SimulatedBackup(policy, int(np.ceil(1.2 * latest)) + 5, basin))
        self._doubt = self._doubt or ("" if found else drift)
        return found

    def _decide(
        self,
        structure: Structure,
        chosen: list[Policy],
        finalists: list[Policy],
        lasting: list[SimulatedBackup],
    ) -> Finding:
        """A terminal set, unless a horizon is far cheaper and no run that outlived it failed."""
        lab, least, most = self._lab, 0.0, np.inf
        spare = list(dict.fromkeys([*chosen, *_homing(finalists)]))
        holds = self._pool.holds_starts(chosen[0])
        if lasting and len(lasting) < len(self._given):
            settled = [backup.policy for backup in lasting]
            name = next(policy.name for policy in self._given if policy not in settled)
            return patient(self._pool, structure, spare, f"{name} does not settle")
        is_blind = lab.crashes < CRASHES
        needs_patience = is_blind and not lasting and self._guarantee != "forever"
        if holds and (lab.flat_margins or structure.is_coarse or needs_patience):
            return patient(self._pool, structure, spare, self._doubt)
        if lasting:
            policy, basin = lasting[0].policy, lasting[0].basin
            assert basin is not None
            times = [
                basins.arrival(basin, run) for run in self._pool.runs_of(policy) if run.is_safe
            ]
            cost, is_small = np.minimum(times, lab.length).mean(), len(basin.matrix) <= SAMPLABLE
            is_wanted = self._guarantee == "forever" or self._to_rest
            if is_wanted or ((cost <= CHEAP or is_blind) and is_small):
                return vouched(self._pool, structure, lasting, spare, self._to_rest)
            most = cost / 3 if is_small else 2 * cost
        best, chosen = chosen[0], self._damped(chosen, finalists) if holds else chosen
        # Sampling may never have come near the constraint, so the plainest policy stays at hand.
        policies = list(dict.fromkeys([*chosen, next(iter(self._pool.runs))]))
        if holds:  # or else every state is a dead end
            dead_end = self._pool.longest_dead_end(policies)
            least = max(
                horizons.beyond(dead_end),
                horizons.past_lapses(self._pool.runs_of(best) + self._pool.runs_of(chosen[0])),
            )
        if self._guarantee != "forever" and (
            horizon := horizons.shortest(
                lab, self._pool.samples, self._given or policies, least, most
            )
        ):
            return Finding(
                [SimulatedBackup(policy, horizon, None) for policy in policies], self._doubt
            )
        if lasting:
            return vouched(self._pool, structure, lasting, spare, self._to_rest)
        if holds and self._guarantee != "forever":
            return patient(self._pool, structure, spare, self._doubt)
        raise NoneYet(self._failure(chosen[0]))

    def _damped(self, chosen: list[Policy], finalists: list[Policy]) -> list[Policy]:
        """Damping in place of the LQRs, if it saves nearly as many states.

        An LQR may put energy in on its way, and a horizon does not show what comes of that.
        """
        pool, others = self._pool, [x for x in chosen if not x.name.startswith(candidates.HOMING)]
        damper = next((policy for policy in finalists if policy.name == candidates.DAMPING), None)
        if damper is None or others == chosen:
            return chosen
        some = list(pool.runs[chosen[0]])[-max(self._lab.budget.steps // 3600, 8) :]
        own, best = (sum(pool.run(x, i).is_safe for i in some) for x in (damper, chosen[0]))
        return list(dict.fromkeys([damper, *others])) if own >= 0.75 * best > 0 else chosen

    def _failure(self, best: Policy) -> str:
        lab, names = self._lab, Counter(policy.name for policy in self._pool.runs)
        tried = [name if count == 1 else f"{name} ×{count}" for name, count in names.items()]
        fate = "stayed safe but did not settle" + (self._doubt and f": {brief(self._doubt, 70)}")
        if not self._pool.holds_starts(best):
            steps = np.median(
                [len(self._pool.run(best, i).vectors) for i in range(len(lab.starts))]
            )
            fate = f"broke the constraint after {steps:.0f} steps"
        return (
            f"No backup was found in {lab.budget.spent:,} steps. Tried: {_listed(tried)}. "
            f"{self._rests}From the starts the best, {brief(best.name, 40)}, {fate}. Give a policy "
            "that keeps the system safe (backup= of shield, policy= of find_backup), allow more "
            "steps= and seconds=, or check that the constraint can be kept at all."
        )


def _homing(policies: list[Policy]) -> list[Policy]:
    """The best that goes back to the middle: it cannot creep off, and it flees a closing limit."""
    return [policy for policy in policies if policy.name == candidates.HOMING][:1]


def _listed(names: list[str]) -> str:
    """The first and the last, which is the most elaborate."""
    return ", ".join(
        brief(name, 40) for name in (names if len(names) < 5 else [*names[:2], "…", names[-1]])
    )
