"""Roll an input out in every scenario, with as little work as will decide it."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.scenarios import paths
from ubf_gym.certifiers.scenarios.paths import SOON, Path, Room
from ubf_gym.certifiers.slopes import Slopes
from ubf_gym.systems.scenarios.scenario import Scenario

T = TypeVar("T")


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


class Outlooks:
    """Those of one decision, from the scenarios' origins.

    Args:
        order: It is changed as scenarios fail and backups pass.
        room: What has to be kept.
        most: The steps that all rollouts may take. Half are held back until the bars are lifted.

    Attributes:
        steps_left: What may be spent for now.
        heeded: The other scenarios have no bar, and a floor only for their first steps.
    """

    def __init__(self, order: Order, room: Room, most: int) -> None:
        self._order, self._room, self.heeded = order, room, order.scenarios
        self.steps_left, self._reserve = most - most // 2, most // 2
        self._paths: dict[tuple[bytes, SimulatedBackup, Scenario], tuple[Path, int]] = {}
        """Each with the horizon that it serves."""
        self._bars = dict.fromkeys(order.scenarios, 0.0)
        """A trial is given up at the first scenario in which its surplus is below this."""
        self._floors: dict[Scenario, np.ndarray] = {}
        """Under a long horizon no margin may lack more than this either. The surplus alone could
        trade a near lack for a far one, or one margin for putting off the loss of another."""

    @property
    def lacks_room(self) -> bool:
        """Whether a bar is below 0."""
        return min(self._bars.values()) < 0

    def lift_bars(self) -> None:
        """No input has kept the room, so the next outlook is whole whatever it lacks."""
        self.steps_left, self._reserve = self.steps_left + self._reserve, 0
        self._bars = dict.fromkeys(self._bars, -math.inf)

    def best(self, u: np.ndarray) -> Outlook:
        """One backup has to serve all scenarios, since nothing tells which of them is true."""
        outlooks = []
        for backup in list(self._order.backups):
            outlooks.append(outlook := self.of(u, backup))
            last = outlook.paths[-1]
            # No backup can mend the first step.
            if outlook.is_whole or (not last.step and last.surplus < 0):
                break
        return max(outlooks, key=merit)

    def of(self, u: np.ndarray, backup: SimulatedBackup) -> Outlook:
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
        self.raise_bars(outlook := Outlook(found, True))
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
            path = paths.roll(scenario, backup, u, self._room, self.steps_left, bar, horizon)
            self.steps_left -= len(path.clearances)
            if not math.isnan(path.surplus):
                self._paths[key] = path, max(horizon, len(path.clearances) - 1)
        return path

    def _fails(self, path: Path) -> bool:
        if not path.surplus >= self._bars[path.scenario]:
            return True
        return bool(self._floors) and bool((path.lacks < self._floors[path.scenario]).any())

    def raise_bars(self, outlook: Outlook) -> None:
        """From now on an outlook is whole only if it is nowhere worse than this one."""
        worst = outlook.worst
        has_floors = worst.surplus < 0 and paths.looks_far(worst.backup)
        self._bars = {path.scenario: min(path.surplus, 0.0) for path in outlook.paths}
        floored = outlook.paths if has_floors else ()
        self._floors = {x.scenario: np.maximum(x.lacks, self._room.bottom) for x in floored}
        for scenario in self._floors.keys() - self.heeded:
            self._bars[scenario] = self._floors[scenario][1] = -math.inf


def _to_the_front(items: list[T], item: T) -> None:
    items.insert(0, items.pop(items.index(item)))


def merit(outlook: Outlook) -> tuple[bool, float]:
    surplus = outlook.worst.surplus
    return outlook.is_whole, -math.inf if math.isnan(surplus) else surplus
