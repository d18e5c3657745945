"""Follow a policy long after it seems to have stopped, and measure how it comes to rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.policies import Chart, Policy
from ubf_gym.backups.simulated import WINDOW, Basin, Region, Rest, SimulatedBackup
from ubf_gym.certifiers.terminal import Arrival, Evidence, Fate
from ubf_gym.synthesis.lab import STILL, Lab, Run
from ubf_gym.synthesis.structure import Structure

RESTS = 4
FEWEST_SPELLS, MOST_SPELLS = 4, 10
"""A rest is watched in spells of a third of a run, until nothing is on its way anywhere."""
NEGLIGIBLE, ROUNDING = 1e-3, 1e-11
"""The travel that may be left, and a move that is none, in units of the spread."""
CREEP = 1e-8
"""In that unit, a steady move per step that passes for rest: 1% in a million steps."""
SLOW = 0.02
"""Of a run's usual top speed."""
FAR_TRIALS = 80


class Soak(NamedTuple):
    runs: list[Run]
    doubt: str


def soak(lab: Lab, structure: Structure, policy: Policy, runs: Sequence[Run]) -> Soak:
    """Take the runs that ended furthest apart much further. What seemed at rest may be drifting."""
    safe = [run for run in runs if run.is_safe and not run.ended]
    if not safe:
        return Soak([], "")
    ends = lab.weigh(Chart(safe[0].vectors[-1], structure.angles)(_ends(safe)))
    chosen = [0]
    for _ in range(RESTS - 1):
        apart = np.min([np.abs(ends - ends[i]).sum(axis=1) for i in chosen], axis=0)
        chosen.append(int(apart.argmax()))
    margins = np.ptp(np.vstack([run.margins for run in safe]), axis=0)
    longer, swelling = [], []
    for index in dict.fromkeys(chosen):
        run, spells = _rested(lab, structure, policy, safe[index], margins)
        longer.append(run)
        if not run.is_safe and spells:
            return Soak(longer, f"{policy.name} breaks the constraint long after it seems at rest")
        if len(spells) == MOST_SPELLS:
            return Soak(longer, f"the state or a margin keeps drifting while {policy.name} rests")
        if len(spells) >= FEWEST_SPELLS:
            swings = np.ptp(spells[-3:], axis=1)
            swelling.append((swings[1:] > 1.01 * swings[:-1] + ROUNDING).all(axis=0))
    if len(swelling) > 2 and np.all(swelling, axis=0).any():
        return Soak(longer, f"an oscillation keeps growing while {policy.name} rests")
    return Soak(longer, "")


def _ends(runs: Sequence[Run]) -> np.ndarray:
    return np.array([run.vectors[-1] for run in runs])


