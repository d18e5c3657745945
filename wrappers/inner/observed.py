"""A plant that scenarios follow."""

import numpy as np

from ubf_gym.certifiers.scenarios.certifier import ScenarioCertifier
from ubf_gym.systems.twins.sight import name_of
from ubf_gym.wrappers.inner.plant import Reading, ShieldedPlant
from ubf_gym.wrappers.inner.protocol import Info, Observation
from ubf_gym.wrappers.inner.stack import Stack


class ObservedPlant(ShieldedPlant):
    """Its `x` is the lowest margins of the scenarios, in the state that it shows."""

    def __init__(self, stack: Stack, certifier: ScenarioCertifier) -> None:
        super().__init__(stack)
        self._certifier = certifier

    def read(self, observation: Observation, info: Info, is_reset: bool = False) -> Reading:
        certifier = self._certifier
        sight = certifier.ensemble.family.sight(observation, info, is_reset)
        certifier.run(lambda: certifier.see(sight, is_reset))
        # A reset's info may lack what `safe` needs. The first step is checked all the same.
        self._margins = certifier.ensemble.margins or [0.0] * len(certifier.calibration.room)
        return Reading(np.array(self._margins))

    def read_again(self) -> None:
        """One that is copied may have been changed by hand."""
        ensemble = self._certifier.ensemble
        if sight := ensemble.family.sight_again(ensemble.moment.sight):
            self._certifier.run(lambda: ensemble.move_to(sight))

    def surprise(self, error: np.ndarray, allowance: np.ndarray, after_end: bool) -> str:
        assert self._certifier.finding is not None
        component, conduct = self._certifier.finding
        return (
            f"The plant has left what its simulators predict: "
            f"{name_of(self.stack.observation_space, component)} {conduct}. From now on the "
            "guarantee is 'none'. The shield goes on, with as much room as it can keep. Widen the "
            "range that model= draws from, or check the plant's sensors and actuators."
        )
