"""Look for what a terminal set cannot see: noise, hidden state, clocks, and what resets draw.

A terminal set sees the components that bear on a constraint. So those are held fixed while all the
rest of the simulator changes, as it would in a long episode, in another one, or much later.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.backups.probes import STEPS, Probes
from ubf_gym.synthesis.resting import Doubt
from ubf_gym.synthesis.sampler import Sampler
from ubf_gym.synthesis.structure import Structure
from ubf_gym.systems.simulator import HUGE, Leaves, Snapshot
from ubf_gym.systems.twins.contents import LENGTH

PROBES, CHECKPOINTS, STOPS = 8, 8, 6
"""A tour looks at all that the simulator holds at each checkpoint, with so many stops between."""
MOST_RESETS, MOST_SCANNED, MOST_CLOCKS, MOST_CONSTANTS = 100, 4000, 8, 40
"""Bounds on what grows with the budget or with the simulator, which keep the audit short."""
DOUBLINGS = 30
"""A clock is set forward by up to 2 to this power steps."""
LONGEST_LOG = 20_000
"""A log that is set forward has to be filled."""


class Clock(NamedTuple):
    """A leaf that only ever goes one way, and how far it goes in a step."""

    path: Sequence[object]
    start: np.ndarray
    rate: np.ndarray

    def after(self, steps: float) -> np.ndarray:
        value = self.start + steps * self.rate
        if self.start.dtype.kind == "f":
            return value
        most = LONGEST_LOG if self.path[-1] == LENGTH else np.inf
        return np.rint(np.minimum(value, most)).astype(int)


def plain_doubt(sampler: Sampler, structure: Structure) -> str:
    """What rules out a terminal set, and takes no further experiment to see."""
    if flat := sampler.flat_margins:
        return f"margin {flat[0]} is flat, and says nothing of the distance to its edge"
    if sampler.simulator.dynamics.is_random:
        return "the steps draw random numbers"
    if sampler.simulator.dynamics.by_sight:
        return "the simulator's state cannot be read as numbers"
    return "the state has too many numbers to sample" if structure.is_coarse else ""


class Audit:
    """Of one system, with `policy` to keep it safe on the way. What it finds is a `Doubt`.

    Attributes:
        probes: How the system moves, for a shield to keep testing.
    """

    def __init__(self, sampler: Sampler, structure: Structure, policy: Policy) -> None:
        self._sampler, self._policy, self._dynamics = sampler, policy, sampler.simulator.dynamics
        sampler.run(policy, sampler.starts[0], 1)  # what a step keeps is not there before the first
        self._base, parts = sampler.here(), structure.parts.tolist()
        samples = sampler.last_safe_states(policy)[:3] + sampler.samples[:-30:-2]
        states = np.array([sample.vector[parts] for sample in samples[: 2 * PROBES]])
        inputs = np.array([[sampler.any_input(True)] * STEPS for _ in states])
        self.probes = Probes(parts, sampler.scale[parts], states, inputs, np.zeros(0))
        runs = [self._probe(number) for number in range(len(states))]
        whole = [number for number, rows in enumerate(runs) if len(rows) == STEPS][:PROBES]
        if not whole:
            raise Doubt("no step could be tried from a chosen state")
        self._expected = np.clip([runs[number] for number in whole], -HUGE, HUGE)
        outcomes, margins = np.split(self._expected, [len(parts)], axis=2)
        self.probes = Probes(parts, sampler.scale[parts], states[whole], inputs[whole], outcomes)
        self._unit = np.ptp(margins, axis=(0, 1))

    def harmless_clocks(self) -> np.ndarray:
        """Which components of the vector run on by themselves, if nothing is in doubt."""
        stops, checkpoints = self._tour()
        (clocks, unknown), spell = _clocks(checkpoints), self._dynamics.inventory.spell
        if any(self._differs([n, n + 3], stop) for n, stop in enumerate(stops)):
            names = ", ".join(map(spell, [*unknown, *(clock.path for clock in clocks)][:3]))
            such = names and f", such as {names}"
            raise Doubt(f"the steps or the margins depend on state that it cannot see{such}")
        if unknown:
            name = spell(unknown[0])
            raise Doubt(f"{name} changes in every step, and what it does cannot be tested")
        if culprits := self._late_change(clocks):
            names = " or ".join(spell(clock.path) for clock in culprits)
            raise Doubt(f"the steps or the margins change as {names} runs on")
        if self._resets_differ():
            raise Doubt("resets change how the system moves")
        moved = np.zeros(len(self._base.vector), bool)
        with suppress(Exception):
            self._sampler.go(self._base)
            self._dynamics.inventory.alter(_set_forward(clocks, 1000))
            moved = self._sampler.simulator.vector() != self._base.vector
        moved[self.probes.parts] = False
        return moved

    def _probe(
        self, number: int, start: Snapshot | None = None, altered: Leaves | None = None
    ) -> np.ndarray:
        self._sampler.budget.spend(STEPS + 1)
        self._sampler.simulator.load(start or self._base.snapshot)
        try:
            if altered:
                self._dynamics.inventory.alter(altered)
        except Exception:  # a leaf that cannot be set
            return np.zeros(0)
        return self.probes.run(self._sampler.simulator, number)

    def _differs(
        self, numbers: list[int], start: Snapshot | None = None, altered: Leaves | None = None
    ) -> bool:
        """Whether some of these probes come out otherwise."""
        for number in np.mod(numbers, len(self._expected)):
            rows = self._probe(number, start, altered)
            if not self.probes.agree(rows, self._expected[number], self._unit):
                return True
        return False

    def _tour(self) -> tuple[list[Snapshot], dict[int, Leaves]]:
        """One long episode, in which random inputs and the policy take turns.

        Returns snapshots on the way, and by their age all leaves at first steps and checkpoints.
        """
        sampler, length = self._sampler, self._sampler.budget.one_per(2000, 3, 30)
        sampler.go(self._base)
        stops, checkpoints, age = [self._base], {0: self._dynamics.inventory.leaves()}, 0
        for leg in range(3 * (3 + CHECKPOINTS * STOPS)):
            steps = 1 if len(stops) <= 3 else length
            wild = int(sampler.random.integers(steps // 2 + 1)) * (leg % 3 != 2)
            lead = [sampler.any_input(True)] * wild
            if sampler.rollout(self._policy, stops[-1], steps, lead=lead).may_go_on:
                age += steps
                stops.append(sampler.here())
                if len(stops) <= 4 or len(stops) % STOPS == 0:
                    checkpoints[age] = self._dynamics.inventory.leaves()
                if len(stops) > CHECKPOINTS * STOPS:
                    break
        return [stop.snapshot for stop in stops], checkpoints

    def _late_change(self, clocks: list[Clock]) -> list[Clock]:
        """A few clocks that matter once they have run on for long enough, if any do."""
        settable = [c for c in clocks if len(self._probe(0, altered=_set_forward([c], 1)))]
        scanned = self._sampler.budget.one_per(24, 0, MOST_SCANNED) if settable else 0
        for turn, steps in enumerate(range(0, scanned, STEPS)):
            altered = _set_forward(settable, steps)
            if self._differs([turn], altered=altered):
                return settable[:3]
            if turn % 16 == 15 and not len(self._probe(0, altered=altered)):
                scanned = steps  # the episode is over by then
                break
        for group in [[c] for c in settable] if len(settable) <= MOST_CLOCKS else [settable]:
            for turn, moment in enumerate(self._moments(group[0], scanned)):
                if self._differs([turn, turn + 3], altered=_set_forward(group, moment)):
                    return group[:1]
        return []

    def _moments(self, clock: Clock, scanned: int) -> Iterator[float]:
        """Ever later steps, and those at which the clock shows a number that the code knows."""
        sampler = self._sampler
        stride = int(np.clip(24_000 / sampler.budget.steps, 1, 6))
        yield from (int(2**k * sampler.random.uniform(1, 2)) for k in range(3, DOUBLINGS, stride))
        if clock.rate.size == 1:
            sampler.go(self._base)
            inventory = self._dynamics.inventory
            leaves = inventory.leaves().values()
            held = [x for x in leaves if isinstance(x, int | float | np.number)]
            moments = (np.array([*inventory.constants(), *held], float) - clock.start) / clock.rate
            late = np.unique(np.rint(moments[(scanned <= moments) & (moments < 2**DOUBLINGS)]))
            yield from (at + by for at in late[: MOST_CONSTANTS // stride] for by in (-STEPS, 0))

    def _resets_differ(self) -> bool:
        """One reset after another. Margins may differ: a terminal set reads the present ones."""
        sampler = self._sampler
        sampler.go(self._base)
        for turn in range(sampler.budget.one_per(500, 10, MOST_RESETS)):
            start = sampler.simulator.draw(int(sampler.random.integers(2**31)), anew=False)
            for number in np.mod([2 * turn, 2 * turn + 1], len(self._expected)):
                if not self.probes.agree(self._probe(number, start), self._expected[number]):
                    return True
        return False


def _set_forward(clocks: list[Clock], steps: float) -> Leaves:
    return {clock.path: clock.after(steps) for clock in clocks}


def _clocks(checkpoints: dict[int, Leaves]) -> tuple[list[Clock], list[Sequence[object]]]:
    """The numbers that count or accumulate, and the other leaves that never stand still."""
    clocks, unknown, age = [], [], max(checkpoints)
    for path in checkpoints[age] if len(checkpoints) > 3 else ():
        leaves = [checkpoint.get(path) for checkpoint in checkpoints.values()]
        arrays = [np.asarray(leaf) for leaf in leaves]
        if all(x.dtype.kind in "fiu" and x.shape == arrays[0].shape for x in arrays):
            rate = _rate(np.diff(np.array(arrays, float), axis=0), age)
            if rate.any() and np.isfinite(rate).all():
                is_float = any(x.dtype.kind == "f" for x in arrays)
                clocks.append(Clock(path, arrays[0].astype(float if is_float else int), rate))
        elif all(isinstance(x, str | bytes) for x in leaves) and len(set(leaves)) == len(leaves):
            unknown.append(path)
        elif all(x.ndim == 1 for x in arrays):  # a log of numbers is a single leaf
            lengths = [len(x) for x in arrays]
            if all(a < b for a, b in pairwise(lengths[3:])):
                rate = np.asarray((lengths[-1] - lengths[0]) / age)
                clocks.append(Clock((*path, LENGTH), np.asarray(lengths[0]), rate))
    return clocks, unknown


def _rate(moves: np.ndarray, age: int) -> np.ndarray:
    """Per step, of each number that counts or accumulates. The first three moves took a step."""
    is_even = (np.abs(moves[:3] - moves[0]) <= 1e-6 * np.abs(moves[0])).all(axis=0)
    is_one_way = np.abs(moves.sum(axis=0)) >= (1 - 1e-9) * np.abs(moves).sum(axis=0)
    is_busy = np.count_nonzero(moves[3:], axis=0) >= max(len(moves[3:]) / 2, 2)
    mean = (is_one_way & is_busy) * moves.sum(axis=0) / age
    return np.where(is_even & (moves[0] != 0), moves[0], mean)