def _rested(
    lab: Lab, structure: Structure, policy: Policy, run: Run, unit: np.ndarray
) -> tuple[Run, list[np.ndarray]]:
    """The run and its sequel, and each spell of that in units of the spread."""
    vectors, margins, spells = (list[np.ndarray]() for _ in range(3))
    length, chart = max(lab.length // 3, 20), Chart(run.vectors[-1], structure.angles)
    lab.go(run.start)
    while len(spells) < MOST_SPELLS and (len(spells) < FEWEST_SPELLS or _is_trending(spells[-3:])):
        for _ in range(length if vectors else len(run.vectors) + length):
            now, ended = lab.step(policy(lab.box))
            vectors.append(lab.box.vector().copy())
            margins.append(np.clip(now, -1e12, 1e12))
            if ended or not min(now) >= 0:
                return Run(run.start, np.array(vectors), np.array(margins), ended), spells
        moves = lab.weigh(chart(np.array(vectors[-length:])))
        spells.append(np.hstack([moves, margins[-length:] / np.where(unit > 0, unit, 1.0)]))
    return Run(run.start, np.array(vectors), np.array(margins), False), spells


def _is_trending(spells: Sequence[np.ndarray]) -> bool:
    """Whether some column goes one way through three spells, with more than a trifle to come."""
    before, after = np.diff(np.mean(spells, axis=1), axis=0)
    is_one_way = (before * after > 0) & (
        np.abs(after) > 0.25 * np.ptp(spells[-1], axis=0) + ROUNDING
    )
    ratio = np.abs(after) / np.maximum(np.abs(before), 1e-300)
    is_slight = np.abs(after) < CREEP * len(spells[-1])
    is_fading = np.abs(after) < NEGLIGIBLE * (1 - ratio)
    return bool((is_one_way & ((ratio > 1.001) | ~(is_slight | is_fading))).any())


def rest_of(lab: Lab, structure: Structure, runs: Sequence[Run]) -> Rest:
    """How a policy slows down, from its runs."""
    weights = np.isin(np.arange(len(lab.scale)), structure.parts) / lab.scale
    rest = Rest(weights, structure.angles, lab.length, STILL, STILL)
    paths = [run.vectors for run in runs if run.is_safe and len(run.vectors) > 2 * WINDOW]
    speeds = [rest.distances(path[:-WINDOW], path[WINDOW:]) for path in paths]
    if not speeds:
        return rest
    left = [speed[-max(len(speed) // 10, 1) :].max() for speed in speeds]
    still = max(2 * float(np.quantile(left, 0.9)), STILL)
    slow = max(SLOW * float(np.median([speed.max() for speed in speeds])), still)
    times = [np.flatnonzero(speed > slow).max(initial=0) + WINDOW for speed in speeds]
    return rest._replace(steps=int(1.2 * np.quantile(times, 0.95)) + 5, slow=slow, still=still)


def region_of(basin: Basin, rest: Rest, runs: Sequence[Run], clocks: np.ndarray) -> Region | None:
    """None if the basin's size takes in every component, but for `clocks` that do not matter."""
    is_free = (1 - np.einsum("ij,ji->i", basin.inverse, basin.matrix) > 0.01) & ~clocks
    safe, reach = [run.vectors for run in runs if run.is_safe], np.zeros(len(clocks))
    offsets = basin.chart(np.vstack(safe))
    low, high = offsets.min(axis=0), offsets.max(axis=0)
    is_free[[i for i in rest.angles if high[i] - low[i] > 0.95 * 2 * np.pi]] = False
    if not is_free.any():
        return None
    for path in safe:
        sizes = np.linalg.norm(basin.chart(path) @ basin.matrix.T, axis=1)[:, None]
        creep = rest.still * np.arange(len(path))[::-1, None] / WINDOW
        travel = np.abs(Chart(path[-1], rest.angles)(path)) * rest.weights - creep
        ratios = np.where(sizes <= basin.levels[-1], travel / (sizes + basin.wobble), 0.0)
        reach = np.maximum(reach, ratios.max(axis=0))
    return Region(np.where(is_free, low, -np.inf), np.where(is_free, high, np.inf), reach * is_free)


def fails_far_away(lab: Lab, backup: SimulatedBackup, runs: Sequence[Run]) -> bool:
    """Move states of the basin along the directions that it ignores, as far as they stay safe.

    It is for a model, whose every state means something, and whose filter keeps no region.
    """
    basin, random, safe = backup.basin, lab.random, [run for run in runs if run.is_safe]
    assert basin is not None
    free = np.eye(len(lab.scale)) - basin.inverse @ basin.matrix
    for _ in range(FAR_TRIALS if backup.region else 0):
        run = safe[int(random.integers(len(safe)))]
        inside = [x for x in run.vectors[:40] if basin.size(x) <= basin.levels[-1]]
        shift = free @ (lab.scale * random.normal(size=len(free))) * 10 ** random.uniform(0, 4)
        for _ in range(40 if inside else 0):
            lab.go(run.start._replace(vector=inside[0] + shift, is_exact=False))
            seen = [lab.step(backup.policy(lab.box))[0]]
            if min(seen[0]) >= 0 and basin.holds(basin.size(lab.box.vector()), seen[0]):
                if not _comes_to_rest(lab, backup, seen):
                    return True
                break
            shift *= random.uniform(0.5, 0.9)
    return False


def _comes_to_rest(lab: Lab, backup: SimulatedBackup, seen: list[list[float]]) -> bool:
    arrival = Arrival(Evidence(backup.but(horizon=1)), 1, is_test=True)
    while (fate := arrival(lab.box, seen)) is None:
        seen.append(lab.step(backup.policy(lab.box))[0])
        if not min(seen[-1]) >= 0:
            return False
    return fate is Fate.LASTS and not arrival.is_contradicted
