"""Find backups and their terminal sets, for a model or for a simulator."""

from ubf_gym.synthesis.api import find_backup

__all__ = ["find_backup"]
