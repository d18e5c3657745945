"""Make a backup's sampled terminal sets hold for the actuator and the parameters in force."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.barriers.level_set import Conditions, Extent, LevelSet, confirmed
from ubf_gym.barriers.problem import Problem
from ubf_gym.barriers.rollout import Fallback
from ubf_gym.model import Point
from ubf_gym.plant import Actuator, advance
from ubf_gym.program import map_rows
from ubf_gym.validation import SafetyWarning


class Sizing:
    """Extents are rows of (level, slope), one for each `LevelSet`. Most backups have none."""

    def __init__(self, problem: Problem, actuator: Actuator, margin: float, backend: str) -> None:
        assert problem.backup is not None
        self._problem, self._backup = problem, problem.backup
        self._actuator, self._margin = actuator, margin
        leaves = tree.leaves(self._backup.terminal, problem.example)
        self._sets = [leaf for leaf in dict.fromkeys(leaves) if isinstance(leaf, LevelSet)]
        self.follows_params = bool(self._sets and problem.safety_reads.params)
        self.initial = np.zeros((0, 2))
        """The extents for the filter's initial parameters."""
        if not self._sets:
            return
        params = problem.example.params[None]
        found = map_rows(lambda params: {"e": self._sample(params)}, backend=backend, params=params)
        self.initial = found["e"][0]
        if not self.follows_params and not self.initial[:, 0].all():
            raise ValueError(
                "The backup's terminal set does not hold here, however small it is made. Its "
                "equilibrium must be one of this model, inside this specification by more than "
                "the margin, with an input inside the action space. Derive the backup for those."
            )
        if problem.safety_reads.t:
            self._backup = self._backup._replace(invariant=False)
            warnings.warn(
                "The backup's terminal set was sampled at t = 0, but the model or the "
                "specification depends on time, so safety is checked only as far as the backup's "
                "horizon. Write a Backup whose terminal set is safe at all times.",
                SafetyWarning,
                stacklevel=2,
            )

    def extents(self, params: Array) -> Array:
        if not self.follows_params:
            return jnp.asarray(self.initial)
        params = jax.lax.stop_gradient(params)
        is_initial = (params == self._problem.example.params).all()
        return jax.lax.cond(is_initial, lambda: self.initial, lambda: self._sample(params))

    def backup(self, extents: Array) -> Fallback:
        def sized(leaf: tree.Leaf) -> tree.Leaf:
            if not isinstance(leaf, LevelSet):
                return leaf
            extent = Extent(*extents[self._sets.index(leaf)])
            return tree.Leaf(leaf.name, partial(leaf.norm.clearance, self._problem.spec, extent))

        return self._backup._replace(terminal=tree.transform(self._backup.terminal, sized))

    def _sample(self, params: Array) -> Array:
        problem, actuator = self._problem, self._actuator

        def follow(z: Point) -> Point:
            rate = actuator.limit(self._backup.policy(z))
            return advance(problem.model, z, actuator.next_input(z.u, rate), None)

        under = Conditions(problem.spec, self._margin, follow, self._backup.horizon, params)
        return jnp.array([confirmed(one.norm, one.extent, under) for one in self._sets])
