"""Run a search within a user's budget and deadline, and say so if those cut it short."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ubf_gym import validation
from ubf_gym.backups.backup import MOST_STEPS
from ubf_gym.backups.found import FoundBackup, Origin
from ubf_gym.backups.policies import Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.runtime.deadline import Deadline, Overdue
from ubf_gym.synthesis.budget import SMALLEST, Budget, default_steps
from ubf_gym.synthesis.sampler import Sampler
from ubf_gym.synthesis.search import NoBackup, Search
from ubf_gym.systems.simulator import Simulator
from ubf_gym.systems.twins.errors import NO_COPY, brief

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
    is_fixed: bool = False
    """Whether a search takes the `horizon` as it is. Otherwise it is the least."""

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
        steps = None if steps is None else validation.count("steps", steps, SMALLEST)
        deadline = Deadline(validation.number("seconds", seconds), shown)
        return cls(guarantee, validation.count("seed", seed, 0), steps, deadline, horizon)

    @property
    def key(self) -> tuple[object, ...]:
        return *self[:3], self.deadline.seconds, self.is_fixed and self.horizon


def search(
    simulator: Simulator,
    origin: Origin,
    request: Request,
    given: Sequence[Policy],
    earlier: Sequence[SimulatedBackup] = (),
) -> FoundBackup:
    """Backups for a simulator.

    Args:
        simulator, origin: The system, and what is known of it.
        request: The user's options.
        given: The policies of the backups, in their order. If there are none, they are searched.
        earlier: Their backups from another search, which are then only audited.
    """
    deadline, may_grow = request.deadline, not (request.steps or given)
    steps = request.steps or default_steps(origin) // (2 if earlier else 1)
    found: FoundBackup | NoBackup
    deadline.leave_half()
    with simulator.dynamics.experimenting(), np.errstate(all="ignore"):
        for factor in GROWTH if may_grow else (1,):
            budget = Budget(factor * steps, simulator.dynamics.seconds, deadline, may_grow)
            if factor > 1 and budget.is_cut:
                break
            sampler = Sampler(simulator, origin.constraints, request.seed, budget)
            stages = Search(sampler, origin, list(given), request.guarantee)
            try:
                if request.is_fixed and request.horizon and not given:
                    found = stages.within(request.horizon)
                else:
                    found = stages.audit(earlier) if earlier else stages.find()
            except Overdue:
                found = stages.found(stages.so_far, "the deadline came before one could be tested")
            except NoBackup as failure:
                found = failure
                continue
            break
    if isinstance(found, NoBackup):
        raise found
    if not found.backups:
        raise NoBackup(
            f"The deadline, seconds={deadline.seconds:g}, came after {budget.spent:,} steps of "
            "this simulator, before any backup was found. Allow more seconds=, make the twin's "
            f"step quicker with advance=, or {NO_COPY}"
        )
    if found.doubt and request.guarantee == "forever":
        raise NoBackup(
            f"No terminal set can be trusted here, because {brief(found.doubt, 200)}. Leave out "
            "guarantee= to get 'horizon', with rollouts that go on until the system has stopped."
        )
    if budget.is_cut:
        again = "" if budget.is_hurried else f", or steps={budget.steps} for this very result"
        warnings.warn(
            f"The deadline, seconds={deadline.seconds:g}, cut the search for a backup to "
            f"{min(budget.spent, budget.steps):,} of its {budget.wanted:,} steps, so another "
            f"machine may find another. Allow more seconds={again}.",
            stacklevel=2,
        )
    return found
