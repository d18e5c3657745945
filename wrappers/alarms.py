"""The warnings of one wrapper. Each is given once, and names its likely cause."""

import warnings

import numpy as np

from ubf_gym.filters.result import SafetyWarning

TOPICS = tuple(1 << bit for bit in range(6))
"""What a step can show. They are the bits of one number, so that a quiet step costs one test."""
UNCERTIFIED, OFF_CLOCK, OFF_MODEL, VIOLATION, AMBIGUOUS_ANGLE, REFUTED = TOPICS
Flags = bool | np.ndarray
"""One for a single environment, or one for each copy."""

CLOCK_TOLERANCE = 0.01
"""The share of dt by which a clock may be off in a step: enough for one in float32."""
MODEL_REMEDY = "Correct the model, or declare its error with disturbance= and noise=."
RAN_OUT = (
    "From now on the guarantee is 'horizon', because a backup has left its sampled terminal set "
    "for good, and the kept plan is running out. Find the backup again, with start= near here."
)
WRAPPED_ANGLE = (
    "The specification fails on the state as it was read, and holds once its angles are in "
    "[−π, π], where the filter keeps them. Make sure that the constraints mean that range."
)


class Alarms:
    """`spent` holds the bits of the topics that need no more warning."""

    def __init__(self) -> None:
        self.spent, self.said = 0, frozenset[str]()

    def say(self, message: str) -> None:
        """Warn, unless the same has been said before."""
        if message not in self.said:
            self.said |= {message}
            warn(message)


def warn(message: str) -> None:
    warnings.warn(message, SafetyWarning, stacklevel=5)


def violation(names: str, where: str) -> str:
    what = f"The real state violates {names}" if names else "The environment reported a cost"
    return (
        f"{what}{where}, despite the filter. info['cost'] marks each such step, and "
        "ubf_gym.wrappers.check_filter looks for the cause, or measure_risk for its chance."
    )


def stale(names: list[str]) -> str:
    return (
        f"A value that {' and '.join(names)} read has changed since the filter was built, and the "
        "filter still uses the old one. Pass what changes as params=, to SafetyFilter and to the "
        "wrapper, or build a new filter. info['cost'] follows the new value."
    )


def off_clock(advance: float, dt: float) -> str:
    return (
        f"The clock advanced by {advance:.6g} in a step, but dt is {dt:g}, so predictions are for "
        "the wrong time. Make time= return seconds that do not wrap round, or correct dt."
    )


def own_clock(name: str) -> str:
    return (
        f"Safety depends on time, which is counted from 0, but the environment's `{name}` is not 0 "
        f"after a reset. Pass time= to read its clock: time=lambda env, obs: env.unwrapped.{name}."
    )


def off_model(
    error: np.ndarray, allowed: np.ndarray, suspects: str, *, after_end: bool, observed: bool
) -> str:
    """`after_end`: the episode had ended. `observed`: the observation is taken as the state."""
    causes = [wrapping(np.flatnonzero(whole_turns(error, allowed)))]
    if after_end:
        causes.append("This step came after the episode's end: call reset first.")
    causes.append(inner_wrappers(suspects))
    if observed:
        causes.append(
            "If the state was set by hand, the observation did not show it: pass state= to read "
            "it off the environment."
        )
    parts = [
        f"The real state is {np.abs(error).max():.3g} away from the model's prediction, more than "
        "was declared, so safety is not guaranteed.",
        *causes,
        MODEL_REMEDY,
        "info['residual'] reports it at each step.",
    ]
    return " ".join(filter(None, parts))


def whole_turns(error: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The multiple of 2π that each error is near, or 0."""
    turns = 2 * np.pi * np.round(error / (2 * np.pi))
    near = (np.abs(error - turns) <= allowed + 0.05) & (np.abs(error) > allowed)
    return np.where(near, turns, 0.0)


def wrapping(components: np.ndarray) -> str:
    if not components.size:
        return ""
    return (
        f"Components {components.tolist()} jump by a multiple of 2π, like an angle that wraps: "
        f"pass angles={components.tolist()} to Model."
    )


def inner_wrappers(suspects: str) -> str:
    return suspects and f"The model must include what these inner wrappers do: {suspects}."
