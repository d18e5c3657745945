"""What every filter is: a pure step, (state, point, proposed rate) → (state, outcome)."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from ubf_gym.filters.lookahead import Certificate
from ubf_gym.filters.result import FilterResult, Status
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Motion, Point

State = TypeVar("State")


class Outcome(NamedTuple):
    result: FilterResult
    u: Field
    """The input to send."""
    predicted: Motion
    """The system one step later, with the input that acts in this step."""
    allowance: Field
    """How far the real state may lie from that, by what was declared."""
    slack: Field = 0.0


class Audit(NamedTuple):
    """What a filter makes of the real point after its step."""

    violated: Field = False
    error: Field = 0.0
    """Of the prediction, in each component."""
    ambiguous: Field = False
    """Whether the specification fails on an angle as it was read, and holds once it is wrapped."""


class Filter(Shared, ABC, Generic[State]):
    """`example` has the shapes of a point, and the initial parameters."""

    actuator: Actuator
    example: Point
    blank: State
    """The state that remembers nothing. It is all zeros."""
    backend = "auto"
    protects = True
    has_barrier = False
    reads_time = False
    guarantee = evidence = "none"
    advice = ""
    """What to tell the user at the first uncertified step."""

    @abstractmethod
    def start(self, state: State, z: Point) -> tuple[State, Certificate]:
        """Begin an episode. It may begin only where the certificate says so."""

    @abstractmethod
    def step(
        self, state: State, z: Point, proposed: Array, wanted: Array | None = None
    ) -> tuple[State, Outcome]:
        """Filter a rate. `wanted` is the input that it stands for, to be passed bit for bit."""

    def masks(self, state: State, z: Point) -> tuple[State, Array]:
        """For each discrete action, whether it would pass."""
        raise NotImplementedError

    def audit(self, outcome: Outcome, z: Point) -> Audit:
        return Audit()

    def is_running_out(self, state: State) -> Field:
        """Whether the kept plan is at its last steps, which its terminal set was to rule out."""
        return False

    def describe(self, z: Point) -> str:
        """A point, to be set into a sentence."""
        return f", x = {z.x},"

    def culprits(self, z: Point) -> str:
        """The constraints that a point breaks, quoted."""
        return ""

    def explain(self, z: Point) -> str:
        """Why an episode may not begin at a point, and what to do."""
        return f"It violates {self.culprits(z)}. Start inside the safe set."

    def changed(self) -> list[str]:
        """The user's functions that no longer compute what the filter was built with."""
        return []


class Unfiltered(Filter[tuple[()]]):
    """Passes every rate."""

    blank = ()
    protects = False

    def __init__(self, actuator: Actuator, example: Point) -> None:
        self.actuator, self.example = actuator, example

    def start(self, state: tuple[()], z: Point) -> tuple[tuple[()], Certificate]:
        return state, Certificate.without_plan(0.0, True)

    def step(
        self, state: tuple[()], z: Point, proposed: Array, wanted: Array | None = None
    ) -> tuple[tuple[()], Outcome]:
        u = self.actuator.next_input(z.u, proposed)
        result = FilterResult(proposed, Status.PASSED.code, 0.0, False)
        return state, Outcome(result, u, Motion(z.x, u, z.t + self.actuator.dt), jnp.inf)
