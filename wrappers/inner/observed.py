"""A plant that scenarios follow."""

import numpy as np

from ubf_gym.certifiers.scenarios.certifier import ScenarioCertifier
from ubf_gym.systems.point import Point
from ubf_gym.systems.twins.sight import name_of
from ubf_gym.wrappers.alarms import Flags
from ubf_gym.wrappers.inner.plant import Plant, Reading
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import Episode


class ObservedPlant(Plant):
    """Its `x` is the lowest margins of the scenarios, in the state that it shows."""

    def __init__(self, stack: Stack, certifier: ScenarioCertifier) -> None:
        super().__init__(stack)
        self._certifier = certifier

    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        certifier = self._certifier
        sight = certifier.ensemble.family.sight(observation, info, is_reset)
        certifier.run(lambda: certifier.see(sight, is_reset))
        # A reset's info may lack what `safe` needs. The first step is checked all the same.
        return Reading(np.array(certifier.ensemble.margins or 0 * certifier.calibration.room))

    def read_again(self) -> None:
        """One that is copied may have been changed by hand."""
        ensemble = self._certifier.ensemble
        if sight := ensemble.family.sight_again(ensemble.moment.sight):
            self._certifier.run(lambda: ensemble.move_to(sight))

    def judge(
        self, reading: Reading, info: Info, episode: Episode, ended: Flags, idle: Flags
    ) -> Flags:
        return bool(np.min(reading.state) < 0) or super().judge(reading, info, episode, ended, idle)  # type: ignore[arg-type]

    def describe(self, z: Point) -> str:
        return ""

    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        assert self._certifier.finding is not None
        component, conduct = self._certifier.finding
        return (
            f"The plant has left what its simulators predict: "
            f"{name_of(self.stack.observation_space, component)} {conduct}. From now on the "
            "guarantee is 'none'. The shield goes on, with as much room as it can keep. Widen the "
            "range that model= draws from, or check the plant's sensors and actuators."
        )
