"""From the arguments of `shield` to a family of simulators and its calibrated backups."""

import hashlib
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.runtime.deadline import Deadline, Overdue
from ubf_gym.synthesis import simulators
from ubf_gym.synthesis.budget import Budget
from ubf_gym.synthesis.calibration import exploring, room, selection, tuning
from ubf_gym.synthesis.calibration.closed_loop import ClosedLoop
from ubf_gym.synthesis.memory import remembered
from ubf_gym.synthesis.request import Request
from ubf_gym.synthesis.search import NoBackup
from ubf_gym.systems.scenarios.family import Behind, Draws, Family, Model, Noises, Sync
from ubf_gym.systems.scenarios.syncing import check_sync
from ubf_gym.systems.twins import Advance, Hooks, Safe, make_twin
from ubf_gym.systems.twins.code import essence
from ubf_gym.validation import Numbers

STEPS, PER_SEARCH_STEP = 4_000_000, 50
"""The calibration's budget: by default, and for each of the steps that a user gave the search."""
TUNED, SELECTED = 0.2, 0.42
"""The shares of it by which the backup, and then the scenarios, are chosen."""
PATIENCE = 6
"""Its deadline, in units of the search's."""
_synced: set[str] = set()
"""The families whose `sync` has passed its test."""


class Uncertainty(NamedTuple):
    """A user's `model` and `sync`. With neither, only the noise is unknown."""

    model: Model | None
    sync: Sync | None

    @classmethod
    def of(cls, model: Model | None, sync: Sync | None, foresight: bool) -> "Uncertainty | None":
        """None for an exact twin."""
        if model is None and sync is None:
            return None if validation.flag("foresight", foresight) else cls(None, None)
        if isinstance(model, gym.Env) or not callable(model):
            raise TypeError(
                "model= must be a function that takes a NumPy generator and returns a simulator, "
                "such as `lambda rng: Cart(mass=rng.uniform(0.8, 1.2))`, not "
                f"{type(model).__name__}."
            )
        if not callable(sync):
            raise TypeError(
                "model= needs sync=, a function `sync(sim, observation)` that puts the unwrapped "
                "simulator into the state that the plant's observation shows."
            )
        return cls(model, sync)


def prepared(
    env: gym.Env,
    safe: Safe,
    backup: simulators.Backups,
    request: Request,
    rate_limit: Numbers | None,
    unknown: Uncertainty,
    most: int,
    snapshot: Hooks | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    advance: Advance | None = None,
) -> tuple[Family, FoundBackup]:
    """`most` is `max_twin_steps`. Under a model, nothing of `env` is used but its spaces."""
    request = request._replace(guarantee="statistical")
    earlier, own = simulators.sorted_out(backup)
    simulators.checked(env, earlier, own, advance is not None, rate_limit)
    size = simulators.own_size(next(iter(earlier), None), rate_limit)
    examine = partial(make_twin, safe=safe, snapshot=snapshot, observed=True, advance=advance)

    def behind(sim: gym.Env) -> Behind:
        return simulators.actuated(sim, rate_limit, dt, initial_input, advance is not None)

    with request.deadline as deadline:
        if unknown.model and unknown.sync:
            family: Family = Draws(unknown.model, unknown.sync, env, examine, behind, size)
        else:
            family = Noises(examine(env, deadline=deadline, state_size=size), behind(env))
        if isinstance(family, Draws) and family.identity not in _synced:
            check_sync(family)
            _synced.add(family.identity)
        source = simulators.Source(family.searched, request, family.identity, is_exact=False)
        try:
            found = source.of(backup)
        except NoBackup as error:
            raise NoBackup(f"{error} The range of the simulators may be too wide.") from None
    simulators.require_work(found, most)
    identity = _identity(family, found, request.horizon, most)
    if not (found.calibration and found.calibration.identity == identity):
        run = partial(_calibrated, family, found, request, most, backup is None)
        known_by = tuple(id(given.policy) for given in found.given)
        found = remembered(repr((identity, request.key)), known_by, run, found.origin, found.policy)
    assert found.calibration is not None
    if violations := found.calibration.violations:
        warnings.warn(
            f"{violations} of the calibration's last {-(-found.calibration.episodes // 2)} "
            "episodes violated. Run measure_risk before you rely on this shield, and narrow the "
            "range of the simulators or give a better backup=.",
            validation.SafetyWarning,
            stacklevel=6,
        )
    del family.searched
    return family, found


def _identity(family: Family, found: FoundBackup, horizon: int | None, most: int) -> str:
    """Of all that a calibration depends on. A policy is known by its conduct, and by its code."""
    simulator, conduct = family.searched, []
    with simulator.dynamics.experimenting():
        for seed in range(3):
            simulator.draw(seed)
            conduct += [np.asarray(x.policy(simulator)).tolist() for x in found.backups]
    codes = list(essence([given.policy for given in found.given]))
    facts = family.identity, conduct, codes, horizon, most, simulator.stride.tolist()
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _calibrated(
    family: Family, found: FoundBackup, request: Request, most: int, tunes: bool
) -> FoundBackup:
    steps = PER_SEARCH_STEP * request.steps if request.steps else STEPS
    seconds, backups = request.deadline.seconds, found.backups
    first = [x.without_basin().horizon if x.basin else x.horizon for x in backups]
    plain = FoundBackup([*map(SimulatedBackup, (x.policy for x in backups), first)], found.origin)
    with Deadline(PATIENCE * seconds, request.deadline.progress) as deadline:
        budget = Budget(steps, 0.0, deadline, may_grow=False)
        budget.task = "Calibrating the room"
        try:
            found = _stages(ClosedLoop(family, plain, most, budget, request.seed), request, tunes)
        except Overdue:
            raise NoBackup(
                f"The calibration's deadline, {PATIENCE} times seconds={seconds:g}, came after "
                f"{budget.spent:,} steps of the simulators, too few to size the room. Allow more "
                "seconds=, or make their step quicker with advance=."
            ) from None
    if budget.is_cut:
        warnings.warn(
            f"The deadline, {PATIENCE} times seconds={seconds:g}, cut the calibration to "
            f"{budget.spent:,} of its {budget.wanted:,} steps, so another machine may find another "
            "room. Allow more seconds=.",
            stacklevel=2,
        )
    assert found.calibration is not None
    identity = _identity(family, found, request.horizon, most)
    return replace(found, calibration=found.calibration._replace(identity=identity))


def _stages(loop: ClosedLoop, request: Request, tunes: bool) -> FoundBackup:
    """If it `tunes`, the backups are the search's contenders. Otherwise all are kept."""
    guess, found = exploring.first_guess(loop), loop.found
    if tunes:
        contenders = tuning.realisable(loop)
        found.backups = contenders[:1]
        edge = exploring.explored(loop, guess, -(-loop.length // 2))
        found.backups = tuning.tuned(loop, contenders, edge, TUNED)
    edge = exploring.explored(loop, guess, -(-loop.length * 3 // 4))
    if edge.moments and not (request.horizon or found.learned):
        found.backups = selection.shortened(loop, edge)
    chosen = selection.selected(loop, edge, SELECTED)
    calibration = room.measured(loop, chosen, edge.moved, may_lengthen=not request.horizon)
    return replace(found, calibration=calibration)
