"""Ready-made Safety-Gymnasium tasks. Their modules need MuJoCo, so they are imported by name."""

from typing import Any, NamedTuple


class Entry(NamedTuple):
    """A task, and how PPO learns it, whatever the filter."""

    function: str
    """It takes `shielded`, and returns the environment."""
    settings: dict[str, Any]
    log_std: float = -1.2
    width: int = 64
    is_centred: bool = False
    steps: int = 1_000_000
    toll: dict[str, float] | None = None
    """The rates of `Tolled`, in training under our filter."""


TASKS = {
    "SafetyHalfCheetahVelocity": Entry(
        f"{__name__}.velocity:half_cheetah",
        {"gamma": 0.97, "gae_lambda": 0.85, "ent_coef": 0.004},
        width=128,
        is_centred=True,
    ),
    "SafetyHopperVelocity": Entry(
        f"{__name__}.velocity:hopper",
        {"gamma": 0.99},
        toll={"flat": 0.5, "linear": 0.5, "full_at": 1.0},  # or it learns to dive into the filter
    ),
    "SafetySwimmerVelocity": Entry(
        f"{__name__}.velocity:swimmer", {"gamma": 0.999, "gae_lambda": 0.98, "n_steps": 256}
    ),
    "SafetyPointGoal1": Entry(
        f"{__name__}.point_goal:make",
        {"gamma": 0.99, "ent_coef": 0.01},
        log_std=-0.5,
        steps=499_712,  # whole rollouts within 2,000,000 of the task's own steps
        toll={"flat": 0.0, "linear": 0.04, "full_at": 1.0},
    ),
}
