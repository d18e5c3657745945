"""The shield round one environment: a twin, its backups, and the driver that consults them."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.finding import FoundBackup, for_twin
from ubf_gym.backups.planner import Planner
from ubf_gym.envs.world import Gauges
from ubf_gym.filters import twin as twin_filter
from ubf_gym.filters.twin import TwinFilter
from ubf_gym.runtime.program import Row
from ubf_gym.systems.sandbox import Sandbox
from ubf_gym.systems.twins import Twin, make_twin
from ubf_gym.validation import Numbers, SafetyWarning
from ubf_gym.wrappers import alarms, build, guards
from ubf_gym.wrappers.driver import Driver, Interface, UncertifiedStart
from ubf_gym.wrappers.guard import Guard
from ubf_gym.wrappers.inner.sensors import Reading, Sensors
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.rewards import Penalties
from ubf_gym.wrappers.single import RateWrapper
from ubf_gym.wrappers.spaces import Inputs

KNOWS_THE_FUTURE = (
    "This environment draws random numbers in its steps. The twin shares its generator, and so "
    "knows the future noise: the shield holds in this simulator, but no filter on a real system could."
)
REFUTED = (
    "A backup broke the constraint from inside its sampled terminal set, on the twin. From now on "
    "the guarantee is 'horizon'. Search again with more seconds=, or give a better backup=."
)


class Shield(RateWrapper):
    """What `shield` returns for one environment. It documents the arguments."""

    driver: "TwinDriver"

    def __init__(self, env: gym.Env[Any, Any], safe: Callable[..., Any], **settings: Any) -> None:
        super().__init__(env, _build, {"safe": safe, **settings})

    @property
    def backup(self) -> FoundBackup:
        """The backups in use. Print it to see them, or `save` it to skip the next search."""
        return self.driver.backup

    @property
    def twin_steps(self) -> int:
        """How many steps the twin has taken to filter actions."""
        return self.driver.planner.steps


def _build(
    env: gym.Env[Any, Any],
    safe: Callable[..., Any],
    *,
    backup: Any = None,
    snapshot: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
    action: str = "input",
    rate_limit: Numbers | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    penalty: float = 0.0,
    status_codes: bool = False,
    **search: Any,
) -> "TwinDriver":
    takes_input = validation.one_of("action", action, ["input", "rate"]) == "input"
    stack = Stack(env)
    shown = build.interface(stack, takes_input, initial_input, Penalties(penalty, 0.0), status_codes)
    if rate_limit is None and not takes_input:
        raise ValueError("action='rate' needs rate_limit=, the rate that an action of 1 stands for.")
    if rate_limit is not None and shown.inputs.is_discrete:
        raise ValueError("Discrete actions take no rate_limit: leave it out.")
    limit = validation.rate_limit(rate_limit, len(shown.initial_input))
    if dt is None:
        own = getattr(env.unwrapped, "dt", None)
        dt = own if rate_limit is not None and isinstance(own, float) and 0 < own < math.inf else 1.0
    given = backup.policy if isinstance(backup, FoundBackup) else backup
    twin = make_twin(env, safe, snapshot, observed=given is not None)
    if twin.is_random:
        warnings.warn(KNOWS_THE_FUTURE, SafetyWarning, stacklevel=5)
    guard = _guard(shown.inputs, dt, limit, twin.size, takes_input)
    box = Sandbox(twin, guard.filter.actuator, env.action_space.shape or (), shown.initial_input)
    return TwinDriver(guard, stack, shown, twin, box, for_twin(box, safe, backup, **search))


@guards.shared
def _guard(inputs: Inputs, dt: float, limit: np.ndarray, margins: int, takes_input: bool) -> Guard:
    return Guard(TwinFilter(inputs.actuator(dt, limit), margins), takes_input, judges=True)


class _RealMargins(Sensors):
    """Reads the real environment through `safe`."""

    def __init__(self, stack: Stack, twin: Twin) -> None:
        super().__init__(stack, twin.size + 1, np.zeros(0), (0,), {})
        self._twin, self._seen, self._none = twin, (None, {}), np.zeros(0)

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
        return (
            "The environment did not do what its twin did, so safety is not guaranteed. Part of its "
            "state or of its randomness is not copied: pass snapshot=(save, restore) to shield. "
            "Or `safe` reads something other than its arguments."
        )


class TwinDriver(Driver):
    """Gives the planner the real state before each decision."""

    def __init__(
        self, guard: Guard, stack: Stack, shown: Interface, twin: Twin, box: Sandbox, backup: FoundBackup
    ) -> None:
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
