"""Policies that might serve as a backup, cheapest first. None is trusted untried."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ubf_gym.backups.policies import Chart, Law
from ubf_gym.synthesis.lab import Lab
from ubf_gym.synthesis.structure import Equilibrium, Structure, without

HOMING, DAMPING = "an LQR", "hard damping"
"""The names of those that bring the system back to one place, and that stop it soonest."""
LEAK = 0.9995
"""Riccati's equation has no solution if a mode neither decays nor obeys. This lets it decay."""


def constants(lab: Lab, structure: Structure, rests: Sequence[Equilibrium]) -> Iterator[Law]:
    idle, size, is_whole = structure.idle, len(lab.scale), lab.box.actions.is_whole
    # The first of a set of choices is often the one that does nothing.
    inputs = [idle, *(rest.u for rest in rests), np.where(is_whole, lab.low, idle)]
    for i in range(len(idle) if len(idle) <= 3 else 0):
        low, high = lab.low[i], lab.high[i]
        values = np.arange(low, min(high + 1, low + 8)) if is_whole[i] else (low, high)
        inputs += [np.where(np.arange(len(idle)) == i, value, idle) for value in values]
    held = np.where(is_whole, np.rint(inputs), inputs)
    firsts = np.unique(
        (held / np.maximum(structure.reach, 1e-9)).round(2), axis=0, return_index=True
    )[1]
    for u in held[np.sort(firsts)]:
        name = f"the constant input {u.round(3).tolist()}" if len(u) <= 24 else "a constant input"
        yield Law(name, u, np.zeros((len(u), size)), Chart(np.zeros(size), []))


def dampers(lab: Lab, structure: Structure, rests: Sequence[Equilibrium]) -> Iterator[Law]:
    """Oppose the velocities: the components that an input moves at once, and no further later."""
    u = rests[0].u if rests else structure.idle
    b, later = structure.responses(rests[0].sample if rests else lab.starts[0], u)
    own = np.setdiff1d(structure.parts, structure.inputs)
    direct, lasting = (np.linalg.norm(response, axis=1) for response in (b, later))
    driven = np.isin(np.arange(len(b)), own) & (direct > 1e-6) & (lasting < 1.3 * direct)
    if not driven.any() or not np.isfinite(b).all():
        return
    gain = np.zeros(b.T.shape)
    gain[:, driven] = structure.reach[:, None] * np.linalg.pinv(b[driven], 1e-3) / lab.scale[driven]
    for strength, name in ((0.9, DAMPING), (0.3, "gentle damping")):
        yield Law(name, u, strength * gain, Chart(np.zeros(len(b)), []))


def regulators(lab: Lab, structure: Structure, rest: Equilibrium, count: int) -> Iterator[Law]:
    """LQRs of random weights. Every other one leaves the neutral directions to end anywhere."""
    from scipy.linalg import solve_discrete_are  # slow to import

    box, (_, _, a, b, _) = lab.box, rest.slopes
    chart, neutral = Chart(rest.sample.vector, structure.angles), structure.neutral(rest.slopes)
    # Under a rate limit the control is the input's change, in units of that limit.
    unit = np.minimum(box.stride, structure.reach)
    holding = np.zeros(b.T.shape)
    if box.is_limited:
        holding[:, structure.inputs] = np.eye(len(unit))
    a = a + b @ (holding * lab.scale / np.maximum(structure.reach, 1e-300)[:, None])
    b = b * unit / np.maximum(structure.reach, 1e-300)
    for number in range(count):
        is_free = bool(number % 2 and neutral.size)
        basis = without(structure.basis, neutral) if is_free else structure.basis
        if not basis.size:
            continue
        weights = np.exp(lab.random.normal(0, 2.0 * (number >= 2), len(a)))
        effort = 10 ** lab.random.uniform(-2, 1) * np.eye(len(unit))
        plain, driven = LEAK * basis.T @ a @ basis, basis.T @ b
        try:
            cost = solve_discrete_are(plain, driven, basis.T * weights @ basis, effort)
            gain = np.linalg.solve(effort + driven.T @ cost @ driven, driven.T @ cost @ plain)
        except (np.linalg.LinAlgError, ValueError):
            continue
        name = "an LQR that stops anywhere" if is_free else HOMING
        yield Law(name, rest.u, unit[:, None] * (gain @ basis.T) / lab.scale - holding, chart)


def variations(lab: Lab, law: Law, count: int) -> Iterator[Law]:
    """The same law with each gain a little off."""
    for _ in range(count if law.gain.any() else 0):
        shared, own = lab.random.normal(0, 0.2), 10 ** lab.random.uniform(-1.5, -0.5)
        yield replace(law, gain=law.gain * np.exp(lab.random.normal(shared, own, law.gain.shape)))
