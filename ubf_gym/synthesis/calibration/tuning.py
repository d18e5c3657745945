"""Of the search's contenders, make the backup that serves all draws best at the edge."""

import operator
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple, cast

import numpy as np

from ubf_gym.backups.calibration import Calibration
from ubf_gym.backups.policies import Law, Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.scenarios.ensemble import REMEMBERED
from ubf_gym.certifiers.scenarios.paths import DEEP, last_danger
from ubf_gym.synthesis import candidates
from ubf_gym.synthesis.budget import Budget
from ubf_gym.synthesis.calibration.closed_loop import ClosedLoop
from ubf_gym.synthesis.calibration.exploring import Edge
from ubf_gym.systems.scenarios.scenario import Moment, Scenario
from ubf_gym.systems.simulator import Snapshot

ROUNDS = 200
STEPS = 45
"""The fewest of a run."""
RECOVERY, LATENESS = 0.2, 0.5
"""Beside its lowest clearance, a run's worth gains by its mean one, and loses by the share of it
in which a margin still closes in: a backup that is soon done needs little room and work."""
HOMING = 0.2
"""What it is worth to return to the middle. A backup that only stops leaves the plant at the edge,
where noise carries it on, and the cases favour the one under which they were met."""
WORTHWHILE = 0.25
"""What a second backup has to add to the mean worth, since it doubles the work of a correction."""


def realisable(loop: ClosedLoop) -> list[SimulatedBackup]:
    """The search's laws, reading only what is alike in all scenarios. No one input could follow a
    law that also reads what `sync` leaves open, such as an input that may or may not lag."""
    plant, *others = loop.draws(12)
    with loop.isolated():
        start, inputs = plant.start(), list(islice(loop.attacker.agent("random"), REMEMBERED))
        moment, vectors = Moment([plant.step(u)[0] for u in inputs][-1], inputs, start), []
        for scenario in others:
            scenario.enter(moment)
            vectors.append(scenario.simulator.vector().copy())
    is_known = np.isclose(vectors, vectors[0]).all(axis=0)
    pairs = ((cast(Law, backup.policy), backup.horizon) for backup in loop.found.backups)
    return [SimulatedBackup(replace(law, gain=law.gain * is_known), h) for law, h in pairs]


def tuned(
    loop: ClosedLoop, contenders: list[SimulatedBackup], edge: Edge, until: float
) -> list[SimulatedBackup]:
    """The cases lie at the edge and a little beyond it, where a better backup shows."""
    scenarios, cases, horizon = loop.draws(8), [], contenders[0].horizon
    with loop.isolated():
        for number, (one, scenario) in enumerate(zip(edge.moments, cycle(scenarios))):
            scenario.enter(one.moment)
            for _ in range(number % 3):
                scenario.simulator.step(scenario.simulator.fit(one.wanted))
            cases.append(_Case(scenario, scenario.simulator.save()))
        if not cases:
            return contenders[:1]
        tuner = _Tuner(cases, edge.rough, horizon, loop.budget)
        policies = tuner.best([backup.policy for backup in contenders], loop.random, until)
    return [SimulatedBackup(policy, horizon) for policy in policies]


class _Case(NamedTuple):
    scenario: Scenario
    origin: Snapshot


class _Tuner:
    """Runs policies for so many `steps` from each case."""

    def __init__(self, cases: list[_Case], rough: Calibration, steps: int, budget: Budget) -> None:
        self._cases, self._steps, self._budget = cases, max(steps, STEPS), budget
        self._room, self._scale = rough.room, rough.scale

    def best(
        self, policies: Sequence[Policy], random: np.random.Generator, until: float
    ) -> list[Policy]:
        """The best law that returns to the middle is improved too, and favoured."""
        worths = {policy: self._worths(policy) for policy in policies}
        ranked = sorted(worths, key=lambda policy: -worths[policy].mean())
        homing = [policy for policy in ranked if isinstance(policy, candidates.Homing)]
        for policy in dict.fromkeys([*homing[:1], ranked[0]]):
            better, own = self._improved(policy, worths.pop(policy), random, until)
            worths[better] = own
        merits = {x: worths[x].mean() + HOMING * isinstance(x, candidates.Homing) for x in worths}
        own = worths.pop(best := max(merits, key=merits.__getitem__))
        gains = {policy: np.maximum(x - own, 0.0).mean() for policy, x in worths.items()}
        second = sorted(gains, key=gains.__getitem__)[-1:]
        return [best, *(policy for policy in second if gains[policy] > WORTHWHILE)]

    def _improved(
        self, policy: Policy, own: np.ndarray, random: np.random.Generator, until: float
    ) -> tuple[Policy, np.ndarray]:
        for _ in range(ROUNDS):
            if not (isinstance(policy, Law) and policy.gain.any()) or self._budget.used > until:
                break
            tried = candidates.varied(policy, random)
            if (other := self._worths(tried, own)).mean() > own.mean():
                policy, own = tried, other
        return policy, own

    def _worths(self, policy: Policy, rival: np.ndarray | None = None) -> np.ndarray:
        """One that is well behind its rival after a third of the cases is given up."""
        worths = np.full(len(self._cases), -np.inf)
        for number, case in enumerate(self._cases):
            is_due = number == len(worths) // 3
            if is_due and rival is not None and (worths - rival)[:number].sum() < -0.01 * number:
                break
            worths[number] = self._worth(policy, case)
        return worths

    def _worth(self, policy: Policy, case: _Case) -> float:
        simulator, seen = case.scenario.simulator, np.full((self._steps, len(self._scale)), -np.inf)
        simulator.load(case.origin)
        bottoms = (-DEEP * self._scale).tolist()
        for step, (margins, _) in enumerate(islice(simulator.rollout(policy), self._steps)):
            seen[step] = margins
            if any(map(operator.lt, margins, bottoms)):
                break
        self._budget.spend(step + 1)
        seen = np.clip((seen - self._room) / self._scale, -DEEP, 2.0)
        least = seen.min(axis=1)
        late = 1.0 if least[-1] <= -DEEP else last_danger(seen) / self._steps
        return float(least.min() + RECOVERY * least.mean() - LATENESS * late)
