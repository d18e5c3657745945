"""Sample a simulator's states, and roll policies out from them, within a budget."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, tee
from typing import NamedTuple, TypeVar

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.synthesis.budget import Budget
from ubf_gym.systems.attacker import Attacker
from ubf_gym.systems.simulator import HUGE, Margins, Simulator, Snapshot

STILL = 3e-4
"""A run is cut short once ten steps move it less than this, in units of the state's spread."""
PLATEAU = 0.2
"""A margin is flat if it stays as it was in this share of the steps that change state and input."""
HOLDS = 1, 4, 30
"""The mean steps for which a random agent holds an input: it dithers, steers, or runs at a wall."""
MOST_WALKED, MOST_SAMPLES = 120, 400
"""States from the starts, and in all. The budget is better spent on runs than on more of them."""

T = TypeVar("T")
IsDone = Callable[[list[np.ndarray], list[Margins]], bool]
"""Whether a rollout has gone far enough, by its states and margins so far."""


class Sample(NamedTuple):
    """A state: a snapshot, moved to `vector` unless it `is_exact` already."""

    snapshot: Snapshot
    vector: np.ndarray
    is_exact: bool = True

    def at(self, vector: np.ndarray) -> "Sample":
        return Sample(self.snapshot, vector, False)


class Run(NamedTuple):
    """A policy's trajectory from a sample: one row for each step, up to the first violation."""

    start: Sample
    vectors: np.ndarray
    margins: np.ndarray
    ended: bool

    @property
    def is_safe(self) -> bool:
        return bool(self.margins[-1].min() >= 0)

    @property
    def may_go_on(self) -> bool:
        return self.is_safe and not self.ended

    def sample(self, step: int) -> Sample:
        return self.start.at(self.vectors[step])


