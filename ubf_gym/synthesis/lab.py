"""Experiments on a sandbox, within a budget."""

from typing import Any, NamedTuple

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.synthesis.budget import Budget
from ubf_gym.systems.simulator import Margins, Simulator

STILL = 3e-4
"""A run is cut short once ten steps move it less than this, in units of the state's spread."""
PLATEAU = 0.2
"""A margin is flat if it stays as it was in this share of the steps that change state and input."""


class Sample(NamedTuple):
    """A state: a snapshot, moved to `vector` unless it `is_exact` already."""

    snapshot: Any
    vector: np.ndarray
    is_exact: bool


class Run(NamedTuple):
    """A policy's trajectory from a sample: one row for each step, up to the first violation."""

    start: Sample
    vectors: np.ndarray
    margins: np.ndarray
    ended: bool

    @property
    def is_safe(self) -> bool:
        return bool(self.margins[-1].min() >= 0)


class Lab:
    """Experiments, counted in steps, so that the budget and the seed decide what comes of them.

    Attributes:
        length: The steps for which a policy is followed to see its fate.
        scale: The spread of each component of the state.
        weights: Maps a move of the state to one that matters for the constraints, in that unit.
            It is a matrix, or its diagonal.
        can_place: Whether a vector is the whole state. If not, each sample needs its own snapshot.
        crashes: How many walks have ended at the edge of the safe set.
    """

    def __init__(self, box: Simulator, seed: int, budget: Budget) -> None:
        self.box, self.random, self.budget = box, np.random.default_rng(seed), budget
        self.length = int(np.clip(budget.steps**0.5, 30, 250))
        # An unbounded input is explored within ±1 of where it starts.
        self.low = np.where(box.low > -1e6, box.low, np.minimum(box.high, 0) - 1)
        self.high = np.where(box.high < 1e6, box.high, np.maximum(box.low, 0) + 1)
        self.starts = [self._draw() for _ in range(int(np.clip(budget.steps // 2048, 4, 16)))]
        self.scale = np.ones(len(self.starts[0].vector))
        self.weights = np.ones(len(self.scale))
        self.crashes, self._moves, self._unmoved = 0, 0, np.zeros(1)
        self.can_place = self._is_made_up = False
        self._failure: Margins = []

    def _draw(self) -> Sample:
        snapshot = self.box.draw(int(self.random.integers(2**31)))
        return Sample(snapshot, self.box.vector().copy(), True)

    @property
    def used(self) -> float:
        """The share of the budget that is gone."""
        return self.budget.used

    @property
    def flat_margins(self) -> list[int]:
        """Those that say nothing of the distance to their edge, as far as walks have shown."""
        return np.flatnonzero(self._unmoved > PLATEAU * self._moves).tolist()

    def weigh(self, moves: np.ndarray) -> np.ndarray:
        return moves * self.weights if self.weights.ndim == 1 else moves @ self.weights.T

    def go(self, sample: Sample) -> None:
        self.box.load(sample.snapshot)
        self._is_made_up = not sample.is_exact
        if not sample.is_exact:
            self.box.place(sample.vector)

    def here(self, since: Sample) -> Sample:
        """The present state, which was reached from that sample."""
        vector = self.box.vector().copy()
        return Sample(
            since.snapshot if self.can_place else self.box.save(), vector, not self.can_place
        )

    def step(self, wanted: np.ndarray) -> tuple[Margins, bool]:
        self.budget.spend(1)
        try:
            margins, ended = self.box.step(self.box.fit(wanted))
        except Exception:
            if not (self._is_made_up and self._failure):
                raise
            return self._failure, True  # a state that the search made up may be too much for it
        self._failure = self._failure or [-np.inf] * len(margins)
        return margins, ended

    def any_input(self, full_scale: bool) -> np.ndarray:
        share = self.random.random(len(self.low))
        return self.low + (share.round() if full_scale else share) * (self.high - self.low)

    def wander(self, start: Sample, steps: int, keep: int = 1) -> list[Sample]:
        """Some of the safe states on a walk of random inputs, ending with the last of them."""
        hold, full_scale = self.random.choice([1, 4, 30]), self.random.random() < 0.5
        inputs: list[np.ndarray] = []
        self.go(start)
        for step in range(steps):
            if not step or self.random.random() < 1 / hold:
                u = self.any_input(full_scale)
            margins, ended = self.step(u)
            has_crashed = not min(margins) >= 0 or self._has_blown_up(start)
            if ended or has_crashed:
                self.crashes += has_crashed
                break
            inputs.append(u)
        else:
            if keep == 1:
                return [self.here(start)]
        # Walked again, since snapshots are dear and only now is it known which are wanted.
        wanted, found = (
            {len(inputs) - 1, *self.random.integers(len(inputs) or 1, size=keep - 1)},
            [],
        )
        self.go(start)
        before: tuple[bytes, bytes, Margins] | None = None
        for step, u in enumerate(inputs):
            margins, state = self.step(u)[0], self.box.dynamics.vector().tobytes()
            if before and before[0] != state and before[1] != self.box.u.tobytes():
                self._moves += 1
                self._unmoved = self._unmoved + np.equal(before[2], margins)
            before = state, self.box.u.tobytes(), margins
            found += [self.here(start)] if step in wanted else []
        return found

    def run(self, policy: Policy, start: Sample, steps: int | None = None) -> Run:
        box, vectors, all_margins = self.box, [], []
        self.go(start)
        for step in range(steps or self.length):
            margins, ended = self.step(policy(box))
            vectors.append(box.vector().copy())
            all_margins.append(margins)
            if ended or not min(margins) >= 0:
                break
            if step % 10 == 0 and step >= 20:
                moved = self.weigh(np.array(vectors[-11:-1]) - vectors[-1])
                if np.abs(moved).max(initial=0) < STILL and np.ptp(
                    all_margins[-11:], axis=0
                ).max() <= STILL * 10 * max(min(margins), 1e-9):
                    break
        if self._has_blown_up(start):
            all_margins[-1] = [-np.inf] * len(margins)
        return Run(start, np.array(vectors), np.clip(all_margins, -1e12, 1e12), ended)

    def _has_blown_up(self, since: Sample) -> bool:
        """Whether a number in the state has ceased to be one, which flat margins do not show."""
        return bool((np.isfinite(since.vector) > np.isfinite(self.box.vector())).any())

    def drifts(self, run: Run) -> bool:
        """Whether a run keeps moving one way at an undiminished pace, which must end badly."""
        if len(run.vectors) < self.length:
            return False
        path = self.weigh(run.vectors)
        second, third, last = (part.mean(axis=0) for part in np.array_split(path, 4)[1:])
        before, after = third - second, last - third
        return bool(after @ before > 0.7 * (before @ before) and after @ after > 1e-4)

    def test_placing(self, samples: list[Sample]) -> None:
        """See whether a start, moved to an exact sample's vector, goes on as that sample does."""

        def after(sample: Sample, u: np.ndarray) -> np.ndarray:
            self.go(sample)
            return np.append(np.clip(self.step(u)[0], -1e12, 1e12), self.box.vector())

        base, u = self.starts[0].snapshot, self.any_input(False)
        self.can_place = all(
            np.allclose(after(one, u), after(Sample(base, one.vector, False), u), 1e-4, 1e-6)
            for one in samples
        )
