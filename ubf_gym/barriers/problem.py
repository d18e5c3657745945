"""A model and its constraints, bound to the values that their functions read."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ubf_gym import validation
from ubf_gym.barriers import gathering, tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.runtime.binding import Binding, afresh
from ubf_gym.runtime.frozen import Frozen
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Function, Point


class Problem:
    """Each function is traced here, once. Nothing that happens to its closure later reaches it."""

    def __init__(self, model: Model, spec: Constraint, params: np.ndarray) -> None:
        validation.instance("model", model, Model, "build one with Model(dynamics=...)")
        validation.instance("spec", spec, Constraint, "wrap a function in Constraint(...)")
        system = model.system
        self.example = system.example(params)
        self._bindings: list[tuple[str, Binding]] = []
        with afresh():
            function = self.bind(system.name, system.function, (system.state_dim,))
            self.system, self.spec = replace(system, function=function), self.bind_tree(spec)

    def bind(self, name: str, function: Function, shape: tuple[int, ...]) -> Frozen:
        with validation.tracing(name):
            binding = Binding(function, self.example)
        validation.result(name, binding.frozen.result, shape)
        self._bindings.append((name, binding))
        return binding.frozen

    def bind_tree(self, constraint: Constraint) -> tree.Tree:
        def freeze(leaf: tree.Leaf) -> tree.Leaf:
            if leaf.is_derived:
                return leaf
            name = f"the constraint '{leaf.name}'"
            return replace(leaf, function=self.bind(name, leaf.function, ()))

        gathering.check_size(constraint.tree)
        return gathering.gathered(constraint.tree, freeze)

    def reads(self, functions: Iterable[Function]) -> Point:
        """For each part of a point, whether the model, the specification or these use it."""
        each = [self.system.function, lambda z: tree.exact(self.spec, z), *functions]
        return Point(*Frozen.of(lambda z: sum(f(z).sum() for f in each), self.example).reads)

    @property
    def looks_ahead_of_params(self) -> bool:
        """Whether a function extrapolates from the time at which the parameters were read."""
        return any(Point(*binding.frozen.reads).read_at for _, binding in self._bindings)

    @property
    def digests(self) -> list[str]:
        return [binding.frozen.digest for _, binding in self._bindings]

    def changed(self, *, thorough: bool = False) -> list[str]:
        """The functions that would now compute something else than when they were bound."""
        with afresh():
            names = [name for name, one in self._bindings if one.has_changed(thorough=thorough)]
        return list(dict.fromkeys(names))