class Sampler:
    """Every step is counted, so that the budget and the seed decide what comes of a search.

    Attributes:
        length: The steps for which a policy is followed to see its fate.
        samples: The states that policies are tried on. The `starts` come first.
        trials: Each policy's runs, by the number of their sample.
        scale: The spread of each component of the state.
        weights: Maps a move of the state to one that matters for the constraints, in that unit.
            It is a matrix, or its diagonal.
        can_place: Whether a vector is the whole state. If not, each sample needs its own snapshot.
        crashes: How many walks have ended at the edge of the safe set.
    """

    def __init__(self, simulator: Simulator, constraints: int, seed: int, budget: Budget) -> None:
        self.simulator, self.random, self.budget = simulator, np.random.default_rng(seed), budget
        # So a larger budget buys longer runs and more of them, in equal measure.
        self.length = int(np.clip(budget.steps**0.5, 30, 250))
        self._attacker = Attacker(simulator.actions, self.random)
        self.low, self.high = self._attacker.low, self._attacker.high
        self.starts = [self._draw() for _ in range(budget.one_per(2048, 4, 16))]
        self.samples = list(self.starts)
        self.trials: dict[Policy, dict[int, Run]] = {}
        self.scale = self.weights = np.ones(len(self.starts[0].vector))
        self.crashes, self._moves, self._unmoved = 0, 0, np.zeros(constraints)
        self.can_place = self._is_made_up = False

    def _draw(self) -> Sample:
        snapshot = self.simulator.draw(int(self.random.integers(2**31)))
        return Sample(snapshot, self.simulator.vector().copy())

    @property
    def flat_margins(self) -> list[int]:
        """Those that say nothing of the distance to their edge, as far as walks have shown."""
        return np.flatnonzero(self._unmoved > PLATEAU * self._moves).tolist()

    def weigh(self, moves: np.ndarray) -> np.ndarray:
        return moves * self.weights if self.weights.ndim == 1 else moves @ self.weights.T

    def pick(self, items: Sequence[T], count: int) -> list[T]:
        return [items[i] for i in self.random.integers(len(items), size=count)]

    def any_input(self, full_scale: bool) -> np.ndarray:
        return self._attacker.any_input(full_scale)

    def random_inputs(self) -> Iterator[np.ndarray]:
        yield from self._attacker.held(self.random.choice(HOLDS), self.random.random() < 0.5)

    # Rollouts

    def go(self, sample: Sample) -> None:
        self.simulator.load(sample.snapshot)
        self._is_made_up = not sample.is_exact
        if not sample.is_exact:
            self.simulator.place(sample.vector)

    def here(self, since: Sample | None = None) -> Sample:
        """The present state. The sample that it was reached from may spare it a snapshot."""
        vector = self.simulator.vector().copy()
        if since and self.can_place:
            return since.at(vector)
        return Sample(self.simulator.save(), vector)

    def step(self, wanted: np.ndarray) -> tuple[Margins, bool]:
        return self._next(self.simulator.rollout(lambda _: wanted))

    def _next(self, steps: Iterator[tuple[Margins, bool]]) -> tuple[Margins, bool]:
        self.budget.spend(1)
        try:
            return next(steps)
        except Exception:  # a state that the search made up may be too much for the simulator
            if not self._is_made_up:
                raise
            return [-np.inf] * len(self._unmoved), True

    def rollout(
        self,
        policy: Callable[[Simulator], np.ndarray],
        start: Sample,
        most: int,
        is_done: IsDone | None = None,
        lead: Sequence[np.ndarray] = (),
    ) -> Run:
        """The leading inputs and then the policy, until a violation or the episode's end."""
        self.go(start)
        steps, vectors, seen = self.simulator.rollout(policy, lead), [], []
        for _ in range(most):
            margins, ended = self._next(steps)
            vectors.append(self.simulator.vector().copy())
            seen.append(margins)
            if ended or not min(margins) >= 0 or (is_done and is_done(vectors, seen)):
                break
        if self.simulator.has_blown_up(start.vector):
            seen[-1] = [-np.inf] * len(margins)
        return Run(start, np.array(vectors), np.clip(seen, -HUGE, HUGE), ended)

    def run(self, policy: Policy, start: Sample, most: int | None = None) -> Run:
        """A rollout that ends once the system is still."""
        return self.rollout(policy, start, most or self.length, self._is_still)

    def _is_still(self, vectors: list[np.ndarray], seen: list[Margins]) -> bool:
        if len(seen) % 10 != 1 or len(seen) <= 20:
            return False
        moved = np.abs(self.weigh(np.array(vectors[-11:-1]) - vectors[-1])).max(initial=0)
        swing = np.ptp(seen[-11:], axis=0).max()
        return bool(moved < STILL and swing <= STILL * 10 * max(min(seen[-1]), 1e-9))

    def drifts(self, run: Run) -> bool:
        """Whether a run keeps moving one way at an undiminished pace, which must end badly."""
        if len(run.vectors) < self.length:
            return False
        path = self.weigh(run.vectors)
        second, third, last = (part.mean(axis=0) for part in np.array_split(path, 4)[1:])
        before, after = third - second, last - third
        return bool(after @ before > 0.7 * (before @ before) and after @ after > 1e-4)

    def walk(self, start: Sample, steps: int, keep: int = 1) -> list[Sample]:
        """Some of the safe states on a walk of random inputs, ending with the last of them."""
        simulator, (inputs, again) = self.simulator, tee(self.random_inputs())
        run = self.rollout(
            lambda _: next(inputs), start, steps, lambda *_: simulator.has_blown_up(start.vector)
        )
        self.crashes += not run.is_safe
        if run.may_go_on and keep == 1:
            return [self.here(start)]
        # Walked again, since snapshots are dear and only now is it known which are wanted.
        count, found = len(run.vectors) - (not run.may_go_on), []
        wanted = {count - 1, *self.random.integers(count or 1, size=keep - 1)}
        self.go(start)
        before: tuple[bytes, bytes, Margins] | None = None
        for step, u in enumerate(islice(again, count)):
            margins, state = self.step(u)[0], simulator.dynamics.vector().tobytes()
            if before and before[0] != state and before[1] != simulator.u.tobytes():
                self._moves += 1
                self._unmoved += np.equal(before[2], margins)
            before = state, simulator.u.tobytes(), margins
            found += [self.here(start)] if step in wanted else []
        return found

    # Trials

    def trial(self, policy: Policy, number: int) -> Run:
        runs = self.trials.setdefault(policy, {})
        if number not in runs:
            runs[number] = self.run(policy, self.samples[number])
        return runs[number]

    def runs_of(self, policy: Policy) -> list[Run]:
        return list(self.trials[policy].values())

    def safe_runs(self, policy: Policy) -> list[Run]:
        return [run for run in self.runs_of(policy) if run.is_safe]

    def from_starts(self, policy: Policy) -> list[Run]:
        return [self.trial(policy, number) for number in range(len(self.starts))]

    def fill(self, policy: Policy, until: float) -> None:
        """Try a policy from the first start, and from as many samples as the budget allows."""
        for number in [0, *self.random.permutation(len(self.samples)).tolist()]:
            if self.budget.used < until or not number:
                self.trial(policy, number)

    def last_safe_states(self, policy: Policy) -> list[Sample]:
        """Just before its latest failures, where whatever bears on a constraint shows."""
        failed = [run for run in self.runs_of(policy) if not run.is_safe and len(run.vectors) > 1]
        failed.sort(key=lambda run: -len(run.vectors))
        return [run.sample(-2) for run in failed[:4]] + self.samples

    # Gathering samples

    def explore(self, until: float, may_place: bool) -> None:
        """Walk at random from the starts. Unless `may_place`, each state keeps a snapshot."""
        budget, walked = self.budget, list[Sample]()
        while len(walked) < MOST_WALKED and (budget.used < until or not walked):
            start, known = self.starts[self.random.integers(len(self.starts))], len(walked)
            walked += self.walk(start, int(self.random.integers(1, self.length)), keep=3)
            if may_place and known <= 3 < len(walked):
                u = self.any_input(False)
                self.can_place = all(self._is_placed_alike(sample, u) for sample in walked)
            if budget.spent > 0.1 * budget.steps and not walked:
                raise ValueError(
                    "Every random input broke the constraint in its first step, from every start. "
                    "It must be at least 0 where it is safe, and hold after a reset."
                )
        self.samples += walked
        self._rescale(self.samples)

    def _is_placed_alike(self, exact: Sample, u: np.ndarray) -> bool:
        """Whether a start, moved to a sample's vector, goes on as that sample does."""
        runs = (self.rollout(lambda _: u, x, 1) for x in (exact, self.starts[0].at(exact.vector)))
        one, other = (np.append(run.margins, run.vectors) for run in runs)
        return np.allclose(one, other, 1e-4, 1e-6)

    def push_outwards(self, policy: Policy, until: float) -> None:
        """Walk on from the outermost states that a policy saves, as an agent under it would."""
        random = self.random
        while self.budget.used < until and len(self.samples) < MOST_SAMPLES:
            saved = self.safe_runs(policy)
            places = self.weigh(np.array([run.start.vector for run in saved]))
            parent = saved[(places @ random.normal(size=places.shape[1])).argmax()].start
            if self.can_place and random.random() < 0.4:  # or from anywhere on a close shave
                tight = random.integers(len(self._unmoved))
                run = min(self.pick(saved, 12), key=lambda run: run.margins[:, tight].min())
                parent = run.sample(int(len(run.vectors) * random.random() ** 3))
            for child in self.walk(parent, int(2 ** random.uniform(0, 4.5))):
                self.samples.append(child)
                self.trial(policy, len(self.samples) - 1)
            self.budget.spend(1)
        self._rescale([run.start for run in self.safe_runs(policy)])

    def _rescale(self, samples: list[Sample]) -> None:
        spread = np.std([sample.vector for sample in samples], axis=0)
        self.scale = np.where(spread > 1e-9, spread, self.scale)
