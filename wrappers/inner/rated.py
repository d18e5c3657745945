"""A plant under a learned barrier, which is neither copied nor predicted."""

from collections.abc import Sequence

import numpy as np

from ubf_gym.certifiers.twin import broken_names
from ubf_gym.runtime.program import Row
from ubf_gym.systems.twins import sight
from ubf_gym.systems.twins.margins import Margins
from ubf_gym.wrappers.inner.plant import Reading, ShieldedPlant
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import Episode


class RatedPlant(ShieldedPlant):
    """Its `x` is the flat observation, and `params` the barrier's level."""

    def __init__(self, stack: Stack, safe: Margins, params: np.ndarray) -> None:
        super().__init__(stack)
        self._safe, self._params, self._margins = safe, params, []

    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        read = self._safe.if_known if is_reset else self._safe
        self._margins = read(self.stack.base, info) or [0.0]
        return Reading(sight.flat(self.stack.observation_space, observation), self._params)

    def read_again(self) -> None:
        """A state that was set by hand shows only in the next observation."""

    def begin(self, episode: Episode, rows: Sequence[Row]) -> None:
        episode.admitted[...] *= min(self._margins) >= 0

    def culprits(self) -> str:
        return broken_names(self._margins)

    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        name = sight.name_of(self.stack.observation_space, int(np.argmax(error)))
        return (
            f"{name} is far outside all that was seen in practice, so the learned barrier only "
            "guesses there. Let the practice environments get there too, and learn again. "
            "info['residual'] is above 0 in each such step."
        )
