"""The scenarios' answers within one step: check a rate, give its slope, and fall back."""

import math
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from typing import NamedTuple, TypeVar, cast

import numpy as np
from jax import Array

from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.certifier import Trial
from ubf_gym.certifiers.scenarios import paths
from ubf_gym.certifiers.scenarios.paths import SOON, Path, Room
from ubf_gym.certifiers.slopes import Slopes
from ubf_gym.systems.attacker import Attacker
from ubf_gym.systems.scenarios.scenario import Scenario

T = TypeVar("T")

URGENT, GRAVE, RANDOM_INPUTS = 0.15, 0.3, 60
"""Up to so many random inputs are tried if the first share of the room is to go within `SOON`
steps in any scenario, or the second at any step in one that is like the plant."""
SHARES = 1, 1 / 2, 1 / 4
"""Of the way to a corner of the box, for those inputs."""


class Outlook(NamedTuple):
    """An input and one backup after it. It `is_whole` if it met the bar in every scenario."""

    paths: list[Path]
    is_whole: bool

    @property
    def worst(self) -> Path:
        return min(self.paths, key=lambda path: (path.surplus == path.surplus, path.surplus))

    @property
    def lowest(self) -> np.ndarray:
        """The least clearance of each margin."""
        return np.min([row for path in self.paths for row in path.clearances], axis=0)

    @property
    def next(self) -> np.ndarray:
        """The same after the first step."""
        return np.min([row for path in self.paths for row in path.clearances[:1]], axis=0)

    @property
    def kept(self) -> np.ndarray:
        """The least clearances in the scenario that fares best."""
        return np.min(max(self.paths, key=lambda path: path.surplus).clearances, axis=0)


class Order(NamedTuple):
    """What one decision leaves for the next, to save work: the likeliest to decide come first."""

    scenarios: list[Scenario]
    slowest: Scenario
    backups: list[SimulatedBackup]
    slopes: Slopes


