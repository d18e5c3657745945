"""Calibrate the barrier's level on fresh episodes, under the very filter that a shield runs."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.networks import ActorCritic
from ubf_gym.certifiers.learned import LearnedCertifier
from ubf_gym.filters.filter import BACKUP, PASSED, UNCERTIFIED, Filter
from ubf_gym.runtime.program import Program, Table
from ubf_gym.synthesis.learning.agents import Agents
from ubf_gym.synthesis.learning.practice import GOES_ON, PracticeEnv
from ubf_gym.systems.point import Field, Point

RUNG, RUNGS = 0.045, 20
"""The ladder of levels, in shares of the critic's value at rest."""
LEAPS = 300, 3000
"""A violation that comes within so many steps on a rung is worth one more rung each."""
IN_CHARGE = 0.6
"""The level rises no further once the backup takes this share of the steps."""
RECOVERY = 50
"""Later steps of one takeover do not count in that. A robot that lies on its back is below any
useful level for good, which is no reason to leave one that stands without protection."""
CLIMBING = 2 / 3
"""The share of the steps in which it may rise. The rest then measure it without bias."""
TURN = 250
"""The steps after which an environment gets another agent, and the latest level."""


class Calibrated(NamedTuple):
    """`measured` ends a `Practice`, and `falls` are those of the whole calibration."""

    level: float
    measured: tuple[int, int, float]
    falls: int


class _Row(NamedTuple):
    z: Point
    """Its input is the wanted one before the filter, and the chosen one after."""
    status: Field


class _Attacked:
    """The environments under the filter, each at the rung on which its agent's turn began."""

    def __init__(
        self,
        found: FoundBackup,
        seeker: ActorCritic,
        envs: list[PracticeEnv],
        random: np.random.Generator,
    ) -> None:
        (self._learned,), self._actions, count = found.learned, envs[0].actions, len(envs)
        filter = Filter(certifier := LearnedCertifier(found, self._actions.dtypes))

        def decide(row: _Row) -> _Row:
            outcome = filter.step(filter.blank, row.z, 0 * row.z.u, row.z.u)[1]
            return _Row(row.z._replace(u=outcome.forecast.u), outcome.result.status)

        example = _Row(certifier.example, 0)
        self._program, self._table = Program(decide, example, "auto"), Table(example, count)
        self._envs, self._seeker = envs, seeker
        self._agents = Agents(count, self._actions, self._learned.units, random)
        self._rungs, self._ages, self._held = np.zeros((3, count), int)
        self._had_a_chance = np.zeros(count, bool)
        self.falls = 0

    def level(self, rung: Field) -> Field:
        return RUNG * rung * self._learned.levels.rest

    def round(self, rung: int) -> Counter[str]:
        """One step in each. It counts those on this rung, in episodes that a shield would begin."""
        (z, statuses), units, tally = self._table.view, self._learned.units, Counter[str]()
        # A fall that has begun on a lower rung says nothing of this one.
        is_due = (self._ages == 0) | (self._ages >= TURN) & (statuses < BACKUP)
        for number in np.flatnonzero(is_due).tolist():
            self._agents.draw(number)
            self._rungs[number], self._ages[number] = rung, 0
        z.x[:], z.params[:, 0] = [env.observation for env in self._envs], self.level(self._rungs)
        wanted = units.input(self._agents.act(self._seeker, units.observed(z.x)))
        z.u[:] = self._actions.rounded(wanted)
        self._table.run(self._program)
        self._had_a_chance |= statuses != UNCERTIFIED
        self._held = np.where(statuses >= BACKUP, self._held * (self._ages > 0) + 1, 0)
        self._ages += 1
        for number, (env, status) in enumerate(zip(self._envs, statuses.tolist(), strict=True)):
            step = env.step(z.u[number])
            self.falls += step.violates
            if self._had_a_chance[number] and self._rungs[number] == rung:
                tally.update(steps=1, failed=step.violates, changed=status != PASSED)
                tally.update(free=status < BACKUP, held=bool(0 < self._held[number] <= RECOVERY))
            if step.ending != GOES_ON:
                env.reset()
                self._ages[number] = self._had_a_chance[number] = 0
        return tally


def calibrated(
    found: FoundBackup,
    seeker: ActorCritic,
    envs: list[PracticeEnv],
    rounds: int,
    random: np.random.Generator,
    report: Callable[[int], None],
) -> Calibrated:
    """Climb the ladder at each violation, for as long as the agents get their way at all."""
    attacked, rung, tally = _Attacked(found, seeker, envs, random), 1, Counter[str]()
    for done in range(rounds):
        report(done)
        if done == (climbed := int(CLIMBING * rounds)):
            tally.clear()
        tally += (latest := attacked.round(rung))
        is_in_charge = tally["held"] > IN_CHARGE * (tally["held"] + tally["free"])
        if done < climbed and latest["failed"] and not is_in_charge and rung < RUNGS:
            rung = min(rung + 1 + sum(tally["steps"] < steps for steps in LEAPS), RUNGS)
            tally.clear()
    steps, changed = tally["steps"], tally["changed"] / max(tally["steps"], 1)
    return Calibrated(attacked.level(rung), (steps, int(tally["failed"]), changed), attacked.falls)
