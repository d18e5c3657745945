"""Derive a policy's terminal set from its trajectories, and test it where it is weakest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.course import Basin, Chart, Policy
from ubf_gym.backups.finding.lab import Lab, Run, Sample
from ubf_gym.backups.finding.structure import Structure, without

CAUTION = 1.3
"""Slopes are raised by this factor, and taken from a set that is larger by it."""
BATCH = 12


class _Shape(NamedTuple):
    chart: Chart
    matrix: np.ndarray
    inverse: np.ndarray
    wobble: float

    def sizes(self, run: Run) -> np.ndarray:
        return np.linalg.norm(self.chart(run.vectors) @ self.matrix.T, axis=1)


def basin_of(
    lab: Lab, structure: Structure, policy: Policy, runs: list[Run], until: float
) -> Basin | None:
    """None if the policy does not settle. `runs` gains those that the tests make."""
    if (shape := _shape(lab, structure, policy, runs)) is None:
        return None
    typical = list(runs)
    basin = _fitted(shape, runs, typical)
    while basin is not None and lab.used < until:
        runs += [lab.run(policy, sample) for sample in _challenges(lab, shape, basin, runs)]
        basin = _fitted(shape, runs, typical)
    return basin


def arrival(basin: Basin, run: Run) -> float:
    """The steps that a run takes to enter a basin, or infinity."""
    sizes = np.linalg.norm(basin.chart(run.vectors) @ basin.matrix.T, axis=1)
    inside = (sizes <= basin.level) & _clears(basin, sizes, run.margins)
    return inside.argmax() + 1.0 if inside.any() else np.inf


def _clears(basin: Basin, sizes: np.ndarray, margins: np.ndarray) -> np.ndarray:
    return np.array((margins >= np.outer(sizes + basin.wobble, basin.slopes)).all(axis=1))


def _shape(lab: Lab, structure: Structure, policy: Policy, runs: Sequence[Run]) -> _Shape | None:
    """Where safe runs settle, and the covariance of their way there.

    For a linear system that is a Gramian, whose ellipsoids no trajectory leaves.
    """
    safe = [run for run in runs if run.is_safe]
    longest = max((len(run.vectors) for run in safe), default=0)
    whole = [run for run in safe if not run.ended or len(run.vectors) >= max(0.9 * longest, 20)]
    if len(whole) < max(3, len(safe) / 3) or not structure.basis.size:
        return None
    ends = np.array([run.vectors[-1] for run in whole])
    apart = [np.abs(Chart(end, structure.angles)(ends) @ lab.weights.T).sum() for end in ends]
    central = whole[int(np.argmin(apart))]
    chart = Chart(central.vectors[-1], structure.angles)
    if len(central.vectors) >= lab.length:  # it has not come to rest, so it may be circling
        tail = chart(central.vectors[len(central.vectors) // 2 :])
        chart = Chart(chart.center + tail.mean(axis=0), structure.angles) if _circles(tail @ lab.weights.T) else chart
    rest = Sample(central.start.snapshot, chart.center, False)
    lab.go(rest)
    u = np.clip(policy(lab.box), lab.low, lab.high) if lab.can_place else structure.idle
    neutral = structure.neutral(structure.slopes(rest, u))
    paths = [chart(run.vectors) @ lab.weights.T for run in whole]
    held = without(structure.basis, _free(neutral, paths)).T / lab.scale
    ways = np.vstack([chart(run.vectors) @ held.T for run in whole])
    if not held.size:  # it rests wherever it is
        return _Shape(chart, np.zeros((1, len(lab.scale))), np.zeros((len(lab.scale), 1)), 1.0)
    moments = ways.T @ ways / len(whole)
    root = np.linalg.cholesky(moments + (1e-5 * np.trace(moments) + 1e-8) * np.eye(len(held)))
    matrix, inverse = np.linalg.solve(root, held), (held * lab.scale**2).T @ root
    shape = _Shape(chart, matrix, inverse, 0.0)
    tails = [shape.sizes(run)[-max(len(run.vectors) // 10, 1) :].max() for run in whole]
    return shape._replace(wobble=float(np.quantile(tails, 0.25)) + 1e-6)


def _circles(path: np.ndarray) -> bool:
    return bool(np.linalg.norm(np.diff(path, axis=0), axis=1).sum() > 3 * np.linalg.norm(path[-1] - path[0]))


def _free(neutral: np.ndarray, paths: Sequence[np.ndarray]) -> np.ndarray:
    """The neutral directions along which runs end far apart, and have all but stopped."""
    if not neutral.size:
        return neutral
    ends = np.array([path[-1] for path in paths]) @ neutral
    directions = neutral @ np.linalg.svd(ends - ends.mean(axis=0))[2].T
    spread = (np.array([path[-1] for path in paths]) @ directions).std(axis=0)
    late = [np.ptp(path[-max(len(path) // 4, 2) :] @ directions, axis=0) for path in paths]
    return directions[:, spread > 20 * np.median(late, axis=0)]


def _losses(run: Run) -> np.ndarray:
    """For each step and constraint, how much of its margin the rest of the run uses up."""
    margins = run.margins
    lowest = np.minimum.accumulate(margins[::-1])[::-1]
    return margins - lowest


def _fitted(shape: _Shape, runs: Sequence[Run], typical: Sequence[Run]) -> Basin | None:
    """Of the levels whose slopes cover every run, the one that the typical runs reach soonest."""
    sizes = np.concatenate([shape.sizes(run) for run in runs])
    ratios = np.vstack([_losses(run) for run in runs]) / (sizes + shape.wobble)[:, None]
    usable = np.isfinite(sizes) & (np.vstack([run.margins for run in runs]).min(axis=1) >= 0)
    sizes, ratios, safe = sizes[usable], ratios[usable], [run for run in typical if run.is_safe]
    largest = np.quantile([shape.sizes(run).max() for run in safe], 0.9)
    best, soonest = None, np.inf
    for level in largest * 0.75 ** np.arange(1, 16):
        if not (near := sizes <= CAUTION * level).any():
            break
        slopes = (CAUTION * ratios[near].max(axis=0)).tolist()
        basin = Basin(shape.chart, shape.matrix, float(level), slopes, shape.wobble)
        times = np.array([arrival(basin, run) for run in safe])
        total = np.minimum(times, 1000).sum()
        if np.isfinite(times).mean() >= 0.5 and total <= soonest:
            best, soonest = basin, total
    return best


def _challenges(lab: Lab, shape: _Shape, basin: Basin, runs: Sequence[Run]) -> list[Sample]:
    """States round the basin's edge: near those that lose most, in any direction, and after a jolt."""
    random, found = lab.random, []
    recent = [runs[i] for i in random.permutation(len(runs))[:60]]
    for number in range(BATCH):
        if number % 3 == 2 or not lab.can_place:
            run = recent[number % len(recent)]
            lab.go(run.start)
            found += lab.wander(run.start, int(random.integers(1, 5))) or [run.start]
            continue
        run = recent[random.integers(len(recent))]
        vector, image = run.vectors[-1], random.normal(size=len(shape.matrix))
        if number % 3 == 1:
            run, vector = _worst(shape, basin, recent, random.integers(len(basin.slopes)))
            worst = shape.matrix @ shape.chart(vector)
            image = worst / (np.linalg.norm(worst) + 1e-300) + 0.3 * image / len(image) ** 0.5
        image *= basin.level * random.uniform(0.6, CAUTION) / np.linalg.norm(image)
        moved = vector + shape.inverse @ (image - shape.matrix @ shape.chart(vector))
        found.append(Sample(run.start.snapshot, moved, False))
    return found


def _worst(shape: _Shape, basin: Basin, runs: Sequence[Run], constraint: int) -> tuple[Run, np.ndarray]:
    def ratios(run: Run) -> np.ndarray:
        sizes = shape.sizes(run)
        own = _losses(run)[:, constraint] / (sizes + shape.wobble)
        return np.where(sizes <= CAUTION * basin.level, own, -1.0)

    run = max(runs, key=lambda run: ratios(run).max())
    return run, run.vectors[ratios(run).argmax()]
