"""Derive a policy's terminal set from its trajectories, and test it where it is weakest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.policies import Chart, Policy
from ubf_gym.backups.simulated import Basin
from ubf_gym.synthesis.lab import Lab, Run, Sample
from ubf_gym.synthesis.structure import Structure, without

CAUTION = 1.3
"""Slopes are raised by this factor, and taken from a set that is larger by it."""
FEW = 20
"""After this many runs slopes are doubled as well. The surcharge fades with more."""
LEVELS, RESTS, CHALLENGES = 8, 50, 800


class Shape(NamedTuple):
    chart: Chart
    matrix: np.ndarray
    inverse: np.ndarray
    wobble: float
    rests: np.ndarray

    def sizes(self, vectors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.chart(vectors) @ self.matrix.T, axis=-1)


class _Losses:
    """For each level and constraint, the state that lost most margin for its size."""

    def __init__(self, shape: Shape, levels: np.ndarray, constraints: int) -> None:
        self._shape, self.levels = shape, levels
        self.ratios = np.zeros((len(levels), constraints))
        self._runs = 0
        self.worst: dict[tuple[int, int], Sample] = {}

    def add(self, run: Run) -> None:
        self._runs += 1
        sizes, margins = self._shape.sizes(run.vectors), run.margins
        lost = margins - np.minimum.accumulate(margins[::-1])[::-1]
        near = (sizes <= CAUTION * self.levels[:, None]) & (margins.min(axis=1) >= 0)
        ratios = np.where(near[..., None], lost / (sizes + self._shape.wobble)[:, None], 0.0)
        for level, number in np.argwhere(ratios.max(axis=1) > self.ratios).tolist():
            step = ratios[level, :, number].argmax()
            self.ratios[level, number] = ratios[level, step, number]
            self.worst[level, number] = Sample(run.start.snapshot, run.vectors[step], False)

    def basin(self) -> Basin:
        chart, matrix, inverse, wobble, rests = self._shape
        slopes = (CAUTION * (1 + FEW / self._runs) * self.ratios).tolist()
        return Basin(chart, matrix, self.levels.tolist(), slopes, wobble, inverse, rests)


def basin_of(
    lab: Lab, policy: Policy, shape: Shape, runs: Sequence[Run], longer: Sequence[Run], until: float
) -> Basin | None:
    """None if its runs do not get where it can be trusted. `longer` are some of them, taken on."""
    safe = [run for run in runs if run.is_safe]
    largest = max(np.quantile([shape.sizes(run.vectors).max() for run in safe], 0.9), 1e-9)
    losses = _Losses(shape, largest * 0.7 ** np.arange(LEVELS, 0, -1), runs[0].margins.shape[1])
    for run in (*runs, *longer):
        losses.add(run)
    for _ in range(CHALLENGES):
        if lab.used >= until:
            break
        losses.add(lab.run(policy, _challenge(lab, shape, losses, safe)))
    basin = losses.basin()
    return basin if np.isfinite([arrival(basin, run) for run in safe]).mean() >= 0.5 else None


def arrival(basin: Basin, run: Run) -> float:
    """The steps that a run takes to enter a basin or to end safely, or infinity."""
    for step, (vector, margins) in enumerate(zip(run.vectors, run.margins.tolist(), strict=True)):
        if basin.holds(basin.size(vector), margins):
            return step + 1
    return len(run.vectors) if run.ended else np.inf


def settling(basin: Basin, run: Run) -> float:
    """The steps that a run takes to get well inside the smallest level, or infinity."""
    sizes = np.linalg.norm(basin.chart(run.vectors) @ basin.matrix.T, axis=1)
    inside = sizes <= max(basin.levels[0] / 2, 2 * basin.wobble)
    return inside.argmax() + 1.0 if inside.any() else np.inf


def shape_of(lab: Lab, structure: Structure, policy: Policy, runs: Sequence[Run]) -> Shape | None:
    """Where safe runs settle, and the covariance of their way there. None if they do not.

    For a linear system that is a Gramian, whose ellipsoids no trajectory leaves.
    """
    safe = [run for run in runs if run.is_safe]
    longest = max((len(run.vectors) for run in safe), default=0)
    whole = [run for run in safe if not run.ended or len(run.vectors) >= max(0.9 * longest, 20)]
    if len(whole) < max(3, len(safe) / 3) or not structure.basis.size:
        return None
    if np.mean([lab.drifts(run) for run in whole]) > 0.2:
        return None
    ends = np.array([run.vectors[-1] for run in whole])
    apart = [np.abs(lab.weigh(Chart(end, structure.angles)(ends))).sum() for end in ends]
    central = whole[int(np.argmin(apart))]
    chart = Chart(central.vectors[-1], structure.angles)
    if len(central.vectors) >= lab.length:  # it has not come to rest, so it may be circling
        tail = chart(central.vectors[len(central.vectors) // 2 :])
        chart = (
            Chart(chart.center + tail.mean(axis=0), structure.angles)
            if _circles(lab.weigh(tail))
            else chart
        )
    rest = Sample(central.start.snapshot, chart.center, False)
    lab.go(rest)
    u = np.clip(policy(lab.box), lab.low, lab.high) if lab.can_place else structure.idle
    neutral = structure.neutral(structure.slopes(rest, u))
    paths = [lab.weigh(chart(run.vectors)) for run in whole]
    held = without(structure.basis, _free(neutral, paths)).T / lab.scale
    ways = np.vstack([chart(run.vectors) @ held.T for run in whole])
    if not held.size:  # it rests wherever it is
        return Shape(
            chart, np.zeros((1, len(lab.scale))), np.zeros((len(lab.scale), 1)), 1.0, ends[:RESTS]
        )
    moments = ways.T @ ways / len(whole)
    root = np.linalg.cholesky(moments + (1e-5 * np.trace(moments) + 1e-8) * np.eye(len(held)))
    matrix, inverse = np.linalg.solve(root, held), (held * lab.scale**2).T @ root
    rests = (ends - chart(ends) @ (inverse @ matrix).T)[:RESTS]
    shape = Shape(chart, matrix, inverse, 0.0, rests)
    tails = [shape.sizes(run.vectors)[-max(len(run.vectors) // 10, 1) :].max() for run in whole]
    return shape._replace(wobble=float(np.quantile(tails, 0.25)) + 1e-6)


def _circles(path: np.ndarray) -> bool:
    return bool(
        np.linalg.norm(np.diff(path, axis=0), axis=1).sum() > 3 * np.linalg.norm(path[-1] - path[0])
    )


def _free(neutral: np.ndarray, paths: Sequence[np.ndarray]) -> np.ndarray:
    """The neutral directions along which runs end far apart, and have all but stopped."""
    if not neutral.size:
        return neutral
    ends = np.array([path[-1] for path in paths]) @ neutral
    directions = neutral @ np.linalg.svd(ends - ends.mean(axis=0))[2].T
    spread = (np.array([path[-1] for path in paths]) @ directions).std(axis=0)
    late = [np.ptp(path[-max(len(path) // 4, 2) :] @ directions, axis=0) for path in paths]
    return directions[:, spread > 20 * np.median(late, axis=0)]


def _challenge(lab: Lab, shape: Shape, losses: _Losses, runs: Sequence[Run]) -> Sample:
    """A state round a level: after a jolt, near the one that lost most, or in any direction."""
    random, kind = lab.random, lab.random.integers(3) if lab.can_place else 0
    run, level = runs[int(random.integers(len(runs)))], int(LEVELS * random.random() ** 0.4)
    if random.random() < 0.5:  # the dynamics may differ near the edge, where few runs come to rest
        some, tight = random.integers(len(runs), size=10), random.integers(run.margins.shape[1])
        run = min((runs[i] for i in some), key=lambda run: run.margins[-1, tight])
    if not kind:
        return (lab.wander(run.start, int(random.integers(1, 6))) or [run.start])[0]
    base = Sample(run.start.snapshot, run.vectors[-1], False)
    image = random.normal(size=len(shape.matrix)) / len(shape.matrix) ** 0.5
    if kind == 1 and (key := (level, int(random.integers(losses.ratios.shape[1])))) in losses.worst:
        base = losses.worst[key]
        # Its run stopped at the edge, so from a little further off it may lose more.
        way = shape.chart(runs[int(random.integers(len(runs)))].vectors[-1]) - shape.chart(
            base.vector
        )
        way -= shape.inverse @ (shape.matrix @ way)
        base = base._replace(vector=base.vector + random.uniform(0, 0.15) * way)
        worst = shape.matrix @ shape.chart(base.vector)
        image = worst / (np.linalg.norm(worst) + 1e-300) + 0.3 * image
    image *= losses.levels[level] * random.uniform(0.8, CAUTION) / np.linalg.norm(image)
    change = shape.inverse @ (image - shape.matrix @ shape.chart(base.vector))
    return base._replace(vector=base.vector + change)
