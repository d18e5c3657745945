"""Follow a policy long after it seems to have stopped, and measure how it comes to rest."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.backup import MOST_STEPS
from ubf_gym.backups.policies import Chart, Policy
from ubf_gym.backups.simulated import WINDOW, Region, Rest, SimulatedBackup
from ubf_gym.certifiers.terminal import Arrival, TrustedRegion
from ubf_gym.synthesis.sampler import STILL, Run, Sample, Sampler
from ubf_gym.synthesis.structure import Structure
from ubf_gym.systems.simulator import HUGE, Margins

RESTS, FEWEST_SPELLS, MOST_SPELLS = 4, 4, 10
"""So many rests are watched, in spells of a third of a run, until nothing is on its way."""
NEGLIGIBLE, ROUNDING = 1e-3, 1e-11
"""The travel that may be left, and a move that is none, in units of the spread."""
CREEP = 1e-8
"""In that unit, a steady move per step that passes for rest: 1% in a million steps."""
SLOW = 0.02
"""Of a run's usual top speed."""
SLACK, SPARE = 1.2, 5
"""The steps that samples took are raised by this factor and then by so many, for a worse case."""
FAR_TRIALS = 80
"""Places up to 10,000 spreads away, each drawn nearer until it is safe."""


class Doubt(Exception):
    """A reason not to trust a terminal set."""


def watched(sampler: Sampler, structure: Structure, policy: Policy) -> list[Run]:
    """The runs that ended furthest apart, taken much further. If they drift, that is a `Doubt`."""
    safe = [run for run in sampler.runs_of(policy) if run.may_go_on]
    if not safe:
        return []
    ends = np.array([run.vectors[-1] for run in safe])
    ends, chosen = sampler.weigh(Chart(ends[0], structure.angles)(ends)), [0]
    for _ in range(RESTS - 1):
        apart = np.min([np.abs(ends - ends[i]).sum(axis=1) for i in chosen], axis=0)
        chosen.append(int(apart.argmax()))
    margins = np.ptp(np.vstack([run.margins for run in safe]), axis=0)
    longer, swelling, unit = [], [], np.where(margins > 0, margins, 1.0)
    for number in dict.fromkeys(chosen):
        run, spells = _rested(sampler, structure, policy, safe[number], unit)
        longer.append(run)
        if not run.is_safe and spells:
            raise Doubt(f"{policy.name} breaks the constraint long after it seems at rest")
        if len(spells) == MOST_SPELLS:
            raise Doubt(f"the state or a margin keeps drifting while {policy.name} rests")
        if len(spells) >= FEWEST_SPELLS:
            swings = np.ptp(spells[-3:], axis=1)
            swelling.append((swings[1:] > 1.01 * swings[:-1] + ROUNDING).all(axis=0))
    if len(swelling) > 2 and np.all(swelling, axis=0).any():
        raise Doubt(f"an oscillation keeps growing while {policy.name} rests")
    return longer


