"""Derive a policy's terminal set from its trajectories, and test it where it is weakest."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ubf_gym.backups.policies import Chart, Policy
from ubf_gym.backups.simulated import Basin
from ubf_gym.synthesis.sampler import Run, Sample, Sampler
from ubf_gym.synthesis.structure import Structure, without

CAUTION = 1.3
"""Slopes are raised by this factor, and taken from a set that is larger by it."""
FEW = 20
"""After this many runs slopes are doubled as well. The surcharge fades with more."""
LEVELS, SHRINK = 8, 0.7
"""Each level is this share of the next and has its own slopes, since less is lost near rest."""
RESTS, CHALLENGES = 50, 800
"""The most places of rest that are kept, and the most runs that attack a basin."""

_Worst = dict[tuple[int, int], Sample]
"""For a level and a constraint, the state that lost most margin for its size."""


def shape_of(sampler: Sampler, structure: Structure, policy: Policy) -> Basin | None:
    """A basin with no levels yet: where safe runs settle, and the covariance of their way there.

    For a linear system that is a Gramian, whose ellipsoids no trajectory leaves.
    It is None if they do not settle.
    """
    safe, scale, angles = sampler.safe_runs(policy), sampler.scale, structure.angles
    longest = max((len(run.vectors) for run in safe), default=0)
    whole = [run for run in safe if not run.ended or len(run.vectors) >= max(0.9 * longest, 20)]
    if len(whole) < max(3, len(safe) / 3) or not structure.basis.size:
        return None
    if np.mean([sampler.drifts(run) for run in whole]) > 0.2:
        return None
    ends = np.array([run.vectors[-1] for run in whole])
    apart = [np.abs(sampler.weigh(Chart(end, angles)(ends))).sum() for end in ends]
    central = whole[int(np.argmin(apart))]
    chart = Chart(central.vectors[-1], angles)
    tail = chart(central.vectors[len(central.vectors) // 2 :])
    if len(central.vectors) >= sampler.length and _circles(sampler.weigh(tail)):
        chart = Chart(chart.center + tail.mean(axis=0), angles)
    sampler.go(rest := central.start.at(chart.center))
    u = policy(sampler.simulator) if sampler.can_place else structure.idle
    neutral = structure.neutral(structure.slopes(rest, np.clip(u, sampler.low, sampler.high)))
    paths = [chart(run.vectors) for run in whole]
    held = without(structure.basis, _free(neutral, list(map(sampler.weigh, paths)))).T / scale
    if not held.size:  # it rests wherever it is
        nothing = np.zeros((1, len(scale)))
        return Basin(chart, nothing, [], [], 1.0, nothing.T, ends[:RESTS])
    ways = np.vstack([path @ held.T for path in paths])
    moments = ways.T @ ways / len(whole)
    root = np.linalg.cholesky(moments + (1e-5 * np.trace(moments) + 1e-8) * np.eye(len(held)))
    matrix, inverse = np.linalg.solve(root, held), (held * scale**2).T @ root
    rests = (ends - chart(ends) @ (inverse @ matrix).T)[:RESTS]
    shape = Basin(chart, matrix, [], [], 0.0, inverse, rests)
    tails = [shape.sizes(run.vectors)[-max(len(run.vectors) // 10, 1) :].max() for run in whole]
    return shape._replace(wobble=float(np.quantile(tails, 0.25)) + 1e-6)


def _circles(path: np.ndarray) -> bool:
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    return bool(length > 3 * np.linalg.norm(path[-1] - path[0]))


def _free(neutral: np.ndarray, paths: Sequence[np.ndarray]) -> np.ndarray:
    """The neutral directions along which runs end far apart, and have all but stopped."""
    if not neutral.size:
        return neutral
    ends = np.array([path[-1] for path in paths])
    along = ends @ neutral
    directions = neutral @ np.linalg.svd(along - along.mean(axis=0))[2].T
    late = [np.ptp(path[-max(len(path) // 4, 2) :] @ directions, axis=0) for path in paths]
    return directions[:, (ends @ directions).std(axis=0) > 20 * np.median(late, axis=0)]


def basin_of(
    sampler: Sampler, policy: Policy, shape: Basin, longer: Sequence[Run] = (), until: float = 0.0
) -> Basin | None:
    """None if its runs do not get where it can be trusted. `longer` are some of them, taken on."""
    safe = sampler.safe_runs(policy)
    largest = max(np.quantile([shape.sizes(run.vectors).max() for run in safe], 0.9), 1e-9)
    levels = largest * SHRINK ** np.arange(LEVELS, 0, -1)
    shape = shape._replace(levels=levels.tolist())
    steepest, worst, count = np.zeros((LEVELS, safe[0].margins.shape[1])), _Worst(), 0
    attacks = (
        sampler.run(policy, _challenge(sampler, shape, worst, safe))
        for _ in range(CHALLENGES)
        if sampler.budget.used < until
    )
    for run in chain(sampler.runs_of(policy), longer, attacks):
        sizes, margins, count = shape.sizes(run.vectors), run.margins, count + 1
        lost = margins - np.minimum.accumulate(margins[::-1])[::-1]
        near = (sizes <= CAUTION * levels[:, None]) & (margins.min(axis=1) >= 0)
        ratios = np.where(near[..., None], lost / (sizes + shape.wobble)[:, None], 0.0)
        for level, number in np.argwhere(ratios.max(axis=1) > steepest).tolist():
            step = int(ratios[level, :, number].argmax())
            steepest[level, number] = ratios[level, step, number]
            worst[level, number] = run.sample(step)
    basin = shape._replace(slopes=(CAUTION * (1 + FEW / count) * steepest).tolist())
    return basin if np.isfinite([arrival(basin, run) for run in safe]).mean() >= 0.5 else None


def _challenge(sampler: Sampler, shape: Basin, worst: _Worst, runs: list[Run]) -> Sample:
    """A state round a level: after a jolt, near the one that lost most, or in any direction."""
    random, chart, matrix, inverse = sampler.random, shape.chart, shape.matrix, shape.inverse
    kind, constraints = random.integers(3) if sampler.can_place else 0, runs[0].margins.shape[1]
    run, level = runs[random.integers(len(runs))], int(LEVELS * random.random() ** 0.4)
    if random.random() < 0.5:  # the dynamics may differ near the edge, where few runs come to rest
        some, tight = sampler.pick(runs, 10), random.integers(constraints)
        run = min(some, key=lambda run: run.margins[-1, tight])
    if not kind:
        return (sampler.walk(run.start, int(random.integers(1, 6))) or [run.start])[0]
    vector, image = run.vectors[-1], random.normal(size=len(matrix)) / len(matrix) ** 0.5
    base = kind == 1 and worst.get((level, int(random.integers(constraints))))
    if base:  # its run stopped at the edge, so from a little further off it may lose more
        way = chart(runs[random.integers(len(runs))].vectors[-1]) - chart(base.vector)
        vector = base.vector + random.uniform(0, 0.15) * (way - inverse @ (matrix @ way))
        towards = matrix @ chart(vector)
        image = towards / (np.linalg.norm(towards) + 1e-300) + 0.3 * image
    image *= shape.levels[level] * random.uniform(0.8, CAUTION) / np.linalg.norm(image)
    return (base or run.start).at(vector + inverse @ (image - matrix @ chart(vector)))


def arrival(basin: Basin, run: Run) -> float:
    """The steps that a run takes to enter a basin or to end safely, or infinity."""
    for step, (vector, margins) in enumerate(zip(run.vectors, run.margins.tolist(), strict=True)):
        if basin.holds(basin.size(vector), margins):
            return step + 1
    return len(run.vectors) if run.ended else np.inf


def settling(basin: Basin, run: Run) -> float:
    """The steps that a run takes to get well inside the smallest level, or infinity."""
    inside = basin.sizes(run.vectors) <= max(basin.levels[0] / 2, 2 * basin.wobble)
    return inside.argmax() + 1.0 if inside.any() else np.inf
