"""What a filter reports."""

from enum import StrEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ubf_gym.systems.point import Field
from ubf_gym.validation import SafetyWarning as SafetyWarning


class Status(StrEnum):
    """How a step's action came about. Each compares equal to its name in lower case."""

    PASSED = "passed"
    """The proposed action, bit for bit."""
    CORRECTED = "corrected"
    """The nearest acceptable action that was found."""
    BACKUP = "backup"
    """The backup's own action, which is certified."""
    UNCERTIFIED = "uncertified"
    """No certified action was found, so the guarantee does not hold."""

    @property
    def code(self) -> int:
        """The integer that stands for this status inside JAX transforms."""
        return STATUSES.index(self)


HUGE = 1e30
"""Stands for infinity and NaN in `info`, where checkers refuse them."""
STATUSES = tuple(Status)
UNCERTIFIED_ADVICE = (
    "The safety filter found no certified action, so safety is not guaranteed. Usual causes: the "
    "state was unsafe or too fast already, the model is wrong or returned NaN, the terminal set is "
    "not invariant, or there is no backup. ubf_gym.wrappers.check_filter finds most of them."
)
CHANGED_COPY_ADVICE = (
    "A value that the filter's functions read changed between building the filter and copying it "
    "by pickle. This copy uses the new value, and the original the old one. Pass values that "
    "change as params=."
)


class FilterResult(NamedTuple):
    """The outcome of one call of a `SafetyFilter`. Inside a JAX transform all fields are arrays."""

    rate: Field
    """The rate to apply: u⁺ = u + dt·rate."""
    status: Field
    """A `Status`, or inside a JAX transform its `code`."""
    barrier: Field
    """The barrier at the predicted next point."""
    stability_relaxed: Field
    """Whether the stability condition had to give way."""


def finite(barrier: Array) -> Array:
    return jnp.nan_to_num(barrier, nan=-HUGE, posinf=HUGE, neginf=-HUGE)
