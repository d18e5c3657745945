"""Train a linear policy to raise the barrier, by the cross-entropy method."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.policies import Chart, Law
from ubf_gym.synthesis.lab import Lab, Run, Sample
from ubf_gym.synthesis.structure import Structure

POPULATION, ELITE, EPISODES = 32, 6, 4


def trained(lab: Lab, structure: Structure, pool: Sequence[Sample], until: float) -> Law:
    """Each generation meets a few states. The runs get longer as the best policy outlasts them."""
    box, basis = lab.box, structure.basis
    count = int(lab.high[0] - lab.low[0]) + 1 if box.actions.is_discrete else 0
    scores = count > 2
    rows = count if scores else len(lab.low)
    unit, idle = (np.ones(rows), 0.0) if scores else (structure.reach, structure.idle)
    chart = Chart(np.mean([start.vector for start in lab.starts], axis=0), structure.angles)

    def law(numbers: np.ndarray) -> Law:
        gain = unit[:, None] * (numbers[:, 1:] @ basis.T) / lab.scale
        return Law("a trained linear policy", idle + unit * numbers[:, 0], gain, chart, scores)

    mean = np.zeros((rows, 1 + basis.shape[1]))
    spread, steps, best = np.full(mean.shape, 0.5), min(40, lab.length), mean
    while lab.used < until:
        samples = [lab.starts[i] for i in lab.random.integers(len(lab.starts), size=EPISODES // 2)]
        samples += [pool[i] for i in lab.random.integers(len(pool), size=EPISODES // 2)]
        tried = mean + spread * lab.random.normal(size=(POPULATION, *mean.shape))
        tried[0] = best
        runs = [
            [lab.run(law(one), sample, steps) for sample in samples]
            for one in tried
            if lab.used < until
        ]
        if len(runs) < POPULATION:
            break
        order = np.argsort([-sum(_worth(run, steps) for run in own) for own in runs])
        elite, best = tried[order[:ELITE]], tried[order[0]]
        mean, spread = elite.mean(axis=0), 0.7 * spread + 0.3 * (elite.std(axis=0) + 0.02)
        if all(run.is_safe for run in runs[order[0]][: EPISODES // 2]):
            steps = min(2 * steps, lab.length)
    return law(best)


def _worth(run: Run, steps: int) -> float:
    """Staying safe counts most, and then the lowest margin of the second half."""
    if not run.is_safe:
        return len(run.margins) / steps
    return 2 + float(np.tanh(run.margins[len(run.margins) // 2 :].min())) / 2
