"""Policies that might serve as a backup, cheapest first. None is trusted untried."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ubf_gym.backups.policies import Chart, Law
from ubf_gym.backups.settling import lqr_gain
from ubf_gym.synthesis.sampler import Sampler
from ubf_gym.synthesis.structure import Slopes, Structure, without

LEAK = 0.9995
"""Riccati's equation has no solution if a mode neither decays nor obeys. This lets it decay."""
FEW_INPUTS, FEW_CHOICES = 3, 8
"""Up to so many inputs, each is also held at its bounds, or at so many of its whole numbers."""
STEPS_PER_LAW = 8000
"""The budget's steps for each LQR and each variation, all of which have to be tried."""


class Brake(Law):
    """The damping that stops the system soonest."""


class Regulator(Law):
    """An LQR. It may put energy in on its way, and a horizon does not show what comes of that."""


class Homing(Regulator):
    """One that goes back to the middle: it cannot creep off, and it flees a closing limit."""


def equilibria(sampler: Sampler, structure: Structure) -> list[Slopes]:
    """Safe ones. The first is the deepest inside the constraint that is tightest for it."""
    start = sampler.starts[0]
    chart, groups = Chart(start.vector, structure.angles), (sampler.samples, sampler.starts)
    offsets = [chart(np.array([sample.vector for sample in group])) for group in groups]
    seeds = [start.at(start.vector + offset.mean(axis=0)) for offset in offsets]
    seeds += [start, *sampler.pick(sampler.samples, 3)]
    if sampler.budget.steps < 20_000:  # too few for Newton's method from each
        seeds = seeds[1:2]
    found = [] if structure.is_coarse else list(filter(None, map(structure.equilibrium, seeds)))
    widest = np.max([rest.margins for rest in found], axis=0, initial=1e-300)
    return sorted(found, key=lambda rest: -(rest.margins / widest).min())


def laws(sampler: Sampler, structure: Structure, rests: list[Slopes]) -> Iterator[Law]:
    yield from _constants(sampler, structure, rests[:1])
    yield from _dampers(sampler, structure, rests)
    count = sampler.budget.one_per(STEPS_PER_LAW, 2, 16)
    for number, rest in enumerate(rests[:3]):
        yield from _regulators(sampler, structure, rest, 2 if number else count)


def variations(sampler: Sampler, law: Law) -> Iterator[Law]:
    for _ in range(sampler.budget.one_per(STEPS_PER_LAW, 0, 12) if law.gain.any() else 0):
        yield varied(law, sampler.random)


def varied(law: Law, random: np.random.Generator) -> Law:
    """The same law with each gain a little off."""
    shared, own = random.normal(0, 0.2), 10 ** random.uniform(-1.5, -0.5)
    return replace(law, gain=law.gain * np.exp(random.normal(shared, own, law.gain.shape)))


def constant(sampler: Sampler, u: np.ndarray) -> Law:
    name = f"the constant input {u.round(3).tolist()}" if len(u) <= 24 else "a constant input"
    size = len(sampler.scale)
    return Law(name, u, np.zeros((len(u), size)), Chart(np.zeros(size), []))


def _constants(sampler: Sampler, structure: Structure, rests: list[Slopes]) -> Iterator[Law]:
    idle, is_whole = structure.idle, sampler.simulator.actions.is_whole
    # The first of a set of choices is often the one that does nothing.
    inputs = [idle, *(rest.u for rest in rests), np.where(is_whole, sampler.low, idle)]
    for i in range(len(idle) if len(idle) <= FEW_INPUTS else 0):
        low, high = sampler.low[i], sampler.high[i]
        values = np.arange(low, min(high + 1, low + FEW_CHOICES)) if is_whole[i] else (low, high)
        inputs += [np.where(np.arange(len(idle)) == i, value, idle) for value in values]
    held = np.where(is_whole, np.rint(inputs), inputs)
    coarse = (held / np.maximum(structure.reach, 1e-9)).round(2)
    for u in held[np.sort(np.unique(coarse, axis=0, return_index=True)[1])]:
        yield constant(sampler, u)


def _dampers(sampler: Sampler, structure: Structure, rests: list[Slopes]) -> Iterator[Law]:
    """Oppose the velocities: the components that an input moves at once, and no further later."""
    sample, u = (rests[0].sample, rests[0].u) if rests else (sampler.starts[0], structure.idle)
    b, later = structure.responses(sample, u)
    own = np.setdiff1d(structure.parts, structure.inputs)
    direct, lasting = (np.linalg.norm(response, axis=1) for response in (b, later))
    driven = np.isin(np.arange(len(b)), own) & (direct > 1e-6) & (lasting < 1.3 * direct)
    if driven.any() and np.isfinite(b).all():
        gain, chart = np.zeros(b.T.shape), Chart(np.zeros(len(b)), [])
        stopping = structure.reach[:, None] * np.linalg.pinv(b[driven], 1e-3)
        gain[:, driven] = stopping / sampler.scale[driven]
        yield Brake("hard damping", u, 0.9 * gain, chart)
        yield Law("gentle damping", u, 0.3 * gain, chart)


def _regulators(sampler: Sampler, structure: Structure, rest: Slopes, count: int) -> Iterator[Law]:
    """LQRs of random weights. Every other one leaves the neutral directions to end anywhere."""
    simulator, scale, reach = sampler.simulator, sampler.scale, np.maximum(structure.reach, 1e-300)
    chart, neutral = Chart(rest.sample.vector, structure.angles), structure.neutral(rest)
    # Under a rate limit the control is the input's change, in units of that limit.
    unit, holding = np.minimum(simulator.stride, structure.reach), np.zeros(rest.b.T.shape)
    if simulator.is_limited:
        holding[:, structure.inputs] = np.eye(len(unit))
    a, b = rest.a + rest.b @ (holding * scale / reach[:, None]), rest.b * unit / reach
    for number in range(count):
        is_free = bool(number % 2 and neutral.size)
        basis = without(structure.basis, neutral) if is_free else structure.basis
        if not basis.size:
            continue
        weights = np.exp(sampler.random.normal(0, 2.0 * (number >= 2), len(a)))
        effort = 10 ** sampler.random.uniform(-2, 1) * np.eye(len(unit))
        gain = lqr_gain(LEAK * basis.T @ a @ basis, basis.T @ b, basis.T * weights @ basis, effort)
        if gain is not None:
            kind = Regulator if is_free else Homing
            name = "an LQR that stops anywhere" if is_free else "an LQR"
            yield kind(name, rest.u, unit[:, None] * (gain @ basis.T) / scale - holding, chart)
