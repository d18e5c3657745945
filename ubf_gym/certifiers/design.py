"""From a filter's settings to its barriers."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ubf_gym import validation
from ubf_gym.backups.backup import Backup, Manoeuvres
from ubf_gym.barriers import high_order, tightening, tree
from ubf_gym.barriers.barrier import PointBarrier
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.problem import Problem
from ubf_gym.certifiers.manoeuvres import ManoeuvreBarrier
from ubf_gym.certifiers.prediction import Prediction
from ubf_gym.certifiers.rollout import RolloutBarrier
from ubf_gym.certifiers.survey import Survey, survey
from ubf_gym.runtime.binding import afresh
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.model import Model

PUSHED_SHARE = 0.75
"""A rollout is disturbed for this share of the backup's horizon, and must then still settle."""


CHANGED_COPY_ADVICE = (
    "A value that the filter's functions read changed between building the filter and copying it "
    "by pickle. This copy uses the new value, and the original the old one. Pass values that "
    "change as params=."
)


class Options(NamedTuple):
    """Those of `SafetyFilter`, checked."""

    rate_limit: np.ndarray
    beta: float
    gamma: float
    alpha: high_order.Alpha
    margin: float
    substeps: int
    disturbance: np.ndarray
    noise: np.ndarray
    smoothing: str
    continuous: bool
    backend: str

    @property
    def uncertain(self) -> bool:
        return bool(self.disturbance.any() or self.noise.any())

    @property
    def has_few_corners(self) -> bool:
        """Whether each corner of the disturbance box can have a rollout."""
        return bool(np.count_nonzero(self.disturbance) <= tightening.MAX_DISTURBED)


class Parts(NamedTuple):
    """With users' functions bound."""

    problem: Problem
    backups: list[Backup]
    stability: tree.Tree | None


def bound(
    model: Model,
    spec: Constraint,
    backups: Sequence[Backup],
    stability: Constraint | None,
    params: np.ndarray,
) -> Parts:
    with afresh():
        problem = Problem(model, spec, params)
        each = [backup.bound(problem) for backup in backups]
        return Parts(problem, each, None if stability is None else problem.bind_tree(stability))


class Design(Shared):
    """Everything about a filter but its actuator.

    `bind` is called when it is built, and again by a copy that has come through pickle.
    """

    def __init__(self, bind: Callable[[], Parts], options: Options) -> None:
        self._bind, self.options = bind, options
        self._digests: list[str] = []
        self._digests = self.problem.digests
        _ = self.enforced  # its faults belong to the constructor

    @cached_property
    def parts(self) -> Parts:
        parts = self._bind()
        if self._digests and parts.problem.digests != self._digests:
            warnings.warn(CHANGED_COPY_ADVICE, validation.SafetyWarning, stacklevel=2)
        return parts

    @cached_property
    def survey(self) -> Survey | None:
        """What a tube is chosen from, whatever the input's range. None if there can be none."""
        options = self.options
        if not (options.uncertain and self.backups):
            return None
        actuator = Actuator(self.problem.system.dt, options.rate_limit)
        errors = options.disturbance, options.noise
        return survey(self.problem, self.backups, actuator, errors, options.backend)

    @cached_property
    def pushes(self) -> np.ndarray | None:
        """The corners of the disturbance box, for a filter that has no tube."""
        if not self.options.has_few_corners:
            size = np.count_nonzero(self.options.disturbance)
            raise ValueError(
                f"disturbance is above 0 in {size} components. That needs a tube: a backup, "
                "continuous inputs, and a model that a feedback can hold near a plan with half of "
                "the rate limit. Provide those, lower the bounds, or leave at most "
                f"{tightening.MAX_DISTURBED} of them above 0."
            )
        return tightening.corners(self.options.disturbance)

    @property
    def problem(self) -> Problem:
        return self.parts.problem

    @property
    def backups(self) -> list[Backup]:
        return self.parts.backups

    @property
    def manoeuvres(self) -> Manoeuvres | None:
        """Only a task's backup has them, and it stands alone."""
        return self.backups[0].manoeuvres if self.backups else None

    @cached_property
    def reads_time(self) -> bool:
        problem, backups, stability = self.parts
        trees = filter(None, [*(backup.terminal_set for backup in backups), stability])
        leaves = [leaf for one in trees for leaf in tree.leaves(one, problem.example)]
        functions = [leaf.function for leaf in leaves if not leaf.is_derived]
        return problem.reads([*functions, *(backup.law for backup in backups)]).t

    @cached_property
    def enforced(self) -> PointBarrier:
        """The specification as the filter enforces it."""
        (problem, backups, stability), options = self.parts, self.options

        def tightened(noise: np.ndarray) -> tree.Tree:
            whole = spec = tightening.tightened(problem.spec, options.margin, noise)
            if not backups:
                whole = high_order.lift(
                    spec, problem.system, problem.example, options.alpha, tops=options.continuous
                )
            if options.continuous and stability is not None:
                whole = tree.join(False, [whole, stability])
            between = tightening.between_samples(spec, problem.system, options.substeps)
            return tree.join(False, [whole, *between])

        return self._barrier(tightened)

    def _barrier(self, tightened: Callable[[np.ndarray], tree.Tree]) -> PointBarrier:
        """A reading is certified if the noise can hide no violation.

        The barrier keeps twice the noise further off, because this reading and the next can err in
        opposite directions.
        """
        noise = self.options.noise
        admitted = tightened(noise)
        spec = tightened(3 * noise) if noise.any() else admitted
        return PointBarrier(spec, admitted, self.options.beta, self.options.smoothing)

    def prediction(self, actuator: Actuator, backups: Sequence[Backup]) -> Prediction:
        """The barrier, for backups whose terminal sets have been sized."""
        rollouts = [self._rollout(actuator, backup) for backup in backups]
        system, uncertain = self.problem.system, self.options.uncertain
        return Prediction(system, actuator, self.enforced, rollouts, self.pushes, uncertain)

    def _rollout(self, actuator: Actuator, backup: Backup) -> RolloutBarrier:
        # Only an invariant terminal set stands in for the specification, and needs its margins.
        share, margin = float(backup.invariant), self.options.margin
        terminal = self._barrier(
            lambda noise: tightening.tightened(backup.terminal_set, share * margin, share * noise)
        )
        pushed = 0 if self.pushes is None else math.ceil(PUSHED_SHARE * backup.horizon)
        parts = self.problem.system, actuator, backup, self.enforced, terminal, pushed
        others = backup.manoeuvres
        return ManoeuvreBarrier(*parts, others) if others else RolloutBarrier(*parts)

    def stability(self, actuator: Actuator) -> Prediction | None:
        """The barrier of the stability constraint, if there is one."""
        if (clf := self.parts.stability) is None:
            return None
        barrier = PointBarrier(clf, clf, self.options.beta, self.options.smoothing)
        return Prediction(self.problem.system, actuator, barrier)
