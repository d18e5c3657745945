"""Make a backup's sampled terminal sets hold for the actuator and the parameters in force."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup
from ubf_gym.backups.level_set import Conditions, Extent, LevelSet, confirmed, level_sets
from ubf_gym.barriers import tree
from ubf_gym.barriers.problem import Problem
from ubf_gym.runtime.program import call
from ubf_gym.systems.actuator import Actuator
from ubf_gym.validation import SafetyWarning


class Sizing:
    """Extents are rows of (level, slope), one for each `LevelSet`. Most backups have none."""

    def __init__(
        self, problem: Problem, backup: Backup, actuator: Actuator, margin: float, backend: str
    ) -> None:
        self._problem, self.backup = problem, backup
        self._under = Conditions(problem, actuator, backup.law, margin, backup.horizon)
        self._sets = level_sets(backup.terminal_set, problem.example)
        self.follows_params = False
        self.initial = np.zeros((0, 2))
        """The extents for the filter's initial parameters."""
        if not self._sets:
            return
        for one in self._sets:
            one.norm.require_fit(problem.example)
        leaves = tree.leaves(backup.terminal_set, problem.example)
        reads = problem.reads([backup.law, *(f.function for f in leaves if not f.is_derived)])
        self.follows_params = reads.params
        self.initial = np.asarray(call(self._sample, problem.example.params, backend))
        if reads.t:
            self.backup = backup.but(invariant=False, evidence="none")
            warnings.warn(
                "The backup's terminal set was sampled at t = 0, but the model or the "
                "specification depends on time, so safety is checked only as far as the backup's "
                "horizon. Write a Backup whose terminal set is safe at all times.",
                SafetyWarning,
                stacklevel=2,
            )

    @property
    def is_sampled(self) -> bool:
        """Whether the backup was seen to come back to the terminal set within its horizon."""
        return bool(self._sets)

    @property
    def is_empty(self) -> bool:
        """Whether a terminal set holds nowhere, whatever the parameters."""
        return not self.follows_params and not self.initial[:, 0].all()

    def extents(self, params: Array) -> Array:
        params = jax.lax.stop_gradient(params)
        is_initial = (params == self._problem.example.params).all()
        return jax.lax.cond(is_initial, lambda: self.initial, lambda: self._sample(params))

    def sized(self, extents: Array | np.ndarray) -> Backup:
        """The extents count only if they follow the parameters."""
        rows = extents if self.follows_params else self.initial

        def size(leaf: tree.Leaf) -> tree.Leaf:
            if not isinstance(leaf, LevelSet):
                return leaf
            extent = Extent(*rows[self._sets.index(leaf)])
            return tree.Leaf(leaf.name, partial(leaf.norm.clearance, self._problem.spec, extent))

        return self.backup.but(terminal_set=tree.transform(self.backup.terminal_set, size))

    def _sample(self, params: Array) -> Array:
        return jnp.array([confirmed(s.norm, s.extent, self._under, params) for s in self._sets])
