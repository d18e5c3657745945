"""What the checked step asks about the future, whether a model answers or a twin."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ubf_gym.filters.search import Condition
from ubf_gym.systems.point import Field, Point


class Plan(NamedTuple):
    """A way on from a point: follow a backup, which was seen to be safe for so many steps."""

    backup: Field
    steps: Field
    manoeuvre: Field = 0


class Certificate(NamedTuple):
    """What is known of a point: the best plan from it, and that plan's barrier."""

    barrier: Field
    certified: Field
    plan: Plan
    ease: Field = 0.0
    """See `Reading.ease`."""

    @classmethod
    def without_plan(cls, barrier: Field, certified: Field) -> "Certificate":
        return cls(barrier, jnp.asarray(certified), Plan(jnp.asarray(0), jnp.asarray(0)))


class Evidence(NamedTuple):
    """The `detail` of a lookahead's trials."""

    certificate: Certificate
    trace: Any
    """Whatever the lookahead needs to find the trial's slope."""


class Lookahead(Protocol):
    @property
    def has_plans(self) -> bool:
        """Whether there is a backup to follow."""

    def read(self, z: Point) -> Certificate: ...

    def condition(self, z: Point, required: Array) -> Condition:
        """That a rate leads from `z` to a certified point, with a barrier of at least this."""

    def follow(self, z: Point, plan: Plan) -> Array:
        """The rate that begins a plan."""
