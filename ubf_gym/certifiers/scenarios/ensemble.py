"""A few scenarios, kept in step with one plant."""

from collections import deque
from functools import cached_property
from itertools import compress

import numpy as np

from ubf_gym.certifiers.scenarios.watch import Watch
from ubf_gym.systems.scenarios.family import Family
from ubf_gym.systems.scenarios.scenario import Moment, Scenario, Sight
from ubf_gym.systems.simulator import Margins

REMEMBERED = 3
"""The latest inputs that are kept, to fill the lag of a simulator that joins in mid-episode."""


class Ensemble:
    """But for `scenarios` itself, use it only while the family is isolated.

    Attributes:
        margins: The lowest that `safe` gives on any scenario in the observed state. It is None
            where that needs a step's `info`.
    """

    watch: Watch

    def __init__(self, family: Family, seeds: list[int]) -> None:
        self.family, self._seeds = family, seeds
        self.margins: Margins | None = None
        self._sights = deque[Sight](maxlen=REMEMBERED + 1)
        self._inputs = deque[np.ndarray](maxlen=REMEMBERED)
        self._age = self._earlier_steps = 0

    def __getstate__(self) -> dict[str, object]:
        """A copy draws its scenarios again, and they take up the present moment."""
        held = {name: x for name, x in vars(self).items() if name != "scenarios"}
        sights = deque((Sight(x.observation, {}) for x in self._sights), REMEMBERED + 1)
        return held | {"_sights": sights, "_earlier_steps": self.steps}

    @cached_property
    def scenarios(self) -> list[Scenario]:
        scenarios = list(map(self.family.scenario, self._seeds))
        if self._sights:
            again = self.family.sight_again(self._sights[-1])
            with self.family.isolated():
                for scenario in scenarios:
                    scenario.enter(Moment(again, list(self._inputs)) if again else self.moment)
        return scenarios

    @property
    def steps(self) -> int:
        return self._earlier_steps + sum(x.simulator.steps for x in vars(self).get("scenarios", ()))

    @property
    def moment(self) -> Moment:
        return Moment(self._sights[-1], list(self._inputs), self._sights[0])

    def likeliest(self) -> list[Scenario]:
        return list(compress(self.scenarios, self.watch.likeliest()))

    def begin(self, sight: Sight) -> None:
        margins = []
        for scenario in self.scenarios:
            scenario.enter(Moment(sight))
            margins.append(scenario.margins(sight.info))
        self._sights.clear()
        self._inputs.clear()
        self._age, self.watch = 0, Watch(scenario.flat(sight.observation), len(margins))
        self._saw(sight, margins)

    def follow(self, u: np.ndarray, sight: Sight) -> None:
        """The plant has taken a step. An observation that is not finite is no use to `sync`."""
        seen, predicted, margins = self.scenarios[0].flat(sight.observation), [], []
        usable = sight if sight.snapshot or np.isfinite(seen.sum()) else None
        self._age += 1
        for scenario in self.scenarios:
            predicted.append(scenario.predict(u, scenario.seed + 1000 * self._age))
            scenario.see(usable)
            margins.append(scenario.margins(sight.info))
        self.watch.update(seen, np.array(predicted))
        self._inputs.append(u)
        self._saw(sight, margins)

    def move_to(self, sight: Sight) -> None:
        """Without a step."""
        for scenario in self.scenarios:
            scenario.simulator.u = scenario.origin[1]
            scenario.see(sight)

    def _saw(self, sight: Sight, margins: list[Margins | None]) -> None:
        self._sights.append(sight)
        known = [own for own in margins if own is not None]
        self.margins = list(map(min, zip(*known, strict=True))) or None
