"""Twins: private copies of a Gymnasium environment, for the filter to roll forward."""

from ubf_gym.systems.twins.errors import BadTwin
from ubf_gym.systems.twins.making import make_twin
from ubf_gym.systems.twins.margins import Safe
from ubf_gym.systems.twins.restoring import Hooks
from ubf_gym.systems.twins.twin import Advance, Snapshot, Twin

__all__ = ["Advance", "BadTwin", "Hooks", "Safe", "Snapshot", "Twin", "make_twin"]
