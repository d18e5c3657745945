"""What finite differences show of a system: which parts of its state matter, and its equilibria."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.policies import Chart
from ubf_gym.synthesis.sampler import Sample, Sampler
from ubf_gym.systems.simulated import Simulated
from ubf_gym.systems.simulator import HUGE

NUDGE = 1e-3
"""The step of a finite difference, in units of the spread. Float32 states allow no less."""
FLAT = 1e-3
"""A slope below this, in those units, counts as none."""
MOST_FINE = 150
"""The longest state whose slopes are taken."""
NEWTON_STEPS, POLISHES, LONGEST_STRIDE = 7, 3, 1.5
"""Strides are in units of the spread, so that a simulator meets no wild state."""


class Slopes(NamedTuple):
    """One step from a state, and its derivatives in units of the spread and the inputs' range."""

    sample: Sample
    u: np.ndarray
    move: np.ndarray
    margins: np.ndarray
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    """Of the margins, in the state."""


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns, along which the matrix is flat."""
    _, values, directions = np.linalg.svd(matrix)
    return directions[np.count_nonzero(values > FLAT) :].T


def without(basis: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """What is left of a basis once some directions are taken out. They are in its coordinates."""
    return basis @ null_space(directions.T) if directions.size else basis


class Structure:
    """`basis` spans the scaled states that can bear on a constraint, now or later.

    It leaves out clocks, derived values, and the position of whatever may move steadily for ever.
    A structure `is_coarse` if the state cannot be set, or is too long for its slopes to be worth
    their steps. Everything then counts as bearing, and of a long state there is no `basis`.
    It is measured at the first few `samples`, and at as many others.
    """

    def __init__(self, sampler: Sampler, samples: Sequence[Sample]) -> None:
        simulator, low, high = sampler.simulator, sampler.low, sampler.high
        size, dynamics = len(sampler.scale), simulator.dynamics
        count = sampler.budget.one_per(400 * size + 1, 2, 12)
        probes = [*samples[: count // 2], *sampler.pick(samples, count)][:count]
        self._sampler, self.reach, zero = sampler, (high - low) / 2, np.clip(0.0, low, high)
        self.idle = np.where((zero == low) | (zero == high), low + self.reach, zero)
        self._nudges = np.minimum(0.01 * self.reach, simulator.stride / 2)
        self.inputs = list(range(size - len(low), size)) if simulator.with_input else []
        self.angles = list(dynamics.angles) if isinstance(dynamics, Simulated) else []
        self.parts = np.arange(size)
        # Each whole-numbered input adds a difference, and a step to every difference.
        cost = max(size, simulator.actions.is_whole.sum() ** 2)
        is_long = size > MOST_FINE or 100 * cost > sampler.budget.steps
        self.is_coarse = is_long or dynamics.by_sight
        if self.is_coarse:
            self.basis, sampler.weights = np.eye(0 if is_long else size), 1 / sampler.scale
            return
        if not isinstance(dynamics, Simulated):
            own = range(size - len(self.inputs))
            self.angles = [i for i in own if self._is_angle(i, probes[:3])]
        found = [self.slopes(probe, self.idle) for probe in probes]
        self._narrow([one for one in found if np.isfinite(one.a.sum() + one.c.sum())])
        sampler.weights = self.basis.T / sampler.scale

    def _narrow(self, found: list[Slopes]) -> None:
        """Keep the components that a margin reads and those that move them, and then directions."""
        size, is_flat = len(self.parts), bool(self._sampler.flat_margins)
        bears = np.isin(self.parts, self.inputs)
        for one in found:
            bears |= (np.abs(one.c) > 1e-9).any(axis=0)
        if is_flat and found:  # such a margin shows no slope, so all but a clock may bear on it
            bears |= (np.ptp([one.move for one in found], axis=0) > 1e-9) | (len(found) < 2)
        for one in found * size:
            bears |= (np.abs(one.a[bears]) > 1e-9).any(axis=0)
        if is_known := bears.sum() > len(self.inputs):
            self.parts = np.flatnonzero(bears)
        self.basis = basis = np.eye(size)[:, self.parts]
        if is_known and not is_flat:
            rows = [_normalised(one.c, axis=1) for one in found]
            rows += [_normalised(basis.T @ (one.a - np.eye(size))) for one in found]
            self.basis = without(basis, null_space(np.vstack(rows) @ basis))

    def _after(self, sample: Sample, u: np.ndarray, shift: np.ndarray | None = None) -> np.ndarray:
        """The move and then the margins. Between whole numbers, each input adds its share."""
        sampler, simulator = self._sampler, self._sampler.simulator
        start = sample.at(sample.vector if shift is None else sample.vector + shift)

        def stepped(u: np.ndarray) -> np.ndarray:
            sampler.go(start)
            margins = np.clip(sampler.step(u)[0], -HUGE, HUGE)
            return np.append(Chart(start.vector, self.angles)(simulator.vector()), margins)

        shares = u % 1 * simulator.actions.is_whole
        below = blend = stepped(u - shares)
        for i in np.flatnonzero(shares):
            blend = blend + shares[i] * (stepped(u - shares + (np.arange(len(u)) == i)) - below)
        return blend

    def _holding(self, sample: Sample, u: np.ndarray) -> Sample:
        """With `u` as the latest input, where that is a part of the state."""
        vector = sample.vector.copy()
        vector[self.inputs] = u[: len(self.inputs)]
        return sample.at(vector)

    def _is_angle(self, i: int, probes: Sequence[Sample]) -> bool:
        """Whether the component matters, and a whole turn of it does not."""

        def differs(probe: Sample, by: float) -> bool:
            shift, u = by * (self.parts == i), self._sampler.low
            one, other = self._after(probe, u), self._after(probe, u, shift)
            return not np.allclose(np.delete(one, i), np.delete(other, i), 1e-5, 1e-6)

        return not any(differs(p, 2 * np.pi) for p in probes) and any(differs(p, 1) for p in probes)

    def slopes(self, sample: Sample, u: np.ndarray) -> Slopes:
        sampler, sample, size = self._sampler, self._holding(sample, u), len(sample.vector)
        here, scale = self._after(sample, u), sampler.scale
        by_state, by_input = np.zeros((len(here), size)), np.zeros((len(here), len(u)))
        for i in self.parts.tolist():
            nudge = NUDGE * scale * (np.arange(size) == i)
            change = self._after(sample, u, nudge) - self._after(sample, u, -nudge)
            by_state[:, i] = change / (2 * NUDGE)
        for i, nudge in enumerate(np.diag(self._nudges)):
            more, less = np.minimum(u + nudge, sampler.high), np.maximum(u - nudge, sampler.low)
            change = self._after(sample, more) - self._after(sample, less)
            by_input[:, i] = change * self.reach[i] / max(more[i] - less[i], 1e-300)
        a, b = (slope[:size] / scale[:, None] for slope in (by_state, by_input))
        move, margins = here[:size] / scale, here[size:]
        return Slopes(sample, u, move, margins, np.eye(size) + a, b, by_state[size:])

    def responses(self, sample: Sample, u: np.ndarray) -> np.ndarray:
        """What one step's change of each input does to the state, at once and a step later."""
        sampler, simulator = self._sampler, self._sampler.simulator
        u = np.where(simulator.actions.is_whole, np.floor(u), u)
        nudges = np.where(simulator.actions.is_whole, 1.0, self._nudges)
        nudges = np.where(u + nudges > sampler.high, -nudges, nudges)

        def after(first: np.ndarray) -> np.ndarray:
            sampler.go(sample)
            simulator.u = u
            return np.array([(sampler.step(x), simulator.vector().copy())[1] for x in (first, u)])

        plain = after(u)
        changes = np.stack([after(u + nudge) - plain for nudge in np.diag(nudges)], axis=-1)
        return changes * self.reach / np.where(nudges == 0, 1.0, nudges) / sampler.scale[:, None]

    def neutral(self, slopes: Slopes) -> np.ndarray:
        """The directions, within `basis`, along which a state of rest stays one."""
        change = self.basis.T @ (slopes.a - np.eye(len(slopes.a))) @ self.basis
        return null_space(_normalised(change))

    def equilibrium(self, sample: Sample) -> Slopes | None:
        """A safe state and input in which nothing that matters changes. It may be steady motion.

        It is found by Newton's method with the shortest steps.
        """
        basis, u, scale = self.basis, self.idle, self._sampler.scale
        for _ in range(NEWTON_STEPS):
            slopes = self.slopes(sample, u)
            both = np.hstack([(slopes.a - np.eye(len(scale))) @ basis, slopes.b])
            sample, move = slopes.sample, basis.T @ slopes.move
            if not np.isfinite(both.sum() + move.sum()):
                return None
            if np.abs(move).max(initial=0) < 1e-5:
                break
            sample, u = self._newton_step(sample, u, basis.T @ both, move)
        else:
            return None
        # A few more steps on the same slopes. A policy that is off by a trifle creeps for ever.
        for _ in range(POLISHES):
            move = basis.T @ (self._after(sample, u)[: len(scale)] / scale)
            if not np.abs(move).max(initial=0) < 1e-4:
                break
            sample, u = self._newton_step(sample, u, basis.T @ both, move)
        return slopes._replace(sample=sample, u=u) if slopes.margins.min() >= 0 else None

    def _newton_step(
        self, sample: Sample, u: np.ndarray, jacobian: np.ndarray, move: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        sampler, change = self._sampler, np.linalg.lstsq(jacobian, -move, rcond=1e-6)[0]
        change /= max(np.abs(change).max() / LONGEST_STRIDE, 1.0)
        by_state, by_input = np.split(change, [self.basis.shape[1]])
        u = np.clip(u + self.reach * by_input, sampler.low, sampler.high)
        moved = sample.at(sample.vector + sampler.scale * (self.basis @ by_state))
        return self._holding(moved, u), u


def _normalised(matrix: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Scaled to a largest entry of 1, as a whole or along an axis."""
    largest = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
    return matrix / np.where(largest > 1e-9, largest, np.inf)
