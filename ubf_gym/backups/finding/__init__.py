"""Find backups and their terminal sets, for a model or for a simulator."""

from ubf_gym.backups.finding.api import find_backup

__all__ = ["find_backup"]
