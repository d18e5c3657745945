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
from ubf_gym.certifiers.rollout import RolloutBarrier
from ubf_gym.filters.guided import Guide, GuidedStep
from ubf_gym.filters.prediction import Prediction
from ubf_gym.filters.result import CHANGED_COPY_ADVICE, SafetyWarning
from ubf_gym.filters.stable import StableStep
from ubf_gym.runtime.binding import afresh
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Field

PUSHED_SHARE = 0.75
"""A rollout is disturbed for this share of the backup's horizon, and must then still settle."""


class Options(NamedTuple):
    """Those of `SafetyFilter`, checked."""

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


class Design(Shared):
    """Everything about a filter but its actuator. Users' functions are bound when it is built."""

    def __init__(
        self,
        model: Model,
        spec: Constraint,
        backups: Sequence[Backup],
        stability: Constraint | Guide | None,
        params: np.ndarray,
        options: Options,
    ) -> None:
        for backup in backups:
            validation.instance("backup", backup, Backup, "use Backup(policy, horizon, terminal)")
        if not isinstance(stability, Guide | None):
            validation.instance("stability", stability, Constraint, "use Stability(model, V)")
        self.model, self.spec, self.given_backups, self.given_stability = (
            model,
            spec,
            backups,
            stability,
        )
        self.params, self.options = params, options
        self.guide = stability if isinstance(stability, Guide) else None
        self._digests: list[str] = []
        self._digests = self.problem.digests
        _ = self.guard  # its faults belong to the constructor

    @cached_property
    def parts(self) -> Parts:
        with afresh():
            problem, stability = Problem(self.model, self.spec, self.params), self.given_stability
            backups = [backup.bound(problem) for backup in self.given_backups]
            clf = problem.bind_tree(stability) if isinstance(stability, Constraint) else None
        if self._digests and problem.digests != self._digests:
            warnings.warn(CHANGED_COPY_ADVICE, SafetyWarning, stacklevel=2)
        return Parts(problem, backups, clf)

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
        trees = [backup.terminal_set for backup in backups] + [stability] * (stability is not None)
        leaves = [leaf for one in trees if one for leaf in tree.leaves(one, problem.example)]
        functions = [leaf.function for leaf in leaves if not leaf.is_derived]
        return problem.reads([*functions, *(backup.law for backup in backups)]).t

    @cached_property
    def guard(self) -> PointBarrier:
        """The specification as the filter enforces it."""
        (problem, backups, stability), options = self.parts, self.options

        def enforced(noise: np.ndarray) -> tree.Tree:
            guard = spec = tightening.tightened(problem.spec, options.margin, noise)
            if not backups:
                guard = high_order.lift(
                    spec, problem.system, problem.example, options.alpha, tops=options.continuous
                )
            if options.continuous and stability is not None:
                guard = tree.join(False, [guard, stability])
            between = tightening.between_samples(spec, problem.system, options.substeps)
            return tree.join(False, [guard, *between])

        return self._barrier(enforced)

    def _barrier(self, tightened: Callable[[np.ndarray], tree.Tree]) -> PointBarrier:
        """A reading is certified if the noise can hide no violation.

        The barrier keeps twice the noise further off, because this reading and the next can err in
        opposite directions.
        """
        noise = self.options.noise
        certificate = tightened(noise)
        spec = tightened(3 * noise) if noise.any() else certificate
        return PointBarrier(spec, certificate, self.options.beta, self.options.smoothing)

    def prediction(self, actuator: Actuator, backups: Sequence[Backup]) -> Prediction:
        """The barrier, for backups whose terminal sets have been sized."""
        barriers = [self._rollout(actuator, one) for one in backups] if backups else (self.guard,)
        uncertain = self.options.uncertain
        return Prediction(self.problem.system, actuator, barriers, self.pushes, uncertain)

    def _rollout(self, actuator: Actuator, backup: Backup) -> RolloutBarrier:
        # Only an invariant terminal set stands in for the specification, and needs its margins.
        share, margin = float(backup.invariant), self.options.margin
        terminal = self._barrier(
            lambda noise: tightening.tightened(backup.terminal_set, share * margin, share * noise)
        )
        pushed = 0 if self.pushes is None else math.ceil(PUSHED_SHARE * backup.horizon)
        parts = self.problem.system, actuator, backup, self.guard, terminal, pushed
        return (
            ManoeuvreBarrier(*parts, backup.manoeuvres)
            if backup.manoeuvres
            else RolloutBarrier(*parts)
        )

    def convergence(self, actuator: Actuator, chart: Field) -> StableStep | GuidedStep | None:
        """The stability condition, if there is one."""
        if self.guide:
            return GuidedStep(self.problem.system, actuator, self.guide, chart, self.options.gamma)
        if (clf := self.parts.stability) is None:
            return None
        barrier = PointBarrier(clf, clf, self.options.beta, self.options.smoothing)
        return StableStep(Prediction(self.problem.system, actuator, [barrier]), self.options.gamma)