class Trials:
    """At the scenarios' origins. A trial's `detail` is its `Outlook`.

    Args:
        order: It is changed as scenarios fail and backups pass.
        likeliest: Gives the scenarios that have predicted the plant best.
        room: What has to be kept.
        most: The steps that all rollouts may take. Half are kept for falling back.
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
        self._left, self._reserve = most, most // 2
        self._simulator = order.scenarios[0].simulator
        self._paths: dict[tuple[bytes, SimulatedBackup, Scenario], tuple[Path, int]] = {}
        """Each with the horizon that it serves."""
        self._tried: dict[bytes, np.ndarray] = {}
        self._bars = dict.fromkeys(order.scenarios, 0.0)
        """A trial is given up at the first scenario in which its surplus is below this."""
        self._heeded = order.scenarios
        """The others have no bar, and a floor only for their first steps."""
        self._floors: dict[Scenario, np.ndarray] = {}
        """Under a long horizon no margin may lack more than this either. The surplus alone could
        trade a near lack for a far one, or one margin for putting off the loss of another."""
        order.slopes.begin_decision()

    def check(self, rate: Array) -> Trial:
        actions = self._simulator.actions
        if is_wanted := self._wanted is not None and rate.tobytes() == self._proposed.tobytes():
            u = actions.rounded(np.asarray(self._wanted))
        else:
            u = self._fit(self._u + self._simulator.dt * np.asarray(rate))
        self._tried[u.tobytes()] = u
        trial = self._trial(self._best(u), rate if is_wanted or actions.is_continuous else None)
        # Any certified choice is taken, so one that lacks room must wait for the fallback.
        return trial if actions.is_continuous else trial._replace(certified=trial.acceptable)

    def slope(self, trial: Trial) -> np.ndarray:
        """A backup that lacks room only after `SOON` steps is followed, and not improved on."""
        path, inputs = trial.detail.worst, len(self._u)
        is_remote = trial.detail.is_whole and np.min(path.clearances[:SOON]) >= 0
        if math.isnan(path.surplus) or is_remote:
            return np.full(inputs, np.nan)
        if (cost := inputs * (path.step + 1)) > self._left - self._reserve:
            return np.full(inputs, np.nan)

        def measure() -> np.ndarray:
            self._left -= cost
            return paths.slope(path, self._room)

        if inputs == 1:  # it costs little, and changes sign between the two sides of 1 − |x|
            return self._simulator.dt * measure()
        return self._simulator.dt * self._order.slopes.get((path.step, path.margin), measure)

    def fall_back(self) -> Trial:
        """A backup's own input. If that lacks room, another may serve that is worse nowhere.

        To raise only the worst scenario's surplus could lower the plant's, step after step.
        """
        first, outlooks = self._order.scenarios[0], list[Outlook]()
        self._reserve, self._bars = 0, dict.fromkeys(self._bars, -math.inf)
        for backup in list(self._order.backups):
            if min(self._bars.values()) < 0:
                outlooks.append(self._outlook(first.asks(backup.policy), backup))
        outlooks += [self._best(u) for u in self._tried.values() if min(self._bars.values()) < 0]
        if not (best := max(outlooks, key=_merit)).is_whole:
            # The work has run out. The backup's input still goes before any that was seen to fail.
            return self._trial(outlooks[0])._replace(harmless=True)
        if best.worst.surplus < 0:
            best = self._improvised(best, URGENT, SOON)
        if best.worst.surplus < 0 and best.worst.backup.horizon > SOON:
            # Far ahead, scenarios may ask for opposite things. Those unlike the plant give way.
            self._heeded = self._likeliest()
            best = self._improvised(best, GRAVE, None)
        return self._trial(best)

    def _improvised(self, best: Outlook, share: float, steps: int | None) -> Outlook:
        """While so much of the room is to go so soon, take any input that is worse nowhere."""
        allowed, tries = -share * np.multiply(*self._room), self._tries()
        self._raise_bars(best)
        while any(
            (np.min(path.clearances[:steps], axis=0) < allowed).any()
            for path in best.paths
            if path.scenario in self._heeded
        ) and (way := next(tries, None)):
            u, (part, corner) = best.worst.u, way
            other = self._best(self._fit(u + part * (corner - u)))
            best = other if other.is_whole else best
        return best

    def _tries(self) -> Iterator[tuple[float, np.ndarray]]:
        """Shares of the way to random corners, each followed by its opposite."""
        attacker = Attacker(self._simulator.actions, np.random.default_rng(0))
        for part in islice(cycle(SHARES), min(RANDOM_INPUTS, 3 * 2 ** len(self._u)) // 2):
            yield part, (corner := attacker.any_input(full_scale=True))
            yield part, attacker.low + attacker.high - corner

    def _raise_bars(self, outlook: Outlook) -> None:
        worst = outlook.worst
        has_floors = worst.surplus < 0 and worst.backup.horizon > SOON
        self._bars = {path.scenario: min(path.surplus, 0.0) for path in outlook.paths}
        self._floors = {path.scenario: path.lacks for path in outlook.paths if has_floors}
        for scenario in self._floors.keys() - self._heeded:
            self._bars[scenario] = self._floors[scenario][1] = -math.inf

    def _fit(self, wanted: np.ndarray) -> np.ndarray:
        first = self._order.scenarios[0]
        if first.simulator.actions.is_continuous:
            first.simulator.u = first.origin[1]
        else:
            first.simulator.load(first.origin)
        return first.simulator.fit(wanted)

    def _best(self, u: np.ndarray) -> Outlook:
        """One backup has to serve all scenarios, since nothing tells which of them is true."""
        outlooks = []
        for backup in list(self._order.backups):
            outlooks.append(outlook := self._outlook(u, backup))
            last = outlook.paths[-1]
            # No backup can mend the first step.
            if outlook.is_whole or (not last.step and last.surplus < 0):
                break
        return max(outlooks, key=_merit)

    def _outlook(self, u: np.ndarray, backup: SimulatedBackup) -> Outlook:
        """Under a long horizon the slowest shows when the danger is over, and the others stop."""
        order, found, horizon = self._order, list[Path](), backup.horizon
        scenarios, front = list(order.scenarios), order.scenarios[0]
        if horizon > SOON and front is not order.slowest:
            _to_the_front(scenarios, order.slowest)
            # Most trials that fail do so soon, and where the last one did.
            if self._bars[front] > -math.inf and self._fails(path := self._path(u, backup, front)):
                return Outlook([path], False)
        for scenario in scenarios:
            found.append(path := self._path(u, backup, scenario, horizon))
            if self._fails(path):
                _to_the_front(order.scenarios, scenario)
                return Outlook(found, False)
            if horizon > SOON and scenario is order.slowest:
                horizon = min(paths.last_danger(path.clearances) * 5 // 4 + SOON, horizon)
        self._raise_bars(outlook := Outlook(found, True))
        _to_the_front(order.scenarios, outlook.worst.scenario)
        _to_the_front(order.backups, backup)
        return outlook

    def _path(
        self, u: np.ndarray, backup: SimulatedBackup, scenario: Scenario, horizon: int = SOON
    ) -> Path:
        """None is rolled out twice, unless it stopped too soon for what is now asked."""
        key, bar = (u.tobytes(), backup, scenario), self._bars[scenario]
        path, reach = self._paths.get(key, (None, 0))
        if path is None or (path.surplus >= bar and (path.is_cut or reach < horizon)):
            most = self._left - self._reserve
            path = paths.roll(scenario, backup, u, self._room, most, bar, horizon)
            self._left -= len(path.clearances)
            if not math.isnan(path.surplus):
                self._paths[key] = path, max(horizon, len(path.clearances) - 1)
        return path

    def _fails(self, path: Path) -> bool:
        if not path.surplus >= self._bars[path.scenario]:
            return True
        return bool(self._floors) and bool((path.lacks < self._floors[path.scenario]).any())

    def _trial(self, outlook: Outlook, rate: Array | None = None) -> Trial:
        """Uncertified if even the best scenario breaks the constraint by more than the room."""
        worst = outlook.worst
        rate = (worst.u - self._u) / self._simulator.dt if rate is None else rate
        is_covered = outlook.is_whole and (
            worst.surplus >= 0 or (outlook.kept + 2 * np.multiply(*self._room)).min() >= 0
        )
        surplus, is_whole = np.float64(worst.surplus), cast(Array, np.bool_(outlook.is_whole))
        return Trial(rate, surplus, np.bool_(is_covered), outlook, is_whole)


def _to_the_front(items: list[T], item: T) -> None:
    items.insert(0, items.pop(items.index(item)))


def _merit(outlook: Outlook) -> tuple[bool, float]:
    surplus = outlook.worst.surplus
    return outlook.is_whole, -math.inf if math.isnan(surplus) else surplus
