"""What finite differences show of a system: which parts of its state matter, and its equilibria."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.policies import Chart
from ubf_gym.synthesis.lab import Lab, Sample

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

    move: np.ndarray
    margins: np.ndarray
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    """Of the margins, in the state."""


class Equilibrium(NamedTuple):
    """A state and an input in which nothing that matters changes. It may be steady motion."""

    sample: Sample
    u: np.ndarray
    slopes: Slopes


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
    """

    def __init__(self, lab: Lab, probes: Sequence[Sample], angles: Sequence[int] | None) -> None:
        self._lab, size = lab, len(lab.scale)
        self.reach = (lab.high - lab.low) / 2
        self.idle = np.clip(0.0, lab.low, lab.high)
        self.idle = np.where(
            (self.idle == lab.low) | (self.idle == lab.high), lab.low + self.reach, self.idle
        )
        self.inputs = list(range(size - len(lab.low), size)) if lab.box.with_input else []
        self.angles, self.parts = list(angles or ()), np.arange(size)
        # Each whole-numbered input adds a difference, and a step to every difference.
        cost = max(size, lab.box.actions.is_whole.sum() ** 2)
        is_long = size > MOST_FINE or 100 * cost > lab.budget.steps
        self.is_coarse = is_long or lab.box.dynamics.by_sight
        if self.is_coarse:
            self.basis, lab.weights = np.eye(0 if is_long else size), 1 / lab.scale
            return
        if angles is None:
            self.angles = [
                i for i in range(size - len(self.inputs)) if self._is_angle(i, probes[:3])
            ]
        found = [self.slopes(probe, self.idle) for probe in probes]
        found = [one for one in found if np.isfinite(one.a.sum() + one.c.sum())]
        bears = np.isin(self.parts, self.inputs)
        for one in found:
            bears |= (np.abs(one.c) > 1e-9).any(axis=0)
        if lab.flat_margins and found:  # those show no slope, so all but a clock may bear on them
            moves = np.array([one.move for one in found])
            bears |= (np.ptp(moves, axis=0) > 1e-9) | (len(moves) < 2)
        for one in found * size:
            bears |= (np.abs(one.a[bears]) > 1e-9).any(axis=0)
        if bears.sum() > len(self.inputs):
            self.parts = np.flatnonzero(bears)
        self.basis = np.eye(size)[:, self.parts]
        if bears.sum() > len(self.inputs) and not lab.flat_margins:
            rows = [_normalised(one.c) for one in found]
            rows += [
                _normalised(self.basis.T @ (one.a - np.eye(size)), whole=True) for one in found
            ]
            self.basis = without(self.basis, null_space(np.vstack(rows) @ self.basis))
        lab.weights = self.basis.T / lab.scale

    def _after(self, sample: Sample, vector: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The move and then the margins. Between whole numbers, each input adds its share."""
        lab = self._lab
        if lab.box.actions.is_continuous or not (shares := u % 1 * lab.box.actions.is_whole).any():
            return self._stepped(sample, vector, u)
        below = blend = self._stepped(sample, vector, floor := u - shares)
        for i in np.flatnonzero(shares):
            above = self._stepped(sample, vector, floor + (np.arange(len(u)) == i))
            blend = blend + shares[i] * (above - below)
        return blend

    def _stepped(self, sample: Sample, vector: np.ndarray, u: np.ndarray) -> np.ndarray:
        lab = self._lab
        lab.go(Sample(sample.snapshot, vector, False))
        margins = np.clip(lab.step(u)[0], -1e12, 1e12)
        return np.append(Chart(vector, self.angles)(lab.box.vector()), margins)

    def _is_angle(self, i: int, probes: Sequence[Sample]) -> bool:
        """Whether the component matters, and a whole turn of it does not."""

        def differs(probe: Sample, by: float) -> bool:
            shift, u = by * np.eye(len(probe.vector))[i], self._lab.low
            one, other = (self._after(probe, probe.vector + s, u) for s in (0 * shift, shift))
            return not np.allclose(np.delete(one, i), np.delete(other, i), 1e-5, 1e-6)

        return not any(differs(p, 2 * np.pi) for p in probes) and any(differs(p, 1) for p in probes)

    def slopes(self, sample: Sample, u: np.ndarray) -> Slopes:
        lab, x, size = self._lab, sample.vector.copy(), len(sample.vector)
        x[self.inputs] = u[: len(self.inputs)]
        here = self._after(sample, x, u)
        by_state = np.zeros((len(here), size))
        for i in self.parts.tolist():
            nudge = NUDGE * lab.scale * (np.arange(size) == i)
            ahead, behind = (self._after(sample, x + s, u) for s in (nudge, -nudge))
            by_state[:, i] = (ahead - behind) / (2 * NUDGE)
        by_input = np.zeros((len(here), len(u)))
        for i, nudge in enumerate(np.diag(np.minimum(0.01 * self.reach, lab.box.stride / 2))):
            more, less = np.minimum(u + nudge, lab.high), np.maximum(u - nudge, lab.low)
            change = self._after(sample, x, more) - self._after(sample, x, less)
            by_input[:, i] = change * self.reach[i] / max(more[i] - less[i], 1e-300)
        a, b = (slope[:size] / lab.scale[:, None] for slope in (by_state, by_input))
        return Slopes(here[:size] / lab.scale, here[size:], np.eye(size) + a, b, by_state[size:])

    def responses(self, sample: Sample, u: np.ndarray) -> np.ndarray:
        """What one step's change of each input does to the state, at once and a step later."""
        lab = self._lab

        def after(first: np.ndarray) -> np.ndarray:
            lab.go(sample)
            lab.box.u = u
            return np.array([(lab.step(one), lab.box.vector().copy())[1] for one in (first, u)])

        is_whole = lab.box.actions.is_whole
        nudges = np.where(is_whole, 1.0, np.minimum(0.01 * self.reach, lab.box.stride / 2))
        u = np.where(is_whole, np.floor(u), u)
        nudges = np.where(u + nudges > lab.high, -nudges, nudges)
        plain = after(u)
        changes = np.stack([after(u + nudge) - plain for nudge in np.diag(nudges)], axis=-1)
        return changes * self.reach / np.where(nudges == 0, 1.0, nudges) / lab.scale[:, None]

    def neutral(self, slopes: Slopes) -> np.ndarray:
        """The directions, within `basis`, along which a state of rest stays one."""
        change = self.basis.T @ (slopes.a - np.eye(len(slopes.a))) @ self.basis
        return null_space(_normalised(change, whole=True))

    def rest_near(self, sample: Sample) -> Equilibrium | None:
        """A safe equilibrium, by Newton's method with the shortest steps."""
        basis, u = self.basis, self.idle
        for _ in range(NEWTON_STEPS):
            slopes = self.slopes(sample, u)
            move, both = (
                basis.T @ slopes.move,
                np.hstack([(slopes.a - np.eye(len(slopes.a))) @ basis, slopes.b]),
            )
            if not np.isfinite(both.sum() + move.sum()):
                break
            if np.abs(move).max(initial=0) < 1e-5:
                sample, u = self._polished(sample, u, basis.T @ both)
                vector = sample.vector.copy()
                vector[self.inputs] = u[: len(self.inputs)]
                return (
                    Equilibrium(sample._replace(vector=vector), u, slopes)
                    if slopes.margins.min() >= 0
                    else None
                )
            change = np.linalg.lstsq(basis.T @ both, -move, rcond=1e-6)[0]
            change /= max(np.abs(change).max() / LONGEST_STRIDE, 1.0)
            sample, u = self._moved(sample, u, change)
        return None

    def _polished(
        self, sample: Sample, u: np.ndarray, slopes: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        """A few more steps on the same slopes. A policy that is off by a trifle creeps for ever."""
        lab, basis, size = self._lab, self.basis, len(sample.vector)
        for _ in range(POLISHES):
            x = sample.vector.copy()
            x[self.inputs] = u[: len(self.inputs)]
            move = basis.T @ (self._after(sample, x, u)[:size] / lab.scale)
            if not np.abs(move).max(initial=0) < 1e-4:
                break
            sample, u = self._moved(sample, u, np.linalg.lstsq(slopes, -move, rcond=1e-6)[0])
        return sample, u

    def _moved(
        self, sample: Sample, u: np.ndarray, change: np.ndarray
    ) -> tuple[Sample, np.ndarray]:
        lab, (by_state, by_input) = self._lab, np.split(change, [self.basis.shape[1]])
        vector = sample.vector + lab.scale * (self.basis @ by_state)
        u = np.clip(u + self.reach * by_input, lab.low, lab.high)
        return Sample(sample.snapshot, vector, False), u


def _normalised(matrix: np.ndarray, whole: bool = False) -> np.ndarray:
    """Each row, or the `whole` matrix, scaled to a largest entry of 1."""
    largest = np.abs(matrix).max(axis=None if whole else 1, keepdims=True, initial=0)
    return matrix / np.where(largest > 1e-9, largest, np.inf)
