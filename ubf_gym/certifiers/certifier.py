"""What a filter asks: is this input safe, what is the barrier's slope, and what is the fallback?"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.backup import Backup
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Motion, Point

State = TypeVar("State")
T = TypeVar("T")

HUGE = 1e30
"""Stands for infinity and NaN in `info`, where checkers refuse them."""


class Trial(NamedTuple):
    """A rate, and the outcome of checking it. Outside JAX the numbers are NumPy's."""

    rate: Field
    surplus: Field
    """By how much the barrier at the next point exceeds what the condition requires."""
    certified: Field
    detail: Any = ()
    """Whatever its maker needs to find the slope, and to keep the plan."""
    harmless: Array | bool = True
    """False if it is known to break the specification in this very step."""

    @property
    def acceptable(self) -> Array:
        return self.certified & (self.surplus >= 0)


class Condition(NamedTuple):
    """What a rate has to meet."""

    check: Callable[..., Trial]
    """Checks a rate. It may stop once the rate has failed."""
    slope: Callable[[Trial], Field]
    """The gradient of a trial's surplus with respect to its rate."""

    def unless(self, is_closed: Array) -> "Condition":
        """One that no rate meets where that is set."""

        def check(rate: Array) -> Trial:
            trial = self.check(rate)
            surplus = choose(is_closed, -np.inf, trial.surplus)
            return trial._replace(surplus=surplus, certified=trial.certified & ~is_closed)

        return self._replace(check=check)


class Forecast(NamedTuple):
    """What follows from the trial that a filter has chosen."""

    u: Field
    """The input to send."""
    barrier: ArrayLike
    predicted: Motion
    """The system one step later, with the input that acts in this step."""
    allowance: ArrayLike = np.inf
    """How far the real state may lie from that, by what was declared."""


class Lookahead(NamedTuple):
    """A certifier's answers for one step. Only the first two fields are needed."""

    point: Point
    """Where a new input begins to act."""
    condition: Condition
    fall_back: Callable[[], Trial] | None = None
    """The trial of the kept plan's own rate."""
    commit: Callable[[Trial, Array], tuple[Any, Forecast, ArrayLike]] | None = None
    """From the chosen trial and its input to the next state, the forecast, and whether nothing
    else stands against the trial's certificate."""
    bounds: tuple[Array, Array] | None = None
    """The lowest and the highest rate, where the actuator's are too wide."""
    override: tuple[Array, Array] | None = None
    """Whether the agent has to wait, and the rate that is then proposed in its place."""


class Effort(NamedTuple):
    """How hard a filter is to look for the smallest correction."""

    linearisations: int = 6
    bisections: int = 4
    tolerance: float = 0.06
    """The share of a correction that is not worth another trial to save."""
    haste: float = 0.0
    """How much further than needed each later solution aims, in units of the box."""
    overshoot: float = 0.03
    """The first solution is extended by this share, and later ones by more, or curvature would keep
    each just short of acceptable."""
    sweeps: int = 100
    """Of `qp.blend`."""


class Certifier(ABC, Generic[State]):
    """`at` is all that a new kind has to write. In `jax.numpy` it is compiled, in NumPy it is not.

    Args:
        actuator: What becomes of a rate.
        example: The shapes of a point, with the initial parameters.
        blank: The state that remembers nothing. For compiled code it is a record of zeros.
        backend: "python", or that of a `Program`.
    """

    effort = Effort()
    is_uncertain = False
    """Whether no plan is sure to be followed, so that the filter improves on the fallback."""
    recovers = False
    """Whether, without a certificate, a rate that raises the barrier goes before the fallback."""
    has_barrier = protects = True
    reads_time = False
    ceiling = "forever"
    """The strongest guarantee that its checks can give, whatever the backups."""
    advice = "The filter found no certified action, so safety is not guaranteed."
    """What to tell the user at the first uncertified step."""

    def __init__(self, actuator: Actuator, example: Point, blank: State, backend: str) -> None:
        self.actuator, self.example, self.blank, self.backend = actuator, example, blank, backend

    @property
    def backups(self) -> Sequence[Backup]:
        """Each with the evidence that holds for it here. The guarantee follows from them."""
        return ()

    def start(self, state: State, z: Point) -> tuple[State, ArrayLike, ArrayLike]:
        """Begin an episode. Also returns the barrier, and whether one may begin here."""
        return state, 0.0, True

    @abstractmethod
    def at(self, state: State, z: Point, proposed: Array, wanted: Array | None) -> Lookahead:
        """The answers at a point. `wanted` is the very input that the proposed rate stands for."""

    def compare(self, z: Point, forecast: Forecast) -> tuple[Array | np.ndarray, ArrayLike]:
        """The error of a forecast, given the real point, and whether it is within the allowance."""
        return 0 * z.x, True

    def is_running_out(self, state: State) -> ArrayLike:
        """Whether the kept plan is at its last steps, which its terminal set was to rule out."""
        return False

    # What follows is never compiled.

    def run(self, work: Callable[[], T]) -> T:
        """Do work that asks this certifier, if its back end is "python"."""
        return work()

    def allowed(self) -> np.ndarray | bool:
        """The actions of a Discrete space that the environment itself offers."""
        return True

    def expects_the_end(self) -> bool:
        """Whether the kept plan counts on the episode having ended."""
        return False

    def adapts(self, z: Point, has_ended: bool) -> bool:
        """After a wrong forecast: whether it has found a way to go on certifying."""
        return False

    def notices(self) -> Sequence[str]:
        """What it has found out that the user must hear, once each."""
        return ()

    def explain(self, z: Point) -> str:
        """Why an episode may not begin at a point that breaks no constraint, and what to do."""
        return "Start further inside the safe set."

    def culprits(self, z: Point) -> str:
        """The constraints that a point breaks, quoted."""
        return ""

    def changed(self) -> list[str]:
        """The user's functions that no longer compute what it was built with."""
        return []
