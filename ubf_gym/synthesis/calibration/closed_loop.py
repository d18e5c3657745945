"""Run the shield in closed loop, with one draw after another as its plant."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import cycle, islice
from typing import NamedTuple, NoReturn

import numpy as np

from ubf_gym.backups.calibration import Calibration
from ubf_gym.backups.found import FoundBackup
from ubf_gym.certifiers.scenarios.certifier import ScenarioCertifier
from ubf_gym.certifiers.twin import broken_names
from ubf_gym.filters.filter import PASSED, Filter
from ubf_gym.synthesis.budget import Budget
from ubf_gym.synthesis.search import NoBackup
from ubf_gym.systems.attacker import AGENTS, Attacker
from ubf_gym.systems.point import Field
from ubf_gym.systems.scenarios.family import SEEDS, Family
from ubf_gym.systems.scenarios.scenario import Moment, Scenario
from ubf_gym.systems.simulator import HUGE
from ubf_gym.systems.twins.layers import time_limit

EPISODE_STEPS = 200
"""Many short episodes meet more draws than a few long ones."""
SPACING = 5
"""The fewest steps between the corrections that are kept. Each may hold an engine's memory."""
WIDEST = 0.6
"""The room's largest share of what a backup keeps from a usual start."""


class Correction(NamedTuple):
    """A moment at the edge, its inputs, and the numbers of the backup and margin that decided."""

    moment: Moment
    wanted: np.ndarray
    u: np.ndarray
    backup: int
    margin: int
    surplus: float


class Episode(NamedTuple):
    """Its tables have a row for each step, and a column for each margin.

    Attributes:
        seed: The plant's.
        start: The lowest margins under the backup from the start.
        margins: The true ones or, where they are lower, those that the shield saw.
        planned: The lowest of the chosen plan, in any scenario.
        shortfalls: How far `margins` fell below what the worst scenario had predicted for the step.
        peaks: The watch's.
        extent: The lowest and the highest of each component of the observation.
    """

    seed: int
    start: np.ndarray
    margins: np.ndarray
    planned: np.ndarray
    shortfalls: np.ndarray
    peaks: np.ndarray
    extent: np.ndarray
    corrections: list[Correction]


class ClosedLoop:
    """What every stage of a calibration draws on.

    Args:
        family: The simulators.
        found: The backups so far. Stages replace them.
        most: The scenarios' steps for one step of the plant.
        budget, seed: For all stages together.
    """

    def __init__(
        self, family: Family, found: FoundBackup, most: int, budget: Budget, seed: int
    ) -> None:
        self.family, self.found, self.most, self.budget = family, found, most, budget
        self.random = np.random.default_rng([seed, SEEDS])
        self.attacker, self._agents = Attacker(family.lead.actions, self.random), cycle(AGENTS)
        self.length = int(min(time_limit(family.lead.env), EPISODE_STEPS))

    def seeds(self, count: int) -> list[int]:
        return self.random.integers(SEEDS, size=count).tolist()

    def draws(self, count: int) -> list[Scenario]:
        return list(map(self.family.scenario, self.seeds(count)))

    def inputs(self, steps: int) -> Iterator[Field]:
        """Those of the agent whose turn it is."""
        return islice(self.attacker.agent(next(self._agents)), steps)

    @contextmanager
    def isolated(self) -> Iterator[None]:
        with self.family.isolated(), np.errstate(all="ignore"):
            yield

    def certifier(self, calibration: Calibration) -> ScenarioCertifier:
        found = replace(self.found, calibration=calibration)
        return ScenarioCertifier(self.family, found, self.most, learns=False)

    def widest(self, certifier: ScenarioCertifier) -> np.ndarray:
        """The room that still leaves most starts certified."""
        none = 0 * certifier.calibration.room
        starts = np.array([self.episode(certifier, none, 0).start for _ in range(12)])
        if not (saved := starts[starts.min(axis=1) >= 0]).size:
            names = broken_names(starts.min(axis=0).tolist())
            too_wide(f"from no start does it keep {names} in the worst of them")
        return WIDEST * np.median(saved, axis=0)

    def episode(
        self, certifier: ScenarioCertifier, room: np.ndarray, steps: int, among: Sequence[int] = ()
    ) -> Episode:
        """Until the plant violates or ends. It has no steps if the start is refused.

        The plant is a new draw, unless its seed is to be from `among` some.
        """
        certifier.calibration = certifier.calibration._replace(room=room)
        certifier.forget()
        plant = self.family.scenario(int(self.random.choice(among or self.seeds(1))))
        ensemble, scale = certifier.ensemble, certifier.calibration.scale
        checked, counted, due = Filter(certifier), certifier.steps, 0
        rows, corrections = list[np.ndarray](), list[Correction]()
        with self.isolated():
            certifier.see(sight := plant.start(), is_reset=True)
            seen, x = [plant.flat(sight.observation)], np.array(ensemble.margins or [0.0])
            z = certifier.example._replace(x=x, u=plant.origin[1].astype(float))
            is_admitted, start = certifier.start((), z)[2], room + scale * certifier.chosen.lowest
            for wanted in self.inputs(steps) if is_admitted else ():
                outcome = checked.step(
                    checked.blank, z, (wanted - z.u) / checked.actuator.dt, wanted
                )[1]
                chosen, z = certifier.chosen, z._replace(u=outcome.forecast.u)
                worst, lowest = chosen.worst, chosen.lowest
                if outcome.result.status != PASSED and len(rows) >= due:
                    due, backup = len(rows) + SPACING, certifier.backups.index(worst.backup)
                    decided = worst.u, backup, int(lowest.argmin()), worst.surplus
                    corrections.append(Correction(ensemble.moment, wanted, *decided))
                sight, true, has_ended = plant.step(worst.u)
                if has_ended and true[0] == np.inf:  # the simulator has no further step
                    break
                certifier.see(sight, is_reset=False)
                margins = np.minimum(true, ensemble.margins or np.inf)
                rows.append(
                    np.array([margins, room + scale * lowest, room + scale * chosen.next - margins])
                )
                seen.append(plant.flat(sight.observation))
                self.budget.spend(certifier.steps - counted)
                counted = certifier.steps
                if has_ended or min(true) < 0:
                    break
        tables = np.clip(np.nan_to_num(np.reshape(rows, (-1, 3, len(room)))), -HUGE, HUGE)
        margins, planned, shortfalls = np.moveaxis(tables, 1, 0)
        start, extent = np.clip(start, -HUGE, HUGE), np.quantile(seen, [0, 1], axis=0)
        peaks = ensemble.watch.peaks
        return Episode(plant.seed, start, margins, planned, shortfalls, peaks, extent, corrections)


def too_wide(evidence: str) -> NoReturn:
    raise NoBackup(
        f"The range of the simulators, or their noise, is too wide for the backup: {evidence}. "
        "Narrow the range, start further inside the safe set, or give a better backup=, as "
        "learn_backup makes."
    )
