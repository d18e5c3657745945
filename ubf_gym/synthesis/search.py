"""Find the few backups that together certify most. Soundness does not depend on it."""

from collections import Counter
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from ubf_gym.backups.found import FoundBackup, Origin
from ubf_gym.backups.policies import Given, Law, Policy
from ubf_gym.backups.probes import Probes
from ubf_gym.backups.simulated import LOOK_AHEAD, Basin, SimulatedBackup
from ubf_gym.synthesis import basins, candidates, fixed, horizons, resting, training
from ubf_gym.synthesis.audit import Audit, plain_doubt
from ubf_gym.synthesis.resting import SLACK, SPARE, Doubt
from ubf_gym.synthesis.sampler import Run, Sampler
from ubf_gym.synthesis.selection import FINALISTS, HASTE, select
from ubf_gym.synthesis.structure import Structure
from ubf_gym.systems.twins.errors import brief

EXPLORED, SELECTED, WIDENED, RESELECTED, SAMPLED = 0.04, 0.17, 0.27, 0.55, 0.87
"""The share of the budget at which each stage ends. A first choice of policy only has to lead to
the edge, so most goes to the choice that is made there and to its terminal set."""
TRAINED, COMPARED = 0.5, 0.53
"""Where no first choice holds, training takes the place of the two stages that follow it."""
SAMPLABLE = 8
"""The most dimensions in which a few hundred runs say much about a terminal set."""
CHEAP = 12
"""Rollouts that take no more steps than this to arrive are not worth trading for a horizon."""
CRASHES = 10
"""Until so many walks have met the edge, nothing is known of how long a dead end lasts."""
HELD = 0.2
"""The share of the starts that a backup must keep safe. A reset draws the others again."""


class NoBackup(ValueError):
    """Nothing was found that keeps the system safe. A longer search may yet find something."""


