"""One simulator that follows a plant, or stands in for one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ubf_gym.systems.simulator import Margins, Simulator, Snapshot
from ubf_gym.systems.twins import Twin
from ubf_gym.systems.twins.margins import Info
from ubf_gym.systems.twins.sight import flat


class Sight(NamedTuple):
    """What is known of a plant after a step or a reset. Only one that is copied has a snapshot."""

    observation: Any
    info: Info
    snapshot: Any = None


class Moment(NamedTuple):
    """Enough of a plant's past to take it up in a simulator with a lag."""

    sight: Sight
    inputs: Sequence[np.ndarray] = ()
    """The latest ones that led to it."""
    before: Sight | None = None
    """Where they began."""


Place = Callable[[Twin, Sight], None]


class Scenario:
    """A simulator with noise of its own. Use it only while its family is isolated.

    Every rollout meets the same noise, so a scenario that was chosen for being hard stays so.

    Args:
        simulator: On a twin.
        seed: Gives its reset and its noise.
        sync: Puts the twin into the state of a sight. Without it, a sight's snapshot is loaded.

    Attributes:
        origin: Where rollouts begin.
    """

    def __init__(self, simulator: Simulator, seed: int, sync: Place | None) -> None:
        self.simulator, self.seed, self._sync = simulator, seed, sync
        self.twin = cast(Twin, simulator.dynamics)
        self.origin: Snapshot = simulator.draw(seed)
        self._start, self._info = self.origin, self.twin.info

    def flat(self, observation: object) -> np.ndarray:
        return flat(self.twin.env.observation_space, observation)

    def asks(self, policy: Callable[[Simulator], np.ndarray]) -> np.ndarray:
        """The input that a policy applies at the origin."""
        self.simulator.load(self.origin)
        return self.simulator.fit(policy(self.simulator))

    # Following a plant

    def enter(self, moment: Moment) -> None:
        """Forget all but a moment."""
        self.simulator.load(self._start)
        self.twin.info = self._info
        if moment.before is not None:
            self._place(moment.before)
            for u in moment.inputs:
                self.simulator.step(u, exact=True)
        elif moment.inputs:
            self.simulator.u = moment.inputs[-1]
        self.see(moment.sight)

    def predict(self, u: np.ndarray, seed: int) -> np.ndarray:
        """Take the plant's step, which carries on whatever no observation shows, such as a lag."""
        simulator, twin = self.simulator, self.twin
        simulator.load(self.origin)
        if twin.is_random:
            twin.reseed(seed)
        margins, ended = simulator.step(u, exact=True)
        if ended and math.isinf(margins[0]):  # it has diverged, or its episode has run out
            simulator.load((self._start[0], u))
            return np.full_like(self.flat(None), np.nan)
        return self.flat(twin.observation)

    def see(self, sight: Sight | None) -> None:
        """Set the origin to a sight, or without one to where the twin is."""
        if sight is not None:
            self._place(sight)
        if self.twin.is_random or self._sync is None:
            self.twin.reseed(self.seed)
        self.origin = self.simulator.save()

    def _place(self, sight: Sight) -> None:
        if self._sync:
            self._sync(self.twin, sight)
        else:
            self.twin.load(sight.snapshot)

    def margins(self, info: Info) -> Margins | None:
        """Right after `see`. What the plant's `info` lacks is taken from the twin's."""
        return self.twin.margins.if_known(self.twin.sim, self.twin.info | info)

    # Standing in for one

    def start(self) -> Sight:
        self.origin = self._start
        return self._sight(self._info)

    def step(self, u: np.ndarray) -> tuple[Sight, Margins, bool]:
        """Also returns the true margins, and whether the episode has ended."""
        self.simulator.load(self.origin)
        margins, ended = self.simulator.step(u, exact=True)
        self.origin = self.simulator.save()
        return self._sight(self.twin.info), margins, ended

    def _sight(self, info: Info) -> Sight:
        state: Any = self.origin[0]
        return Sight(state.observation, info, None if self._sync else state)
