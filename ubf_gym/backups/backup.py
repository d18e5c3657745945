"""A backup: a policy, a horizon, a terminal condition, and the evidence for it."""

import copy
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.problem import Problem
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Bound, Function, Point
from ubf_gym.systems.system import System

MOST_STEPS = 100_000
"""The longest horizon. Compiled code cannot be interrupted, and one step rolls out many times."""

EVIDENCE = "none", "learned", "measured", "claimed", "sampled", "proved"
"""From the weakest to the strongest: a critic, a calibration, and then for a terminal set."""

GUARANTEES = "none", "learned", "statistical", "horizon", "forever"
"""From the weakest to the strongest."""

_NOWHERE = tree.Node(True, ())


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

    manoeuvres: Manoeuvres | None = None

    aligned: Callable[[Point, Array], Array] = staticmethod(lambda z, error: error)
    """An error in (x, u), turned so that the model treats it as it would where the backup rests."""

    def __init__(
        self,
        policy: Callable[..., ArrayLike],
        horizon: int,
        terminal: Callable[..., ArrayLike] | Constraint | None,
        *,
        invariant: bool = False,
    ) -> None:
        self.law: Function = Bound("The backup's policy", policy)
        self.policy, self.horizon = policy, validation.count("horizon", horizon, most=MOST_STEPS)
        if not isinstance(terminal, Constraint | None):
            terminal = Constraint(terminal, name="terminal")
        self.terminal, self.invariant = terminal, validation.flag("invariant", invariant)
        if terminal is None and self.invariant:
            raise ValueError("invariant=True describes a terminal set: give one.")
        self.terminal_set: tree.Tree = _NOWHERE if terminal is None else terminal.tree
        self.evidence = "none" if terminal is None else "claimed"

    @property
    def lasts(self) -> bool:
        """Whether the terminal set stands for safety beyond the horizon."""
        return self.evidence not in ("none", "learned", "measured")

    def but(self, **changes: object) -> Self:
        """For the library: a copy with other attributes."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def bound(self, problem: Problem) -> Self:
        """For filters: with its functions bound. Without a terminal set, any safe point is one."""
        law = problem.bind("the backup's policy", self.law, (problem.system.input_dim,))
        ends = problem.spec if self.terminal is None else problem.bind_tree(self.terminal)
        return self.but(law=law, terminal_set=ends)

    def through(self, seen: Callable[[Point], Point], scale: float) -> Self:
        """For filters: the backup that asks its policy about `seen(z)`, and scales the answer."""
        own = self.manoeuvres
        others = own and own._replace(policy=lambda z, gains: scale * own.policy(seen(z), gains))
        return self.but(law=lambda z: scale * self.law(seen(z)), manoeuvres=others)


def backup_step(
    system: System, actuator: Actuator, z: Point, rate: Array, push: Array | None = None
) -> Point:
    """One step under a backup whose policy asks for this rate."""
    return system.advance(z, actuator.next_input(z.u, actuator.limit(rate)), push)


def evidence_of(backups: Iterable[Backup]) -> str:
    """That of their union, which is as good as the weakest."""
    return min((backup.evidence for backup in backups), key=EVIDENCE.index, default="none")


def guarantee_of(backups: Iterable[Backup]) -> str:
    words = {"none": "horizon", "learned": "horizon", "measured": "statistical"}
    each = (words.get(backup.evidence, "forever") for backup in backups)
    return min(each, key=GUARANTEES.index, default="none")
