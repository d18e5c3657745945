"""Train a linear policy to raise the barrier, by the cross-entropy method."""

import numpy as np

from ubf_gym.backups.policies import Chart, Law
from ubf_gym.synthesis.sampler import Run, Sampler
from ubf_gym.synthesis.structure import Structure

POPULATION, ELITE, EPISODES = 32, 6, 2
"""A generation meets so many starts, and as many other states."""


def trained(sampler: Sampler, structure: Structure, until: float) -> Law:
    """The runs get longer as the best policy outlasts them."""
    basis, budget, starts = structure.basis, sampler.budget, sampler.starts
    count = int(sampler.high[0] - sampler.low[0]) + 1
    scores = sampler.simulator.actions.is_discrete and count > 2
    unit, idle = (np.ones(count), 0.0) if scores else (structure.reach, structure.idle)
    chart = Chart(np.mean([start.vector for start in starts], axis=0), structure.angles)

    def law(numbers: np.ndarray) -> Law:
        gain = unit[:, None] * (numbers[:, 1:] @ basis.T) / sampler.scale
        return Law("a trained linear policy", idle + unit * numbers[:, 0], gain, chart, scores)

    mean = best = np.zeros((len(unit), 1 + basis.shape[1]))
    spread, steps = np.full(mean.shape, 0.5), min(40, sampler.length)
    while budget.used < until:
        samples = sampler.pick(starts, EPISODES) + sampler.pick(sampler.samples, EPISODES)
        tried = mean + spread * sampler.random.normal(size=(POPULATION, *mean.shape))
        tried[0] = best
        affordable = (law(one) for one in tried if budget.used < until)
        runs = [[sampler.run(one, sample, steps) for sample in samples] for one in affordable]
        if len(runs) < POPULATION:
            break
        order = np.argsort([-sum(_worth(run, steps) for run in own) for own in runs])
        elite, best = tried[order[:ELITE]], tried[order[0]]
        # The spread follows slowly and has a floor, so that a lucky generation does not end it.
        mean, spread = elite.mean(axis=0), 0.7 * spread + 0.3 * (elite.std(axis=0) + 0.02)
        if all(run.is_safe for run in runs[order[0]][:EPISODES]):
            steps = min(2 * steps, sampler.length)
    return law(best)


def _worth(run: Run, steps: int) -> float:
    """Staying safe counts most, and then the lowest margin of the second half."""
    if not run.is_safe:
        return len(run.margins) / steps
    return 2 + float(np.tanh(run.margins[len(run.margins) // 2 :].min())) / 2
