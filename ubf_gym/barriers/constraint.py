"""Constraints as users write and combine them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.smoothing import SMOOTHINGS
from ubf_gym.runtime.binding import Live
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Bound, Point, evaluate
from ubf_gym.validation import Numbers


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
        function: Callable[..., ArrayLike],
        *,
        name: str | None = None,
        degree: int | None = None,
        alpha: tree.Alpha | None = None,
    ) -> None:
        bound = Bound("A constraint", function)
        degree = None if degree is None else validation.count("degree", degree, least=0)
        name = name or getattr(function, "__name__", type(function).__name__)
        self.tree: tree.Tree = tree.Leaf(str(name), bound, degree, alpha)

    def __and__(self, other: "Constraint") -> "Constraint":
        return _joined(False, self, other)

    def __or__(self, other: "Constraint") -> "Constraint":
        return _joined(True, self, other)

    def __invert__(self) -> "Constraint":
        """The outside of the set, with its boundary."""

        def negate(leaf: tree.Leaf) -> tree.Leaf:
            return replace(leaf, name=f"outside {leaf.name}", function=lambda z: -leaf.function(z))

        return from_tree(tree.transform(self.tree, negate, swap=True))

    def __bool__(self) -> bool:
        raise TypeError("Combine constraints with &, | and ~, not with `and`, `or` and `not`.")

    def contains(
        self, x: Numbers, u: Numbers, *, t: float = 0.0, params: Numbers = ()
    ) -> bool | Array:
        """Whether the exact specification holds. False if any constraint is NaN."""
        return evaluate(self._values["exact"], x, u, t, params) >= 0

    def barrier(
        self,
        x: Numbers,
        u: Numbers,
        beta: float = 20.0,
        *,
        t: float = 0.0,
        params: Numbers = (),
        smoothing: str = "log-sum-exp",
    ) -> float | Array:
        """The Universal Barrier Function: smooth, and at least 0 only where `contains` holds.

        The larger `beta`, the closer to the exact set. `smoothing` is as for `SafetyFilter`.
        """
        beta = validation.number("beta", beta)
        validation.one_of("smoothing", smoothing, SMOOTHINGS)
        return evaluate(lambda z: self._values[smoothing](z, beta), x, u, t, params)

    @cached_property
    def _values(self) -> dict[str, Live]:
        """The exact value, and that of each smoothing."""

        def value(kind: str, z: Point, beta: float = 0.0) -> Array:
            probe(self.tree, Point(*(np.zeros(part.shape) for part in z)))
            is_exact = kind == "exact"
            return tree.exact(self.tree, z) if is_exact else tree.smooth(self.tree, z, beta, kind)

        return {kind: Live(partial(value, kind)) for kind in ("exact", *SMOOTHINGS)}


def from_tree(root: tree.Tree) -> Constraint:
    constraint = Constraint.__new__(Constraint)
    constraint.tree = root
    return constraint


def probe(spec: tree.Tree, example: Point) -> None:
    """Trace each constraint, so that a mistake gets an error that names it."""
    for leaf in dict.fromkeys(tree.leaves(spec, example)):
        validation.probe(f"the constraint '{leaf.name}'", leaf.function, (), example)


def _joined(union: bool, one: Constraint, other: Constraint) -> Constraint:
    validation.instance("Each side of & and |", other, Constraint, "wrap it in Constraint(...)")
    return from_tree(tree.join(union, [one.tree, other.tree]))


def chain(first: Constraint, *rest: Constraint | str) -> Constraint:
    """The paper's notation, folded from left to right: `chain(a, "|", b, "&", c)` is `(a | b) & c`.

    Python itself would read `a | b & c` as `a | (b & c)`.
    """
    if len(rest) % 2:
        raise ValueError("A chain alternates constraints and operators, and ends on a constraint.")
    validation.instance("A chain's first item", first, Constraint, "wrap it in Constraint(...)")
    for operator, other in zip(rest[::2], rest[1::2], strict=True):
        validation.one_of("operator", operator, ["&", "|"])
        first = _joined(operator == "|", first, other)  # type: ignore[arg-type]
    return first
