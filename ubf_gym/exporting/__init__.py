"""A filter and its policy as C, for a robot that runs no Python."""

from ubf_gym.exporting.api import export

__all__ = ["export"]
