"""Look for what a terminal set cannot see: noise, hidden state, clocks, and what resets draw.

A terminal set sees the components that bear on a constraint. So those are held fixed while all the
rest of the simulator changes, as it would in a long episode, in another one, or much later.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ubf_gym.backups.policies import Policy
from ubf_gym.backups.probes import STEPS, Probes
from ubf_gym.synthesis.lab import Lab, Sample
from ubf_gym.synthesis.structure import Structure
from ubf_gym.systems.simulator import Leaves
from ubf_gym.systems.twins.contents import LENGTH

PROBES, CHECKPOINTS, STOPS = 8, 8, 6
"""A tour looks at all that the simulator holds at each checkpoint, with so many stops between."""
MOST_RESETS, MOST_SCANNED, MOST_CLOCKS, MOST_CONSTANTS = 100, 4000, 8, 40
DOUBLINGS = 30
"""A clock is set forward by up to 2 to this power steps."""
LONGEST_LOG = 20_000


class Clock(NamedTuple):
    """A leaf that only ever goes one way, and how far it goes in a step."""

    path: Any
    start: np.ndarray
    rate: np.ndarray

    def after(self, steps: float) -> np.ndarray:
        value = self.start + steps * self.rate
        if self.start.dtype.kind == "f":
            return value
        most = LONGEST_LOG if self.path[-1] == LENGTH else np.inf
        return np.rint(np.minimum(value, most)).astype(int)


class Audit:
    """Of one system, with `policy` to keep it safe on the way, and `samples` to probe it from.

    Attributes:
        probes: How the system moves, for a shield to keep testing.
        clocks: The components of the vector that run on by themselves, and were seen not to matter.
    """

    def __init__(
        self, lab: Lab, structure: Structure, policy: Policy, samples: Sequence[Sample]
    ) -> None:
        self._lab, parts = lab, structure.parts.tolist()
        lab.go(lab.starts[0])
        lab.step(policy(lab.box))  # what a step keeps is not there before the first
        self._base, self._policy = Sample(lab.box.save(), lab.box.vector().copy(), True), policy
        states = np.array([sample.vector[parts] for sample in samples[: 2 * PROBES]])
        inputs = np.array([[lab.any_input(True)] * STEPS for _ in states])
        self.probes = Probes(parts, lab.scale[parts], states, inputs, np.zeros(0))
        runs = [self._probe(self._base.snapshot, number) for number in range(len(states))]
        whole = [number for number, rows in enumerate(runs) if len(rows) == STEPS][:PROBES]
        self._expected = np.clip([runs[number] for number in whole], -1e12, 1e12)
        if whole:
            outcomes, margins = np.split(self._expected, [len(parts)], axis=2)
            self.probes = Probes(parts, lab.scale[parts], states[whole], inputs[whole], outcomes)
            self._margins = np.ptp(margins, axis=(0, 1))
        self.clocks = np.zeros(len(lab.scale), bool)

    def doubt(self) -> str:
        """Why no terminal set can be trusted, if there is a reason."""
        if not len(self._expected):
            return "no step could be tried from a chosen state"
        stops, checkpoints = self._tour()
        clocks, unknown = _clocks(checkpoints)
        spell = self._lab.box.dynamics.inventory.spell
        for number, stop in enumerate(stops):
            if self._differs(stop, [number, number + 3]):
                names = ", ".join(spell(path) for path in [*unknown, *(c.path for c in clocks)][:3])
                return f"the steps or the margins depend on state that it cannot see{_such(names)}"
        if unknown:
            return f"{spell(unknown[0])} changes in every step, and what it does cannot be tested"
        if name := self._late_change(clocks):
            return f"the steps or the margins change as {name} runs on"
        if self._resets_differ():
            return "resets change how the system moves"
        with suppress(Exception):
            self._lab.go(self._base)
            self._lab.box.dynamics.inventory.alter(
                {clock.path: clock.after(1000) for clock in clocks}
            )
            self.clocks = self._lab.box.vector() != self._base.vector
            self.clocks[self.probes.parts] = False
        return ""

    def _probe(self, snapshot: Any, number: int, altered: Leaves | None = None) -> np.ndarray:
        lab = self._lab
        lab.budget.spend(STEPS + 1)
        lab.box.load(snapshot)
        try:
            if altered:
                lab.box.dynamics.inventory.alter(altered)
        except Exception:  # a leaf that cannot be set
            return np.zeros(0)
        return self.probes.run(lab.box, number)

    def _differs(
        self, snapshot: Any, numbers: list[int], altered: Leaves | None = None, margins: bool = True
    ) -> bool:
        for number in (n % len(self._expected) for n in numbers):
            runs, unit = self._probe(snapshot, number, altered), self._margins if margins else None
            if not self.probes.agree(runs, self._expected[number], unit):
                return True
        return False

    def _tour(self) -> tuple[list[Any], list[tuple[int, Leaves]]]:
        """One long episode, in which random inputs and the policy take turns.

        Returns snapshots on the way, and all leaves at the first steps and at checkpoints.
        """
        lab, box = self._lab, self._lab.box
        lab.go(self._base)
        stops, checkpoints, age = [box.save()], [(0, box.dynamics.inventory.leaves())], 0
        length = int(np.clip(lab.budget.steps / 2000, 3, 30))
        for leg in range(3 * (3 + CHECKPOINTS * STOPS)):
            steps = 1 if len(stops) <= 3 else length
            wild, u = int(lab.random.integers(steps // 2 + 1)) * (leg % 3 != 2), lab.any_input(True)
            for step in range(steps):
                margins, ended = lab.step(u if step < wild else self._policy(box))
                if ended or not min(margins) >= 0:
                    box.load(stops[-1])
                    break
            else:
                age += steps
                stops.append(box.save())
                if len(stops) <= 4 or len(stops) % STOPS == 0:
                    checkpoints.append((age, box.dynamics.inventory.leaves()))
                if len(stops) > CHECKPOINTS * STOPS:
                    break
        return stops, checkpoints

    def _late_change(self, clocks: list[Clock]) -> str:
        """The name of the clocks that matter once they have run on for long enough, if any do."""
        lab, base, spell = self._lab, self._base.snapshot, self._lab.box.dynamics.inventory.spell
        settable = [c for c in clocks if len(self._probe(base, 0, {c.path: c.after(1)}))]
        scanned = min(lab.budget.steps // 24, MOST_SCANNED) if settable else 0
        for turn, steps in enumerate(range(0, scanned, STEPS)):
            altered = {clock.path: clock.after(steps) for clock in settable}
            if self._differs(base, [turn], altered):
                return " or ".join(spell(clock.path) for clock in settable[:3])
            if turn % 16 == 15 and not len(self._probe(base, 0, altered)):
                scanned = steps  # the episode is over by then
                break
        groups = [[clock] for clock in settable] if len(settable) <= MOST_CLOCKS else [settable]
        for group in groups:
            for turn, moment in enumerate(self._moments(group[0], scanned)):
                altered = {clock.path: clock.after(moment) for clock in group}
                if self._differs(base, [turn, turn + 3], altered):
                    return spell(group[0].path)
        return ""

    def _moments(self, clock: Clock, scanned: int) -> Iterator[float]:
        """Ever later steps, and those at which the clock shows a number that the code knows."""
        lab, simulator = self._lab, self._lab.box.dynamics
        stride = int(np.clip(24_000 / lab.budget.steps, 1, 6))
        yield from (int(2**k * lab.random.uniform(1, 2)) for k in range(3, DOUBLINGS, stride))
        if clock.rate.size == 1:
            lab.go(self._base)
            held = [
                x
                for x in simulator.inventory.leaves().values()
                if isinstance(x, int | float | np.number)
            ]
            moments = (
                np.array([*simulator.inventory.constants(), *held], float) - clock.start
            ) / clock.rate
            late = np.unique(np.rint(moments[(scanned <= moments) & (moments < 2**DOUBLINGS)]))
            yield from (at + by for at in late[: MOST_CONSTANTS // stride] for by in (-STEPS, 0))

    def _resets_differ(self) -> bool:
        """One reset after another. Margins may differ: a terminal set reads the present ones."""
        lab = self._lab
        lab.go(self._base)
        for number in range(int(np.clip(lab.budget.steps / 500, 10, MOST_RESETS))):
            start = lab.box.draw(int(lab.random.integers(2**31)), anew=False)
            if self._differs(start, [2 * number, 2 * number + 1], margins=False):
                return True
        return False


def _clocks(checkpoints: list[tuple[int, Leaves]]) -> tuple[list[Clock], list[Any]]:
    """The numbers that count or accumulate, and the other leaves that never stand still."""
    ages, samples = zip(*checkpoints, strict=True)
    clocks, unknown = [], []
    for path in samples[-1] if len(ages) > 3 else ():
        leaves = [sample.get(path) for sample in samples]
        arrays = [np.asarray(leaf) for leaf in leaves]
        if any(x.dtype.kind not in "fiu" or x.shape != arrays[0].shape for x in arrays):
            if all(isinstance(x, str | bytes) for x in leaves) and len(set(leaves)) == len(leaves):
                unknown.append(path)
            elif all(x.ndim == 1 for x in arrays) and all(
                len(a) < len(b) for a, b in pairwise(arrays[3:])
            ):
                lengths = np.array([len(x) for x in arrays])  # a log of numbers is a single leaf
                rate = np.asarray((lengths[-1] - lengths[0]) / ages[-1])
                clocks.append(Clock((*path, LENGTH), np.asarray(lengths[0]), rate))
            continue
        moves = np.diff(np.array(arrays, float), axis=0)
        counts = (np.abs(moves[:3] - moves[0]) <= 1e-6 * np.abs(moves[0])).all(axis=0) & (
            moves[0] != 0
        )
        is_one_way = np.abs(moves.sum(axis=0)) >= (1 - 1e-9) * np.abs(moves).sum(axis=0)
        accumulates = is_one_way & (
            np.count_nonzero(moves[3:], axis=0) >= max(len(moves[3:]) / 2, 2)
        )
        rate = np.where(counts, moves[0], accumulates * moves.sum(axis=0) / ages[-1])
        if rate.any() and np.isfinite(rate).all():
            is_float = any(x.dtype.kind == "f" for x in arrays)
            clocks.append(Clock(path, arrays[0].astype(float if is_float else int), rate))
    return clocks, unknown


def _such(names: str) -> str:
    return names and f", such as {names}"
