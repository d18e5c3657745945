"""Run a search within a user's budget and deadline, and say so if those cut it short."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ubf_gym import validation
from ubf_gym.backups.backup import MOST_STEPS
from ubf_gym.backups.policies import Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.runtime.deadline import Deadline, Overdue
from ubf_gym.synthesis.budget import Budget, default_steps
from ubf_gym.synthesis.lab import Lab
from ubf_gym.synthesis.pool import NoBackup
from ubf_gym.synthesis.search import NoneYet, Search
from ubf_gym.synthesis.vouching import Finding
from ubf_gym.systems.simulator import Simulator
from ubf_gym.systems.twins.errors import brief

SECONDS = 50.0
GROWTH = 1, 4, 16
"""Of the default budget, for as long as nothing is found and the deadline allows."""


class Request(NamedTuple):
    """The options of `find_backup` that every search takes. Its deadline is running."""

    guarantee: str | None
    seed: int
    steps: int | None
    deadline: Deadline
    horizon: int | None = None

    @classmethod
    def of(
        cls,
        guarantee: str | None,
        seed: int,
        seconds: float,
        progress: bool | None,
        steps: int | None = None,
        horizon: int | None = None,
    ) -> Self:
        if guarantee is not None:
            validation.one_of("guarantee", guarantee, ["forever", "horizon"])
        if horizon is not None:
            if guarantee == "forever":
                raise ValueError(
                    "horizon= looks ahead with no terminal set, so it cannot give "
                    "guarantee='forever'. Leave one of them out."
                )
            guarantee, horizon = "horizon", validation.count("horizon", horizon, most=MOST_STEPS)
        shown = None if progress is None else validation.flag("progress", progress)
        steps = None if steps is None else validation.count("steps", steps, 256)
        deadline = Deadline(validation.number("seconds", seconds), shown)
        return cls(guarantee, validation.count("seed", seed, 0), steps, deadline, horizon)

    @property
    def key(self) -> tuple[object, ...]:
        return *self[:3], self.deadline.seconds


def search(
    box: Simulator, request: Request, given: list[Policy], earlier: Sequence[SimulatedBackup] = ()
) -> Finding:
    """Backups for a simulator.

    Args:
        box: The system.
        request: The user's options.
        given: The policies of the backups, in their order. If there are none, they are searched.
        earlier: Their backups from another search, which are then only audited.
    """
    found: Finding | None = None
    request.deadline.leave_half()
    with box.dynamics.experimenting(), np.errstate(all="ignore"):
        steps = request.steps or _default_steps(box) // (2 if earlier else 1)
        may_grow = not (request.steps or given)
        for factor in GROWTH if may_grow else (1,):
            budget = Budget(factor * steps, box.dynamics.seconds, request.deadline, may_grow)
            if factor > 1 and budget.is_cut:
                break
            stages = Search(Lab(box, request.seed, budget), given, request.guarantee)
            try:
                found = stages.review(earlier) if earlier else stages.run()
            except Overdue:
                found = _settled_for(stages.so_far, budget, request)
            except NoneYet as error:
                failure = error
                continue
            break
    if found is None:
        raise failure
    if given:
        found.backups.sort(key=lambda backup: given.index(backup.policy))
    return _delivered(found, budget, request)


def _settled_for(backups: list[SimulatedBackup], budget: Budget, request: Request) -> Finding:
    if backups:
        return Finding(backups, "the deadline came before one could be tested")
    raise NoBackup(
        f"The deadline, seconds={request.deadline.seconds:g}, came after {budget.spent:,} steps of "
        "this simulator, before any backup was found. Allow more seconds=, or make the twin's step "
        "quicker with advance=."
    ) from None


def _default_steps(box: Simulator) -> int:
    box.draw(0)
    margins, _ = box.step(box.fit(box.u))
    return default_steps(len(box.vector()), len(box.low), len(margins))


def _delivered(found: Finding, budget: Budget, request: Request) -> Finding:
    if found.doubt and request.guarantee == "forever":
        raise NoBackup(
            f"No terminal set can be trusted here, because {brief(found.doubt, 200)}. Leave out "
            "guarantee= to get 'horizon', with rollouts that go on until the system has stopped."
        )
    if budget.is_cut:
        again = "" if budget.is_hurried else f", or steps={budget.steps} for this very result"
        warnings.warn(
            f"The deadline, seconds={request.deadline.seconds:g}, cut the search for a backup to "
            f"{min(budget.spent, budget.steps):,} of its {budget.wanted:,} steps, so another "
            f"machine may find another. Allow more seconds={again}.",
            stacklevel=2,
        )
    return found
