"""Drive one environment under a twin: the planner gets the real state before each decision."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.planner import Planner
from ubf_gym.envs.world import Gauges
from ubf_gym.filters import twin as twin_filter
from ubf_gym.filters.twin import TwinFilter
from ubf_gym.runtime.program import Row
from ubf_gym.systems.inputs import Inputs
from ubf_gym.systems.sandbox import Sandbox
from ubf_gym.systems.twins import Twin
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import alarms, guards
from ubf_gym.wrappers.driver import Driver, Interface, UncertifiedStart
from ubf_gym.wrappers.guard import Guard
from ubf_gym.wrappers.inner.sensors import Reading, Sensors
from ubf_gym.wrappers.inner.stack import Stack

OFF_TWIN = (
    "The environment did not do what its twin did, so safety is not guaranteed. Part of its state "
    "or of its randomness is not copied: pass snapshot=(save, restore) to shield. Or `safe` reads "
    "something other than its arguments."
)
REFUTED = (
    "A backup broke the constraint from inside its sampled terminal set, on the twin. From now on "
    "the guarantee is 'horizon'. Search again with more seconds=, or give a better backup=."
)


@guards.shared
def _guard(inputs: Inputs, dt: float, limit: np.ndarray, margins: int, takes_input: bool) -> Guard:
    return Guard(TwinFilter(inputs.actuator(dt, limit), margins), takes_input, judges=True)


class _RealMargins(Sensors):
    """Reads the real environment through `safe`."""

    def __init__(self, stack: Stack, twin: Twin) -> None:
        super().__init__(stack, twin.size + 1, np.zeros(0), (0,), {})
        self._twin, self._none = twin, np.zeros(0)
        self._seen: tuple[Any, Any] = None, {}

    @property
    def names(self) -> set[str]:
        return {"state"}

    def read(self, observation: Any, gauges: Gauges | None, info: Any = None) -> Reading:
        self._seen = observation, info
        # A reset's info may lack what `safe` needs. The first step is checked all the same.
        margins = self._twin.saw(observation, info) or [0.0] * self._twin.size
        return Reading(twin_filter.reading(margins, self._twin.real_vector()), self._none, None)

    def read_again(self, gauges: Gauges | None) -> Reading:
        return self.read(self._seen[0], gauges, self._seen[1])

    def surprise(self, error: np.ndarray, allowed: np.ndarray, after_end: bool) -> str:
        return OFF_TWIN


class TwinDriver(Driver):
    def __init__(
        self, stack: Stack, shown: Interface, box: Sandbox, backup: FoundBackup, takes_input: bool
    ) -> None:
        twin = box.simulator
        assert isinstance(twin, Twin)
        guard = _guard(shown.inputs, box.dt, box.rate_limit, twin.size, takes_input)
        super().__init__(guard, stack, _RealMargins(stack, twin), shown)
        self.twin, self.backup, self.planner = twin, backup, Planner(box, backup.courses)

    @property
    def promise(self) -> str:
        return "horizon" if self.planner.is_refuted else self.backup.guarantee

    def _consulting(self, work: Callable[..., Any], u: np.ndarray, *arguments: Any) -> Any:
        active, planner = twin_filter.active, self.planner
        outer = getattr(active, "planner", planner)
        with self.twin.isolated():
            planner.move_to((self.twin.capture(), u.copy()))
            active.planner = planner
            try:
                return work(*arguments)
            finally:
                active.planner = outer

    def begin(self, rows: Sequence[Any]) -> list[Any]:
        return self._consulting(super().begin, self.interface.initial_input, rows)

    def refusal(self, row: Row) -> UncertifiedStart:
        return self._consulting(super().refusal, self.interface.initial_input, row)

    def masks(self) -> np.ndarray:
        return self._consulting(super().masks, self.table.view.point.u)

    def decide(self, action: Numbers) -> Any:
        u = self._consulting(super().decide, self.table.view.point.u, action)
        if self.planner.is_refuted:
            self.alarms.warn(alarms.REFUTED, REFUTED)
        return u
