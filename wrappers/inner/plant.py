"""The real environment, as a filter needs it: what is true now, and whether that is safe."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.envs.world import Gauges
from ubf_gym.runtime.program import Row
from ubf_gym.systems.point import Point
from ubf_gym.systems.twins import Twin
from ubf_gym.wrappers.alarms import Alarms, Flags
from ubf_gym.wrappers.info import are_costly, is_costly
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import Episode


class Reading(NamedTuple):
    """What is true of an environment, or of each copy. A part that nothing reads is None."""

    state: np.ndarray | None = None
    params: np.ndarray | None = None
    time: np.ndarray | None = None
    gauges: Gauges | None = None
    """Those of a built-in task."""


class Plant(ABC):
    """It is the one judge of `cost`.

    Attributes:
        judges: Whether it can tell a violation by itself, and not only from `info`.
        has_clock: Whether its readings hold the time. If not, steps are counted.
        follows_params: Whether its parameters can change within an episode.
        stands_in: Whether it writes its margins into the episode, in place of a barrier.
        stale: The filter's functions that had changed at the latest reset.
    """

    judges = True
    has_clock = follows_params = stands_in = False

    def __init__(self, stack: Stack) -> None:
        self.stack, self.alarms = stack, Alarms()
        self.stale: list[str] = []

    @abstractmethod
    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        """After a step or a reset."""

    @abstractmethod
    def read_again(self) -> tuple[Reading, Flags] | None:
        """Before a decision, if anything may have been changed by hand. It also tells where the
        environment was reset behind the wrapper."""

    def begin(self, episode: Episode, rows: Sequence[Row]) -> None:  # noqa: B027
        """Note that episodes have begun in these rows."""

    def judge(
        self, reading: Reading, info: Info, episode: Episode, ended: Flags, idle: Flags
    ) -> Flags:
        """Where the step has violated. Rows that are `idle` were reset, and took none."""
        cost = info.get("cost", 0.0)
        if type(cost) is float:
            return cost > 0
        return is_costly(cost) if self.stack.rows is None else are_costly(cost)

    def describe(self, z: Point) -> str:
        """A point, to be set into a sentence."""
        return f", x = {z.x},"

    def culprits(self) -> str:
        """The constraints that it breaks now, quoted, if its reading does not show them."""
        return ""

    @abstractmethod
    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        """What to say when a reading is further from its prediction than allowed."""


class ShieldedPlant(Plant):
    """One that a shield's `safe` judges. Its `x` would tell a user nothing."""

    _margins: list[float]

    def judge(
        self, reading: Reading, info: Info, episode: Episode, ended: Flags, idle: Flags
    ) -> Flags:
        return min(self._margins) < 0 or super().judge(reading, info, episode, ended, idle)

    def describe(self, z: Point) -> str:
        return ""


class CopiedPlant(ShieldedPlant):
    """One that has a twin. Its `x` is the twin's vector for it, and then the margins of `safe`."""

    def __init__(self, stack: Stack, twin: Twin) -> None:
        super().__init__(stack)
        self._twin = twin
        self._margins = []

    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        # A reset's info may lack what `safe` needs. The first step is checked all the same.
        self._margins = self._twin.saw(observation, info, is_reset) or [0.0] * self._twin.size
        return self.read_again()[0]

    def read_again(self) -> tuple[Reading, Flags]:
        return Reading(np.concatenate((self._twin.real_vector(), self._margins))), False

    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        return (
            "The environment did not do what its twin did, so safety is not guaranteed. Part of "
            "its state or of its randomness is not copied: pass snapshot=(save, restore) to "
            "shield. Or `safe` reads something other than its arguments."
        )
