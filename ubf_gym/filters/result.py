"""What a filter reports."""

from enum import StrEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.certifiers.certifier import HUGE
from ubf_gym.runtime.staging import is_staged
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


STATUSES = tuple(Status)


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


def finite(barrier: ArrayLike) -> Array | float:
    if is_staged(barrier):
        return jnp.nan_to_num(barrier, nan=-HUGE, posinf=HUGE, neginf=-HUGE)
    return max(-HUGE, min(float(barrier), HUGE))  # type: ignore[arg-type]