def _rested(
    sampler: Sampler, structure: Structure, policy: Policy, run: Run, unit: np.ndarray
) -> tuple[Run, list[np.ndarray]]:
    """The run and its sequel, and each spell of that in units of the spread."""
    length, chart = max(sampler.length // 3, 20), Chart(run.vectors[-1], structure.angles)
    spells: list[np.ndarray] = []

    def is_done(vectors: list[np.ndarray], seen: list[Margins]) -> bool:
        if len(vectors) < len(run.vectors) + (len(spells) + 1) * length:
            return False
        moves = sampler.weigh(chart(np.array(vectors[-length:])))
        spells.append(np.hstack([moves, np.clip(seen[-length:], -HUGE, HUGE) / unit]))
        return len(spells) >= FEWEST_SPELLS and not _is_trending(spells[-3:])

    most = len(run.vectors) + MOST_SPELLS * length
    return sampler.rollout(policy, run.start, most, is_done), spells


def _is_trending(spells: Sequence[np.ndarray]) -> bool:
    """Whether some column goes one way through three spells, with more than a trifle to come."""
    before, after = np.diff(np.mean(spells, axis=1), axis=0)
    move, ratio = np.abs(after), np.abs(after) / np.maximum(np.abs(before), 1e-300)
    is_one_way = (before * after > 0) & (move > 0.25 * np.ptp(spells[-1], axis=0) + ROUNDING)
    is_slight, is_fading = move < CREEP * len(spells[-1]), move < NEGLIGIBLE * (1 - ratio)
    return bool((is_one_way & ((ratio > 1.001) | ~(is_slight | is_fading))).any())


def rest_of(sampler: Sampler, structure: Structure, policy: Policy) -> Rest:
    """How a policy slows down, from its runs."""
    weights = np.isin(np.arange(len(sampler.scale)), structure.parts) / sampler.scale
    rest = Rest(weights, structure.angles, sampler.length, STILL, STILL)
    paths = [run.vectors for run in sampler.safe_runs(policy) if len(run.vectors) > 2 * WINDOW]
    speeds = [rest.distances(path[:-WINDOW], path[WINDOW:]) for path in paths]
    if not speeds:
        return rest
    left = [speed[-max(len(speed) // 10, 1) :].max() for speed in speeds]
    still = max(2 * float(np.quantile(left, 0.9)), STILL)
    slow = max(SLOW * float(np.median([speed.max() for speed in speeds])), still)
    times = [np.flatnonzero(speed > slow).max(initial=0) + WINDOW for speed in speeds]
    steps = int(SLACK * np.quantile(times, 0.95)) + SPARE
    return rest._replace(steps=steps, slow=slow, still=still)


def with_evidence(
    sampler: Sampler, structure: Structure, backup: SimulatedBackup, clocks: np.ndarray
) -> SimulatedBackup:
    """With how it comes to rest, and the region in which its basin was sampled.

    There is none if the basin's size takes in every component, but for `clocks` that do not matter.
    """
    policy, basin = backup.policy, backup.basin
    paths = [run.vectors for run in sampler.safe_runs(policy)]
    if not (basin and paths):
        raise Doubt(f"{policy.name} keeps no sampled state safe")
    rest, reach = rest_of(sampler, structure, policy), np.zeros(len(clocks))
    is_free = (1 - np.einsum("ij,ji->i", basin.inverse, basin.matrix) > 0.01) & ~clocks
    offsets = basin.chart(np.vstack(paths))
    low, high = offsets.min(axis=0), offsets.max(axis=0)
    is_free[[i for i in rest.angles if high[i] - low[i] > 0.95 * 2 * np.pi]] = False
    for path in paths:
        sizes = basin.sizes(path)[:, None]
        creep = rest.still * np.arange(len(path))[::-1, None] / WINDOW
        travel = np.abs(Chart(path[-1], rest.angles)(path)) * rest.weights - creep
        ratios = np.where(sizes <= basin.levels[-1], travel / (sizes + basin.wobble), 0.0)
        reach = np.maximum(reach, ratios.max(axis=0))
    low, high = np.where(is_free, low, -np.inf), np.where(is_free, high, np.inf)
    region = Region(low, high, reach * is_free) if is_free.any() else None
    return SimulatedBackup(policy, backup.horizon, basin, rest, region)


def try_far_away(sampler: Sampler, backup: SimulatedBackup) -> None:
    """Move states of the basin along the directions that it ignores, as far as they stay safe.

    It is for a model, whose every state means something, and whose filter keeps no region.
    """
    policy, random, safe = backup.policy, sampler.random, sampler.safe_runs(backup.policy)
    basin = backup.basin
    assert basin is not None
    free = np.eye(len(sampler.scale)) - basin.inverse @ basin.matrix
    for _ in range(FAR_TRIALS):
        run = safe[random.integers(len(safe))]
        inside = [x for x in run.vectors[:40] if basin.size(x) <= basin.levels[-1]]
        shift = free @ (sampler.scale * random.normal(size=len(free))) * 10 ** random.uniform(0, 4)
        for _ in range(40 if inside else 0):
            first = sampler.rollout(policy, run.start.at(inside[0] + shift), 1)
            if first.is_safe and basin.holds(basin.size(first.vectors[0]), first.margins[0]):
                if not _comes_to_rest(sampler, backup, first.start):
                    raise Doubt(
                        f"{policy.name} does not come to rest as sampled far from the start"
                    )
                break
            shift *= random.uniform(0.5, 0.9)


def _comes_to_rest(sampler: Sampler, backup: SimulatedBackup, start: Sample) -> bool:
    arrival = Arrival(TrustedRegion(backup.but(horizon=1)), 1, is_test=True)
    run = sampler.rollout(
        backup.policy, start, MOST_STEPS, lambda _, seen: bool(arrival(sampler.simulator, seen))
    )
    return run.is_safe and not arrival.is_contradicted
