"""A backup as users write it, and as a filter holds it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.problem import Problem
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Bound, Function, Point

MOST_STEPS = 100_000
"""The longest horizon. Compiled code cannot be interrupted, and one step rolls out many times."""
EVIDENCE = "none", "claimed", "sampled", "proved"
"""For a terminal set, from the weakest to the strongest."""


class Backup(Shared):
    """A controller that brings the system to safety (brake, hover), and a test that it has.

    The filter's guarantee holds for ever if the backup never leaves the terminal set, and never
    breaks the specification from inside it. `ubf_gym.wrappers.check_filter` samples both.

    Args:
        policy: `k(x, u) -> rate`, in `jax.numpy`. The filter clips it to the rate limit.
        horizon: The number of steps that the backup has to reach the terminal set.
        terminal: `h(x, u) ≥ 0` in the terminal set, as a function or a `Constraint`. With None,
            safety is checked only as far as the horizon.
        invariant: Declare that `terminal` alone proves safety: where it is at least 0, the backup
            never lowers it and the specification holds. A rollout then ends as soon as it is
            decided, which is faster. Otherwise it always runs the whole horizon.

    Attributes:
        evidence: For the terminal set: "claimed" if you wrote it, "sampled" if it was derived,
            "proved" for a task's that holds by construction, and "none" if there is none.
    """

    def __init__(
        self,
        policy: Callable[..., ArrayLike],
        horizon: int,
        terminal: Callable[..., ArrayLike] | Constraint | None,
        *,
        invariant: bool = False,
    ) -> None:
        self._law = Bound("The backup's policy", policy)
        self.policy, self.horizon = policy, validation.count("horizon", horizon, most=MOST_STEPS)
        if not isinstance(terminal, Constraint | None):
            terminal = Constraint(terminal, name="terminal")
        self.terminal, self.invariant = terminal, validation.flag("invariant", invariant)
        if terminal is None and self.invariant:
            raise ValueError("invariant=True describes a terminal set: give one.")
        self.evidence = "none" if terminal is None else "claimed"

    def with_evidence(self, evidence: str) -> Self:
        if self.terminal is not None:
            self.evidence = evidence
        return self

    def bound(self, problem: Problem) -> "Fallback":
        """For filters: the backup with its functions bound."""
        policy = problem.bind("the backup's policy", self._law, (problem.system.input_dim,))
        if self.terminal is None:
            return Fallback(policy, self.horizon, problem.spec, False, False)
        terminal = problem.bind_tree(self.terminal)
        return Fallback(policy, self.horizon, terminal, self.invariant, True)


class Manoeuvres(NamedTuple):
    """Other ways into a backup's terminal set: one policy, with a row of gains for each.

    The first row gives the backup's own policy, which alone has to stay in that set.
    """

    policy: Callable[[Point, Array], Array]
    gains: np.ndarray
    is_slow: Callable[[Point], Array | bool]
    """A quick test that every point of the terminal set passes."""
    daring: float
    """How fast the margin of the backup itself may fall below 0, per second."""


class Fallback(NamedTuple):
    policy: Function
    horizon: int
    terminal: tree.Tree
    invariant: bool
    lasts: bool
    """Whether the terminal set stands for safety beyond the horizon."""
    manoeuvres: Manoeuvres | None = None
    aligned: Callable[[Point, Array], Array] = lambda z, error: error
    """An error in (x, u), turned so that the model treats it as it would where the backup rests."""

    def through(self, seen: Callable[[Point], Point], scale: float) -> "Fallback":
        """The backup that asks its policy about `seen(z)`, and scales the answer."""
        changed = self._replace(policy=lambda z: scale * self.policy(seen(z)))
        if (own := self.manoeuvres) is None:
            return changed
        return changed._replace(
            manoeuvres=own._replace(policy=lambda z, gains: scale * own.policy(seen(z), gains))
        )
