"""Learn a safety critic and its backup from practice, where violations are free."""

from ubf_gym.synthesis.learning.api import learn_backup

__all__ = ["learn_backup"]
