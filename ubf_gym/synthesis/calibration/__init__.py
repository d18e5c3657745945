"""Ahead of time, for a plant that only resembles its simulators: backups, scenarios and room."""

from ubf_gym.synthesis.calibration.preparing import Uncertainty, prepared

__all__ = ["Uncertainty", "prepared"]
