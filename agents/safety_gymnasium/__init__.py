"""Ready-made Safety-Gymnasium tasks. Their modules need MuJoCo, so they are imported by name."""

from typing import NamedTuple


class Entry(NamedTuple):
    function: str
    """It takes `shielded`, and returns the environment."""
    gamma: float
    log_std: float = -1.2
    """PPO's discount and first exploration, whatever the filter."""


TASKS = {
    "SafetyHalfCheetahVelocity": Entry(f"{__name__}.velocity:half_cheetah", 0.97),
    "SafetyHopperVelocity": Entry(f"{__name__}.velocity:hopper", 0.99),
    "SafetySwimmerVelocity": Entry(f"{__name__}.velocity:swimmer", 0.995),
    "SafetyPointGoal1": Entry(f"{__name__}.point_goal:make", 0.99, -0.5),
}
