"""Ready-made Safety-Gymnasium tasks. Their modules need MuJoCo, so they are imported by name."""

READY_MADE = {
    "SafetyHalfCheetahVelocity": f"{__name__}.velocity:half_cheetah",
    "SafetyHopperVelocity": f"{__name__}.velocity:hopper",
    "SafetySwimmerVelocity": f"{__name__}.velocity:swimmer",
    "SafetyPointGoal1": f"{__name__}.point_goal:make",
}
"""The "module:function" behind each name. It takes `shielded`, and returns the environment."""
