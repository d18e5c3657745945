"""The scenarios' answers within one step: check a rate, give its slope, and fall back."""

import math
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from typing import cast

import numpy as np
from jax import Array

from ubf_gym.certifiers.certifier import Trial
from ubf_gym.certifiers.scenarios import paths
from ubf_gym.certifiers.scenarios.outlooks import Order, Outlook, Outlooks, merit
from ubf_gym.certifiers.scenarios.paths import SOON, Room, looks_far
from ubf_gym.systems.attacker import Attacker
from ubf_gym.systems.scenarios.scenario import Scenario

URGENT, GRAVE, RANDOM_INPUTS = 0.15, 0.3, 60
"""Up to so many random inputs are tried if the first share of the room is to go within `SOON`
steps in any scenario, or the second at any step in one that is like the plant."""
SHARES = 1, 1 / 2, 1 / 4
"""Of the way to a corner of the box, for those inputs."""


class Trials:
    """At the scenarios' origins. A trial's `detail` is its `Outlook`.

    Args:
        order, room, most: As for `Outlooks`.
        likeliest: Gives the scenarios that have predicted the plant best.
        u: The latest input.
        proposed, wanted: The agent's rate, and the input that it stands for, if it gave one.
    """

    def __init__(
        self,
        order: Order,
        likeliest: Callable[[], list[Scenario]],
        room: Room,
        most: int,
        u: np.ndarray,
        proposed: Array,
        wanted: Array | None,
    ) -> None:
        self._order, self._room, self._u = order, room, u
        self._proposed, self._wanted, self._likeliest = proposed, wanted, likeliest
        self._outlooks = Outlooks(order, room, most)
        self._simulator = order.scenarios[0].simulator
        self._tried: dict[bytes, np.ndarray] = {}
        order.slopes.begin_decision()

    def check(self, rate: Array) -> Trial:
        actions = self._simulator.actions
        if is_wanted := self._wanted is not None and rate.tobytes() == self._proposed.tobytes():
            u = actions.rounded(np.asarray(self._wanted))
        else:
            u = self._fit(self._u + self._simulator.dt * np.asarray(rate))
        self._tried[u.tobytes()] = u
        trial = self._trial(
            self._outlooks.best(u), rate if is_wanted or actions.is_continuous else None
        )
        # Any certified choice is taken, so one that lacks room must wait for the fallback.
        return trial if actions.is_continuous else trial._replace(certified=trial.acceptable)

    def slope(self, trial: Trial) -> np.ndarray:
        """A backup that lacks room only after `SOON` steps is followed, and not improved on."""
        path, inputs = trial.detail.worst, len(self._u)
        is_remote = trial.detail.is_whole and np.min(path.clearances[:SOON]) >= 0
        if math.isnan(path.surplus) or is_remote:
            return np.full(inputs, np.nan)
        if (cost := inputs * (path.step + 1)) > self._outlooks.steps_left:
            return np.full(inputs, np.nan)

        def measure() -> np.ndarray:
            self._outlooks.steps_left -= cost
            return paths.slope(path, self._room)

        if inputs == 1:  # it costs little, and changes sign between the two sides of 1 − |x|
            return self._simulator.dt * measure()
        return self._simulator.dt * self._order.slopes.get((path.step, path.margin), measure)

    def fall_back(self) -> Trial:
        """A backup's own input. If that lacks room, another may serve that is worse nowhere.

        To raise only the worst scenario's surplus could lower the plant's, step after step.
        """
        first, outlooks, found = self._order.scenarios[0], self._outlooks, list[Outlook]()
        outlooks.lift_bars()
        for backup in list(self._order.backups):
            if outlooks.lacks_room:
                found.append(outlooks.of(first.asks(backup.policy), backup))
        found += [outlooks.best(u) for u in self._tried.values() if outlooks.lacks_room]
        if not (best := max(found, key=merit)).is_whole:
            # The work has run out. The backup's input still goes before any that was seen to fail.
            return self._trial(found[0])._replace(harmless=True)
        if best.worst.surplus < 0:
            best = self._improvised(best, URGENT, SOON)
        if best.worst.surplus < 0 and looks_far(best.worst.backup):
            # Far ahead, scenarios may ask for opposite things. Those unlike the plant give way.
            outlooks.heeded = self._likeliest()
            best = self._improvised(best, GRAVE, None)
        return self._trial(best)

    def _improvised(self, best: Outlook, share: float, steps: int | None) -> Outlook:
        """While so much of the room is to go so soon, take any input that is worse nowhere."""
        allowed, tries = -share * np.multiply(*self._room), self._tries()
        self._outlooks.raise_bars(best)
        while any(
            (np.min(path.clearances[:steps], axis=0) < allowed).any()
            for path in best.paths
            if path.scenario in self._outlooks.heeded
        ) and (way := next(tries, None)):
            u, (part, corner) = best.worst.u, way
            other = self._outlooks.best(self._fit(u + part * (corner - u)))
            best = other if other.is_whole else best
        return best

    def _tries(self) -> Iterator[tuple[float, np.ndarray]]:
        """Shares of the way to random corners, each followed by its opposite."""
        attacker = Attacker(self._simulator.actions, np.random.default_rng(0))
        for part in islice(cycle(SHARES), min(RANDOM_INPUTS, 3 * 2 ** len(self._u)) // 2):
            yield part, (corner := attacker.any_input(full_scale=True))
            yield part, attacker.low + attacker.high - corner

    def _fit(self, wanted: np.ndarray) -> np.ndarray:
        first = self._order.scenarios[0]
        if first.simulator.actions.is_continuous:
            first.simulator.u = first.origin[1]
        else:
            first.simulator.load(first.origin)
        return first.simulator.fit(wanted)

    def _trial(self, outlook: Outlook, rate: Array | None = None) -> Trial:
        """Uncertified if even the best scenario breaks the constraint by more than the room."""
        worst = outlook.worst
        rate = (worst.u - self._u) / self._simulator.dt if rate is None else rate
        is_covered = outlook.is_whole and (
            worst.surplus >= 0 or (outlook.kept + 2 * np.multiply(*self._room)).min() >= 0
        )
        surplus, is_whole = np.float64(worst.surplus), cast(Array, np.bool_(outlook.is_whole))
        return Trial(rate, surplus, np.bool_(is_covered), outlook, is_whole)
