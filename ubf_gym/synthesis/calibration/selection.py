"""On moments at the edge: how far to look ahead, and which few draws are the worst."""

from collections.abc import Sequence
from itertools import count, cycle
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.calibration import Calibration
from ubf_gym.backups.simulated import LOOK_AHEAD, SimulatedBackup
from ubf_gym.certifiers.scenarios.paths import DEEP, SOON, Room, last_danger, roll
from ubf_gym.certifiers.terminal import Horizon
from ubf_gym.synthesis import horizons
from ubf_gym.synthesis.calibration.closed_loop import ClosedLoop, Correction, too_wide
from ubf_gym.synthesis.calibration.exploring import Edge
from ubf_gym.systems.scenarios.scenario import Scenario

LADDER = (2, 3, *horizons.LADDER)
NEAR = 0.1
"""A clearance below this, in units of the scale, is at the edge."""
OVERLOOKED, RARE = 0.02, 0.015
"""A horizon may overlook so much of the scale, and more in this share of the rollouts."""
FEWEST_DRAWS, MOST_DRAWS = 24, 256
FEWEST, MOST = 4, 6
"""Scenarios. The watch needs a few, even where fewer would cover the margins."""
WORTHWHILE, COVERED = 0.25, 0.002
"""A further one has to cover this share of what is uncovered, unless less than so much is."""
HOPELESS, ATTEMPTS = 0.01, 20
"""A range is too wide if this share of its draws fails from each of so many starts."""

HARD = 0.1
"""The share of the draws that count as runners-up."""

Clearances = list[list[float]]


class Selection(NamedTuple):
    """A calibration with its scenarios, and the seeds of the worst draws that are none."""

    calibration: Calibration
    runners_up: list[int]


