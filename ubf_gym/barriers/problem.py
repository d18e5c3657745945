"""A model, a specification and a backup, bound to the values that their functions read."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import gathering, tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.level_set import LevelSet
from ubf_gym.barriers.rollout import Backup, Fallback
from ubf_gym.binding import Binding, afresh
from ubf_gym.frozen import Frozen
from ubf_gym.model import Model, Point


class Problem:
    """Each function is traced here, once. Nothing that happens to its closure later reaches it."""

    def __init__(
        self,
        model: Model,
        spec: Constraint,
        params: np.ndarray,
        backup: Backup | None = None,
        stability: Constraint | None = None,
    ) -> None:
        validation.instance("model", model, Model, "build one with Model(dynamics=...)")
        validation.instance("spec", spec, Constraint, "wrap a function in Constraint(...)")
        self.example = model._example(params)
        self.bindings: list[tuple[str, Binding]] = []
        with afresh():
            self.model = model._with(self._bind(model._name, model._function, (model.state_dim,)))
            self.spec = self._tree(spec)
            self.backup = None if backup is None else self._fallback(backup)
            self.stability = None
            if stability is not None:
                validation.instance("stability", stability, Constraint, "use Stability(model, V)")
                self.stability = self._tree(stability)

    def _bind(self, name: str, function: tree.Function, shape: tuple[int, ...]) -> Frozen:
        with validation.tracing(name):
            binding = Binding(function, self.example)
        validation.result(name, binding.frozen.result, shape)
        self.bindings.append((name, binding))
        return binding.frozen

    def _tree(self, constraint: Constraint) -> tree.Tree:
        def freeze(leaf: tree.Leaf) -> tree.Leaf:
            if isinstance(leaf, LevelSet):  # only its norm is used, which holds no user's function
                validation.array("The backup's equilibrium", leaf.norm.x, self.example.x.shape)
                return leaf
            name = f"the constraint '{leaf.name}'"
            return replace(leaf, function=self._bind(name, leaf.function, ()))

        gathering.check_size(constraint._tree)
        return gathering.gathered(constraint._tree, freeze)

    def _fallback(self, backup: Backup) -> Fallback:
        validation.instance("backup", backup, Backup, "use Backup(policy, horizon, terminal)")
        policy = self._bind("the backup's policy", backup._policy, (self.model.input_dim,))
        return Fallback(policy, backup.horizon, self._tree(backup.terminal), backup.invariant)

    @cached_property
    def safety_reads(self) -> Point:
        """For each part of a point, whether the model, the specification or the backup uses it."""

        def everything(z: Point) -> Array:
            total = self.model._function(z).sum() + tree.exact(self.spec, z)
            if self.backup is None:
                return total
            own = tree.leaves(self.backup.terminal, z)
            terms = [leaf.function(z) for leaf in own if not isinstance(leaf, LevelSet)]
            return total + self.backup.policy(z).sum() + sum(terms)

        return Point(*Frozen.of(everything, self.example).reads)

    @cached_property
    def reads_time(self) -> bool:
        if self.stability is None:
            return self.safety_reads.t
        stability = Frozen.of(partial(tree.exact, self.stability), self.example)
        return self.safety_reads.t or Point(*stability.reads).t

    @property
    def digests(self) -> list[str]:
        return [binding.frozen.digest for _, binding in self.bindings]

    def changed(self, *, thorough: bool = False) -> list[str]:
        """The functions that would now compute something else than when they were bound."""
        with afresh():
            names = [name for name, one in self.bindings if one.has_changed(thorough=thorough)]
        return list(dict.fromkeys(names))
