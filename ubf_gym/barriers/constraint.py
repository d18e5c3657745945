"""Constraints as users write and combine them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.blame import violated
from ubf_gym.barriers.smoothing import SMOOTHINGS
from ubf_gym.binding import Live
from ubf_gym.model import Bound, Point, evaluate
from ubf_gym.program import Shared


class Constraint(Shared):
    """The set where `function(x, u) ≥ 0`. Combine with `&`, `|` and `~`.

    Keep constraints on comparable scales, about 1 deep inside: signed distances, or `1 − (v/max)²`.

    Args:
        function: Returns a scalar, in `jax.numpy`. It may also take the time `t` and `params`.
        name: What error messages call it. The default is the function's name.
        degree: For the high-order UBF, how often to differentiate until `u` appears. By default
            this is found automatically.
        alpha: For the high-order UBF, this constraint's class-K functions: a gain, a function,
            or a list with one for each derivative. The default is the filter's `alpha`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None = None,
        degree: int | None = None,
        alpha: Any = None,
    ) -> None:
        bound = Bound("A constraint", function)
        degree = None if degree is None else validation.count("degree", degree, least=0)
        name = name or getattr(function, "__name__", type(function).__name__)
        self._tree: tree.Tree = tree.Leaf(str(name), bound, degree, alpha)

    @staticmethod
    def _of(root: tree.Tree) -> "Constraint":
        constraint = Constraint.__new__(Constraint)
        constraint._tree = root
        return constraint

    def _join(self, union: bool, other: "Constraint") -> "Constraint":
        validation.instance("Each side of & and |", other, Constraint, "wrap it in Constraint(...)")
        return self._of(tree.join(union, [self._tree, other._tree]))

    def __and__(self, other: "Constraint") -> "Constraint":
        return self._join(False, other)

    def __or__(self, other: "Constraint") -> "Constraint":
        return self._join(True, other)

    def __invert__(self) -> "Constraint":
        """The outside of the set, with its boundary."""

        def negate(leaf: tree.Leaf) -> tree.Leaf:
            return replace(leaf, name=f"outside {leaf.name}", function=lambda z: -leaf.function(z))

        return self._of(tree.transform(self._tree, negate, swap=True))

    def __bool__(self) -> bool:
        raise TypeError("Combine constraints with &, | and ~, not with `and`, `or` and `not`.")

    def contains(self, x: Any, u: Any, *, t: float = 0.0, params: Any = ()) -> Any:
        """Whether the exact specification holds. False if any constraint is NaN."""
        return evaluate(self._exact, x, u, t, params) >= 0

    def barrier(
        self,
        x: Any,
        u: Any,
        beta: float = 20.0,
        *,
        t: float = 0.0,
        params: Any = (),
        smoothing: str = "log-sum-exp",
    ) -> Any:
        """The Universal Barrier Function: smooth, and at least 0 only where `contains` holds.

        The larger `beta`, the closer to the exact set. `smoothing` is as for `SafetyFilter`.
        """
        beta = validation.number("beta", beta)
        validation.one_of("smoothing", smoothing, SMOOTHINGS)
        return evaluate(lambda z: self._smooth[smoothing](z, beta), x, u, t, params)

    @cached_property
    def _exact(self) -> Live:
        return Live(lambda z: tree.exact(self._probed(z), z))

    @cached_property
    def _smooth(self) -> dict[str, Live]:
        def value(smoothing: str, z: Point, beta: float) -> Array:
            return tree.smooth(self._probed(z), z, beta, smoothing)

        return {name: Live(partial(value, name)) for name in SMOOTHINGS}

    def _probed(self, z: Point) -> tree.Tree:
        self._probe(Point(*(np.zeros(part.shape) for part in z)))
        return self._tree

    def _probe(self, example: Point) -> None:
        for leaf in dict.fromkeys(tree.leaves(self._tree, example)):
            validation.probe(f"the constraint '{leaf.name}'", leaf.function, (), example)

    def _violated(self, *point: Any) -> str:
        return violated(self._tree, Point(*point))


def chain(first: Constraint, *rest: Constraint | str) -> Constraint:
    """The paper's notation, folded from left to right: `chain(a, "|", b, "&", c)` is `(a | b) & c`.

    Python itself would read `a | b & c` as `a | (b & c)`.
    """
    if len(rest) % 2:
        raise ValueError("A chain alternates constraints and operators, and ends on a constraint.")
    validation.instance("A chain's first item", first, Constraint, "wrap it in Constraint(...)")
    for operator, other in zip(rest[::2], rest[1::2], strict=True):
        validation.one_of("operator", operator, ["&", "|"])
        first = first._join(operator == "|", other)  # type: ignore[arg-type]
    return first