def shortened(loop: ClosedLoop, edge: Edge) -> list[SimulatedBackup]:
    """The backups, each with the first horizon that sees what a longer one does, and to spare.

    A few moments miss rare dead ends, and to spare costs little: only the slowest scenario goes on
    once the danger is over. A horizon of up to `SOON` steps is rolled out whole in each.
    """
    longer = [x.but(horizon=max(x.horizon * 3 // 2, 13)) for x in loop.found.backups]
    found, backups = list[Clearances](), list(loop.found.backups)
    for number, scenario in enumerate(loop.draws(8)):
        moments = edge.moments
        if number % 2:  # a correction would find any input whose danger lies beyond the horizon
            inputs = loop.attacker.agent("random")
            moments = [one._replace(u=next(inputs)) for one in moments]
        found += _rollouts(loop, scenario, longer, moments, edge.rough)
    for number, backup in enumerate(longer):
        if own := [x for x, one in zip(found, cycle(edge.moments)) if one.backup == number]:
            ladder = (h for h in LADDER if h < backup.horizon and _suffices(backup, h, own))
            least = backup.but(horizon=min(next(ladder, backup.horizon), LOOK_AHEAD[1]))
            backups[number] = _lengthened(least) if least.horizon > SOON else least
    return backups


def _lengthened(backup: SimulatedBackup) -> SimulatedBackup:
    return backup.but(horizon=min(backup.horizon * 3 // 2 + 1, max(backup.horizon, LOOK_AHEAD[1])))


def _suffices(backup: SimulatedBackup, horizon: int, found: list[Clearances]) -> bool:
    """Whether the rollouts that pass with this horizon seldom come nearer later."""

    def seen(path: Clearances) -> np.ndarray:
        ending = Horizon(backup.but(horizon=horizon), 1)
        ends = (n for n in range(horizon, len(path)) if ending(None, path[:n]))  # type: ignore[arg-type]
        return np.min(path[: next(ends, len(path))], axis=0)

    cut, whole = np.array([*map(seen, found)]), np.array([np.min(x, axis=0) for x in found])
    is_open = cut.min(axis=1) > -OVERLOOKED
    is_missed = (np.minimum(cut, NEAR / 2) - whole > OVERLOOKED).any(axis=1)
    return bool((is_open & is_missed).sum() <= RARE * is_open.sum())


def selected(loop: ClosedLoop, edge: Edge, until: float) -> Selection:
    """The draws whose rollouts reach lowest, of all that are made within the budget."""
    table, hopeless, backups = dict[int, np.ndarray](), list[int](), loop.found.backups
    slowness = dict[int, int]()
    for draws in count():
        if draws >= MOST_DRAWS or (draws >= FEWEST_DRAWS and loop.budget.used > until):
            break
        (scenario,) = loop.draws(1)
        # Noise that no backup survives would stop the shield for good, so it is left to the risk.
        if not (failures := _failures(loop, scenario, edge.rough.scale)):
            found = _rollouts(loop, scenario, backups, edge.moments, edge.rough)
            table[scenario.seed] = np.clip([np.min(x, axis=0) for x in found], -DEEP, 1).ravel()
            slowness[scenario.seed] = sum(map(last_danger, found))
        elif failures == ATTEMPTS:
            hopeless.append(scenario.seed)
    if len(hopeless) > HOPELESS * draws or not table:
        example = f", such as model(np.random.default_rng({hopeless[0]}))" if hopeless else ""
        too_wide(f"it fails from the start in {draws - len(table)} of {draws} draws{example}")
    seeds, lowest = np.array(list(table)), np.array(list(table.values()))
    rows = worst_few(lowest, _affordable(backups, loop.most))
    ordered = seeds[rows].tolist()
    if max(backup.horizon for backup in backups) > SOON:
        ordered.sort(key=slowness.__getitem__, reverse=True)
    chosen = edge.rough._replace(seeds=ordered, draws=draws)
    return Selection(chosen, seeds[runners_up(lowest, rows)].tolist())


def repaired(
    loop: ClosedLoop, chosen: Calibration, seed: int, may_lengthen: bool
) -> Calibration | None:
    """After a violation: make a scenario of that plant and look further ahead, if either fits."""
    backups, seeds = loop.found.backups, chosen.seeds
    has_space = len(seeds) < _affordable(backups, loop.most)
    if has_space and not _failures(loop, loop.family.scenario(seed), chosen.scale):
        seeds = [*seeds, seed]
    longer = list(map(_lengthened, backups))
    gains = any(new.horizon > old.horizon for old, new in zip(backups, longer, strict=True))
    if may_lengthen and gains and len(seeds) <= _affordable(longer, loop.most):
        loop.found.backups = longer
    elif seeds == chosen.seeds:
        return None
    return chosen._replace(seeds=seeds)


def _affordable(backups: list[SimulatedBackup], most: int) -> int:
    """How many scenarios fit into a step's work."""
    return min(max(most // (4 * max(backup.horizon for backup in backups) + 4), 1), MOST)


def _failures(loop: ClosedLoop, scenario: Scenario, scale: np.ndarray) -> int:
    """From how many starts in a row, each with other noise, no backup keeps a draw safe."""
    simulator, room = scenario.simulator, Room.of(0 * scale, scale)
    with loop.isolated():
        for attempt in range(ATTEMPTS):
            scenario.origin = simulator.draw(scenario.seed + attempt, anew=False)
            for backup in loop.found.backups:
                if roll(scenario, backup, scenario.asks(backup.policy), room).surplus >= 0:
                    return attempt
    return ATTEMPTS


def _rollouts(
    loop: ClosedLoop,
    scenario: Scenario,
    backups: Sequence[SimulatedBackup],
    moments: list[Correction],
    rough: Calibration,
) -> list[Clearances]:
    found, room = [], Room.of(rough.room, rough.scale)
    with loop.isolated():
        for one in moments:
            scenario.enter(one.moment)
            found.append(roll(scenario, backups[one.backup], one.u, room).clearances)
    loop.budget.spend(scenario.simulator.steps)
    return found


def worst_few(table: np.ndarray, most: int) -> list[int]:
    """Rows whose minimum lies below nearly all others, picked greedily and then exchanged."""
    distinct = (
        np.sort(np.unique(table, axis=0, return_index=True)[1]) if table.size else range(len(table))
    )
    table = np.minimum(table, NEAR + table.min(axis=0))[:, table.min(axis=0) < 3 * NEAR]

    def uncovered(rows: list[int]) -> float:
        gaps = np.maximum(table[rows].min(axis=0) - table, 0.0)
        return float(np.sqrt((gaps**2).sum() / max(gaps.size, 1)))

    def joined(rows: list[int]) -> list[int]:
        return min(([*rows, row] for row in range(len(table))), key=uncovered)

    chosen = joined([])
    while len(chosen) < most and (left := uncovered(chosen)) > COVERED / 10:
        more = joined(chosen)
        for _ in chosen:
            more = joined(more[1:])
        if len(chosen) >= FEWEST and (left < COVERED or uncovered(more) > (1 - WORTHWHILE) * left):
            break
        chosen = more
    return list(dict.fromkeys([*chosen, *distinct]))[: max(len(set(chosen)), min(FEWEST, most))]


def runners_up(table: np.ndarray, chosen: list[int]) -> list[int]:
    """Of the other rows, those that reach furthest below most, where a column is near the edge."""
    near = table[:, table.min(axis=0) < NEAR]
    depths = np.maximum(np.quantile(near, HARD, axis=0) - near, 0.0).sum(axis=1)
    others = [row for row in np.argsort(-depths, kind="stable").tolist() if row not in chosen]
    return others[: max(int(HARD * len(table)), FEWEST)]