class Search:
    """Its stages in turn. Where policies are `given`, each of them is kept and no other is tried.

    Attributes:
        so_far: What to settle for, should the deadline come.
    """

    _structure: Structure

    def __init__(
        self, sampler: Sampler, origin: Origin, given: list[Policy], guarantee: str | None
    ) -> None:
        self._sampler, self._given, self._guarantee = sampler, given, guarantee
        self._origin, self._is_model = origin, origin.source == "model"
        self._chosen, self._ranked = given, list[Policy]()
        self._equilibria = self._doubt = ""
        self.so_far: list[SimulatedBackup] = []

    def find(self) -> FoundBackup:
        sampler, given = self._sampler, self._given
        self._explore(EXPLORED)
        self._select(given or self._proposed(), SELECTED)
        best = self._chosen[0]
        if self._holds_starts(for_good=self._guarantee == "forever" and not given):
            self.so_far = horizons.until_rest(sampler, self._structure, self._chosen)
            if not self._structure.is_coarse:
                lengths = [len(run.vectors) for run in sampler.runs_of(best)]
                sampler.budget.allow_for(float(np.mean(lengths)))
            self._widen(best, WIDENED)
            rivals = []
            if isinstance(best, Law):
                rivals = [*self._proposed(), *candidates.variations(sampler, best)]
            self._select([*self._chosen, *rivals], RESELECTED, seeded=[best])
        elif not given and self._structure.basis.size:
            learned = training.trained(sampler, self._structure, TRAINED)
            self._select([*self._chosen, learned], COMPARED)
        if not self._holds_starts():
            # No one policy keeps the system safe, but a shield that plans with them may.
            return self._with_horizon(np.inf) or self._fail()
        self.so_far = horizons.until_rest(sampler, self._structure, self._chosen)
        if self._guarantee == "statistical":
            return self._contenders()
        self._doubt = plain_doubt(sampler, self._structure)
        may_last = self._guarantee != "horizon" and not self._is_opaque
        return self._decided(self._basins() if may_last else [])

    def within(self, horizon: int) -> FoundBackup:
        """For a horizon that the user has fixed."""
        self._explore(EXPLORED)
        laws = self._proposed()
        return self.found(fixed.backups(self._sampler, self._structure, laws, horizon), "")

    def audit(self, backups: Sequence[SimulatedBackup]) -> FoundBackup:
        """Only the stages that test a terminal set, for backups that were found before.

        No policy has to be chosen, so the stages that gather states get more of the budget.
        """
        sampler, best = self._sampler, self._given[0]
        self.so_far = [backup.without_basin() for backup in backups]
        self._explore(0.1)
        for number, policy in enumerate(self._given, 1):
            sampler.fill(policy, 0.1 + 0.3 * number / len(backups))
        self._widen(best, 0.6)
        return self._audited(backups, unwatched=self._given)

    def found(
        self, backups: list[SimulatedBackup], doubt: str, probes: Probes | None = None
    ) -> FoundBackup:
        if self._given:
            backups.sort(key=lambda backup: self._given.index(backup.policy))
        return FoundBackup(backups, self._origin, doubt, probes)

    # Policies

    def _explore(self, until: float) -> None:
        sampler = self._sampler
        # To place a state leaves the observation as it was, on which a user's policy acts.
        is_observed = not self._is_model and any(isinstance(x, Given) for x in self._given)
        sampler.explore(until, may_place=not is_observed)
        self._structure = Structure(sampler, sampler.samples[len(sampler.starts) :])

    def _widen(self, policy: Policy, until: float) -> None:
        if self._sampler.safe_runs(policy):
            self._sampler.push_outwards(policy, until)
        self._structure = Structure(self._sampler, self._sampler.last_safe_states(policy))

    def _proposed(self) -> list[Policy]:
        rests = candidates.equilibria(self._sampler, self._structure)
        self._equilibria = f"Newton's method found {len(rests) or 'no'} safe equilibria. "
        return list(candidates.laws(self._sampler, self._structure, rests))

    def _select(self, policies: list[Policy], until: float, seeded: Sequence[Policy] = ()) -> None:
        chosen, ranked = select(self._sampler, policies, until, seeded)
        self._chosen, self._ranked = (ranked, ranked[:1]) if self._given else (chosen, ranked)

    def _holds_starts(self, for_good: bool = False) -> bool:
        """Whether the best policy keeps enough of them safe for long."""
        runs, drifts = self._sampler.from_starts(self._chosen[0]), self._sampler.drifts
        return bool(np.mean([x.is_safe and not (for_good and drifts(x)) for x in runs]) >= HELD)

    def _best_of(self, kind: type) -> list[Policy]:
        return [policy for policy in self._ranked if isinstance(policy, kind)][:1]

    # Terminal sets

    @property
    def _is_opaque(self) -> bool:
        """Whether the margins or the state say too little for a terminal set to be tried."""
        return bool(self._sampler.flat_margins) or self._structure.is_coarse

    def _cost(self, basin: Basin, runs: list[Run]) -> float:
        """The mean steps of a rollout into it."""
        return float(np.mean([min(basins.arrival(basin, x), self._sampler.length) for x in runs]))

    def _cheapest(self) -> list[Policy]:
        """The chosen, or a finalist that saves about as many states with much shorter rollouts."""
        sampler, trials, finalists = self._sampler, self._sampler.trials, self._ranked[:FINALISTS]
        shared = sorted(set.intersection(*(set(trials[policy]) for policy in finalists)))
        saved = {p: [trials[p][i] for i in shared if trials[p][i].is_safe] for p in finalists}

        def merit(policy: Policy) -> float:
            shape = basins.shape_of(sampler, self._structure, policy) if saved[policy] else None
            if not (basin := shape and basins.basin_of(sampler, policy, shape)):
                return -np.inf
            share = len(saved[policy]) / max(map(len, saved.values()))
            return share - HASTE * np.log2(self._cost(basin, saved[policy]) + 2)

        first = self._chosen[0]
        best = max(finalists, key=lambda policy: merit(policy) + HASTE / 2 * (policy is first))
        return self._chosen if best is first else [best]

    def _basins(self) -> list[SimulatedBackup]:
        """Those that settle. Where the chosen ones do not, the next best may."""
        sampler, budget, chosen = self._sampler, self._sampler.budget, self._cheapest()
        found, drift = list[SimulatedBackup](), ""
        others = [*self._ranked[:FINALISTS], *self._best_of(candidates.Homing)]
        for number, policy in enumerate(dict.fromkeys([*chosen, *others])):
            if found and number >= len(chosen):
                break
            stop = budget.used + (SAMPLED - budget.used) / max(len(chosen) - number, 1)
            sampler.fill(policy, budget.used + (stop - budget.used) / 4)
            if (shape := basins.shape_of(sampler, self._structure, policy)) is None:
                continue
            try:
                longer = resting.watched(sampler, self._structure, policy)
            except Doubt as doubt:
                drift = drift or str(doubt)
                continue
            if basin := basins.basin_of(sampler, policy, shape, longer, stop):
                # A model's filter may shrink the set, so its horizon is long enough to settle.
                arrival = basins.settling if self._is_model else basins.arrival
                times = [arrival(basin, run) for run in sampler.safe_runs(policy)]
                latest = max((time for time in times if time < np.inf), default=sampler.length)
                found.append(SimulatedBackup(policy, int(np.ceil(SLACK * latest)) + SPARE, basin))
        self._doubt = self._doubt or ("" if found else drift)
        return found

    def _audited(
        self, lasting: Sequence[SimulatedBackup], unwatched: Sequence[Policy] = ()
    ) -> FoundBackup:
        """The backups with the evidence for their basins or, given a doubt, without basins."""
        sampler, structure, backups = self._sampler, self._structure, list[SimulatedBackup]()
        try:
            if plain := plain_doubt(sampler, structure):
                raise Doubt(plain)
            if restless := [x for x in self._given if all(x is not b.policy for b in lasting)]:
                raise Doubt(f"{restless[0].name} does not settle")
            for policy in unwatched:
                resting.watched(sampler, structure, policy)
            audit = Audit(sampler, structure, lasting[0].policy)
            clocks = audit.harmless_clocks()
            for backup in lasting:
                backups.append(resting.with_evidence(sampler, structure, backup, clocks))
                if self._is_model and backups[-1].region:
                    resting.try_far_away(sampler, backups[-1])
        except Doubt as doubt:
            return self._until_rest(str(doubt))
        return self.found(backups, "", None if self._is_model else audit.probes)

    # The result

    def _decided(self, lasting: list[SimulatedBackup]) -> FoundBackup:
        """A terminal set, unless a horizon is far cheaper and no run that outlived it failed."""
        if found := self._with_horizon(self._longest_horizon(lasting)):
            return found
        if lasting:
            return self._audited(lasting)
        if self._guarantee == "forever" and not self._is_opaque:
            self._fail()
        return self._until_rest(self._doubt)

    def _longest_horizon(self, lasting: list[SimulatedBackup]) -> float:
        """That is better than these backups or, if there are none, than looking ahead to rest."""
        is_blind = self._sampler.crashes < CRASHES
        if self._is_opaque or not (lasting and (basin := lasting[0].basin)):
            return 0 if self._is_opaque or is_blind else np.inf
        cost = self._cost(basin, self._sampler.safe_runs(lasting[0].policy))
        is_small = len(basin.matrix) <= SAMPLABLE
        if self._is_model or (is_small and (cost <= CHEAP or is_blind)):
            return 0
        return cost / 3 if is_small else 2 * cost

    def _with_horizon(self, most: float) -> FoundBackup | None:
        if not most or self._guarantee == "forever":
            return None
        sampler, least, holds = self._sampler, 0, self._holds_starts()
        chosen = self._damped() if holds else self._chosen
        # Sampling may never have come near the constraint, so the plainest policy stays at hand.
        policies = list(dict.fromkeys([*chosen, next(iter(sampler.trials))]))
        if holds:
            least = horizons.past_dead_ends(sampler, policies)
            runs = sampler.runs_of(self._chosen[0]) + sampler.runs_of(chosen[0])
            least = max(least, horizons.past_lapses(runs))
        backups = horizons.shortest(sampler, self._given or policies, least, most)
        return self.found(backups, self._doubt) if backups else None

    def _damped(self) -> list[Policy]:
        """The chosen, with damping in place of the LQRs if it saves nearly as many states."""
        sampler, chosen, brakes = self._sampler, self._chosen, self._best_of(candidates.Brake)
        others = [policy for policy in chosen if not isinstance(policy, candidates.Regulator)]
        if not brakes or others == chosen:
            return chosen
        some = list(sampler.trials[chosen[0]])[-max(sampler.budget.steps // 3600, 8) :]
        own, best = (sum(sampler.trial(x, i).is_safe for i in some) for x in (*brakes, chosen[0]))
        return list(dict.fromkeys([*brakes, *others])) if own >= 0.75 * best > 0 else chosen

    def _contenders(self) -> FoundBackup:
        """For a calibration, which chooses among them and sets their horizon in closed loop."""
        kinds = candidates.Homing, candidates.Regulator, candidates.Brake
        others = [*self._ranked[:FINALISTS], *(x for kind in kinds for x in self._best_of(kind))]
        policies = self._given or dict.fromkeys([*self._chosen, *others])
        horizon = min(self.so_far[0].horizon, LOOK_AHEAD[1])
        return self.found([SimulatedBackup(policy, horizon) for policy in policies], "")

    def _until_rest(self, doubt: str) -> FoundBackup:
        policies = list(dict.fromkeys([*self._chosen, *self._best_of(candidates.Homing)]))
        return self.found(horizons.until_rest(self._sampler, self._structure, policies), doubt)

    def _fail(self) -> NoReturn:
        sampler, best = self._sampler, self._chosen[0]
        counts = Counter(policy.name for policy in sampler.trials)
        names = [brief(name if n == 1 else f"{name} ×{n}", 40) for name, n in counts.items()]
        # The last is the most elaborate.
        tried = ", ".join(names if len(names) < 5 else [*names[:2], "…", names[-1]])
        fate = "stayed safe but did not settle" + (self._doubt and f": {brief(self._doubt, 70)}")
        if not self._holds_starts():
            steps = np.median([len(run.vectors) for run in sampler.from_starts(best)])
            fate = f"broke the constraint after {steps:.0f} steps"
        raise NoBackup(
            f"No backup was found in {sampler.budget.spent:,} steps. Tried: {tried}. "
            f"{self._equilibria}From the starts the best, {brief(best.name, 40)}, {fate}. Give a "
            "policy (backup= of shield, policy= of find_backup), learn one with learn_backup, "
            "allow more steps= and seconds=, or check that the constraint can be kept at all."
        )
