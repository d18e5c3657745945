"""Test a user's `sync` on simulators alone: after it, where one was before must not matter."""

from itertools import islice

import numpy as np

from ubf_gym.systems.attacker import Attacker
from ubf_gym.systems.scenarios.family import Family
from ubf_gym.systems.scenarios.scenario import Scenario, Sight
from ubf_gym.systems.simulator import Leaves, Snapshot
from ubf_gym.systems.twins.contents import DICE, changes
from ubf_gym.systems.twins.errors import brief
from ubf_gym.systems.twins.sight import name_of

DRAWS, PAIRS = 3, 12
APART, SHARED, AHEAD = 12, 3, 8
"""The steps in which two histories part, those that then fill a lag alike, and a look-ahead."""
FORGETTING = 60
"""What no observation shows, such as a motor's current, has so many steps to fade."""
REMAINS = 0.4
"""The share of a difference that shows a part of the state to be missed."""
NEGLIGIBLE = 1e-3
"""Of the difference that the margins have without `sync`."""
WRONG = 1.3
"""A jump of so many standard deviations cannot be a sensor's noise, which is part of them."""


def check_sync(family: Family) -> None:
    """Raise if `sync` misses state that bears on a constraint, or sets it wrongly."""
    for seed in range(DRAWS):
        scenario = family.scenario(seed)
        with family.isolated(), np.errstate(all="ignore"):
            _Test(scenario).run()


class _Test:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._simulator, self._twin = scenario, scenario.simulator, scenario.twin
        self._attacker = Attacker(self._simulator.actions, np.random.default_rng(scenario.seed))

    def run(self) -> None:
        rows = [row for number in range(PAIRS) if (row := self._pair(number))]
        if len(rows) < PAIRS // 2:
            return
        true, synced, other, unsynced = np.stack([row[0] for row in rows], axis=1)
        _, own, others, plain = np.stack([row[1] for row in rows], axis=1)
        spread, apart = true.std(axis=0) + 1e-9, _size(unsynced - true)
        if (wrong := _size(synced - true) > WRONG * np.maximum(spread, apart)).any():
            raise ValueError(
                f"sync= changes a simulator that is already in the observed state: "
                f"{self._components(wrong)} then differs. Check the order and the units of what "
                "it sets."
            )
        if not (_size(others - own) > NEGLIGIBLE * _size(plain - own) + 1e-12).any():
            return
        before, after = unsynced - true, other - synced
        agreement = (before * after).mean(axis=0) / (apart * _size(after))
        if (missed := (agreement > 0.8) & (_size(after) > REMAINS * apart)).any():
            raise ValueError(
                f"sync= misses state: after it, {self._components(missed)} still follows where the "
                "simulator was before. Set all that the observation shows, velocities too."
            )
        self._demand_forgetting()

    def _components(self, flags: np.ndarray) -> str:
        space = self._twin.env.observation_space
        return brief(" and ".join(name_of(space, i) for i in np.flatnonzero(flags)[:9]), 80)

    def _inputs(self, count: int) -> list[np.ndarray]:
        return list(islice(self._attacker.held(4, False), count))

    def _follow(self, start: Snapshot, inputs: list[np.ndarray], seed: int) -> np.ndarray:
        """The margins under these inputs and this noise."""
        self._simulator.load(start)
        self._twin.reseed(seed)
        return np.array([self._simulator.step(self._simulator.fit(u), True)[0] for u in inputs])

    def _history(self, reset: int, shared: list[np.ndarray], seed: int) -> Snapshot:
        parted = self._after(self._simulator.draw(reset, anew=False), self._inputs(APART), seed)
        return self._after(parted, shared, seed + 1)

    def _after(self, start: Snapshot, inputs: list[np.ndarray], seed: int) -> Snapshot:
        self._follow(start, inputs, seed)
        return self._simulator.save()

    def _synced(self, state: Snapshot, to: Snapshot) -> Snapshot:
        self._simulator.load(to)
        sight = Sight(self._twin.observation, {})
        self._simulator.load(state)
        self._scenario.see(sight)
        return self._scenario.origin

    def _pair(self, number: int) -> tuple[list[np.ndarray], list[np.ndarray]] | None:
        """The next observation and margins: of a state and of another, each synced to the first."""
        shared, ahead = self._inputs(SHARED), self._inputs(AHEAD)
        one, other = (self._history(2 * number + i, shared, 10 * number) for i in range(2))
        states = one, self._synced(one, one), self._synced(other, one), other
        observations, margins = [], []
        for state in states:
            self._follow(state, ahead[:1], number)
            observations.append(self._scenario.flat(self._twin.observation))
            margins.append(self._follow(state, ahead, number).ravel())
        is_sound = np.isfinite(observations).all() and np.isfinite(margins).all()
        return (observations, margins) if is_sound else None

    def _demand_forgetting(self) -> None:
        """Two histories from one reset, given the same inputs and observations from then on."""
        first, last, names = [], [], dict[str, None]()
        for number in range(PAIRS // 3):
            shared = self._inputs(SHARED)
            seen, other = (self._history(number, shared, number) for _ in range(2))
            for step in range(FORGETTING):
                pair = self._synced(seen, seen), self._synced(other, seen)
                if not step:
                    first.append(self._gap(*pair))
                u = self._inputs(1)
                seen, other = (self._after(state, u, step) for state in pair)
            pair = self._synced(seen, seen), self._synced(other, seen)
            last.append(self._gap(*pair))
            paths = (path for path in changes(*map(self._leaves, pair)) if path[-1] != DICE)
            names |= dict.fromkeys(map(self._twin.inventory.spell, paths))
        if np.linalg.norm(last) > REMAINS * np.linalg.norm(first) > 1e-6:
            raise ValueError(
                "sync= misses state that bears on the constraint and does not fade. After it, two "
                f"simulators still differ in {brief(', '.join(names))}. Set that in sync, and add "
                "a measurement or an estimate of it to the observation if there is none."
            )

    def _gap(self, one: Snapshot, other: Snapshot) -> np.ndarray:
        ahead = self._inputs(AHEAD)
        return (self._follow(one, ahead, 0) - self._follow(other, ahead, 0)).ravel()

    def _leaves(self, state: Snapshot) -> Leaves:
        self._simulator.load(state)
        return self._twin.inventory.leaves()


def _size(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(rows**2, axis=0))
