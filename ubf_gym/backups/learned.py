"""A learned backup: a safety critic, the policy that maximises it, and how far each is trusted."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from ubf_gym.backups.networks import ActorCritic
from ubf_gym.runtime.program import Program, Table
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Field
from ubf_gym.systems.simulator import Simulator
from ubf_gym.systems.twins import Twin, sight
from ubf_gym.validation import SafetyWarning


class Units(NamedTuple):
    """The networks see (observation − `center`) / `spread`, and (input − `middle`) / `reach`."""

    center: np.ndarray
    spread: np.ndarray
    middle: np.ndarray
    reach: np.ndarray

    def observed(self, observation: Field) -> Field:
        return (observation - self.center) / self.spread

    def scaled(self, u: Field) -> Field:
        return (u - self.middle) / self.reach

    def input(self, scaled: Field) -> Field:
        return self.middle + self.reach * scaled


class Levels(NamedTuple):
    """Values of the critic, which is 0 where the backup is as likely to fail as not.

    Attributes:
        safe: Without a twin no input below it passes. With one, a rollout has to end above it.
        rest: What the backup reaches if it is left alone.
    """

    safe: float
    rest: float


class Practice(NamedTuple):
    """What learning took, and what it showed.

    Attributes:
        lowest, highest: The range of each number in the observations.
        unseen: The margins of `safe` that the observation does not tell.
        steps, falls: All that were taken, and those of them that violated.
        tested, failed: The same under the barrier alone, at its final level.
        changed: The share of those steps whose action it changed.
    """

    lowest: np.ndarray
    highest: np.ndarray
    unseen: list[int]
    steps: int = 0
    falls: int = 0
    tested: int = 0
    failed: int = 0
    changed: float = 0.0

    def __str__(self) -> str:
        return (
            f"{self.steps:,} steps of practice with {self.falls:,} violations. In the last "
            f"{self.tested:,} its barrier alone had {self.failed}, and changed {self.changed:.0%}"
        )

    def beyond(self, observation: Field) -> Field:
        """By how much each number lies further outside its range than that is wide."""
        width = self.highest - self.lowest + 1e-6 * (1 + np.abs(self.highest))
        excess = abs(observation - (self.highest + self.lowest) / 2) - 1.5 * width
        return excess * (excess > 0)


class Query(NamedTuple):
    """A question to the networks, and the room for its answer."""

    x: Field
    u: Field
    value: Field


@dataclass(eq=False)
class Learned(Shared):
    """A `Policy`. Its networks are compiled on first use, which costs a rollout far less."""

    networks: ActorCritic
    units: Units
    levels: Levels
    practice: Practice
    name = "a learned policy"

    def __post_init__(self) -> None:
        """Parts that do not fit together, as in a damaged file, raise a ValueError here."""
        x, (safe, rest) = self.units.observed(self.units.center), self.levels
        u = self.units.input(self.networks.best(x))
        answers = self.networks.value(x, u), self.practice.beyond(x)
        numbers = jax.tree.leaves((self.networks, self.units, answers))
        if not (0 <= safe < rest and all(np.isfinite(part).all() for part in numbers)):
            raise ValueError("its networks or levels hold impossible numbers")

    def warn_if_blind(self) -> None:
        if unseen := self.practice.unseen:
            names = ", ".join(f"safe[{number}]" for number in unseen)
            warnings.warn(
                f"The observation does not hold what {names} depends on, so the learned barrier "
                "cannot see that violation coming. Add it to the observation, and learn again.",
                SafetyWarning,
                stacklevel=3,
            )

    # In JAX, on flat observations and on inputs as the environment takes them

    @cached_property
    def value(self) -> "jax.stages.Wrapped":
        """The barrier, Q(x, u)."""
        networks, units = self._doubles
        return jax.jit(lambda x, u: networks.value(units.observed(x), units.scaled(u)))

    @cached_property
    def best(self) -> "jax.stages.Wrapped":
        """The backup's input."""
        networks, units = self._doubles
        return jax.jit(lambda x: units.input(networks.best(units.observed(x))))

    @cached_property
    def _doubles(self) -> tuple[ActorCritic, Units]:
        return jax.tree.map(lambda array: np.array(array, float), (self.networks, self.units))

    # In NumPy

    def __call__(self, simulator: Simulator) -> np.ndarray:
        return self._assessed(self.seen(simulator).tobytes())[0].copy()

    def seen(self, simulator: Simulator) -> np.ndarray:
        """A twin's flat observation."""
        twin = cast(Twin, simulator.dynamics)
        return sight.flat(twin.env.observation_space, twin.observation)

    def worth(self, simulator: Simulator) -> float:
        """The barrier under the backup's own input."""
        return self._assessed(self.seen(simulator).tobytes())[1]

    @cached_property
    def _assessed(self) -> Callable[[bytes], tuple[np.ndarray, float]]:
        """A rollout asks for both at each observation."""
        return lru_cache(maxsize=1)(lambda x: self._ask("best", np.frombuffer(x)))

    def rate(self, x: np.ndarray, u: np.ndarray) -> float:
        """As `value`."""
        return self._ask("rate", x, u)[1]

    def slope(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The gradient of that in the input."""
        return self._ask("slope", x, u)[0]

    def _ask(self, question: str, x: np.ndarray, u: Field = 0.0) -> tuple[np.ndarray, float]:
        try:
            table = self._idle.pop()
        except IndexError:
            table = Table(self._example)
        query = table.view
        query.x[:], query.u[:] = x, u
        table.run(self._programs[question])
        answer = query.u.copy(), query.value.item()
        self._idle.append(table)
        return answer

    @cached_property
    def _idle(self) -> list[Table[Query]]:
        """Memory for questions, which shields in several threads may ask at once."""
        return []

    @property
    def _example(self) -> Query:
        return Query(np.zeros(len(self.units.center)), np.zeros(len(self.units.middle)), 0.0)

    @cached_property
    def _programs(self) -> dict[str, Program[Query]]:
        def slope(x: Array, u: Array) -> Array:
            return jax.grad(self.value, 1)(x, u)

        answers = {
            "best": lambda q: q._replace(u=(u := self.best(q.x)), value=self.value(q.x, u)),
            "rate": lambda q: q._replace(value=self.value(q.x, q.u)),
            "slope": lambda q: q._replace(u=slope(q.x, q.u)),
        }
        return {name: Program(answer, self._example, "auto") for name, answer in answers.items()}
