"""A specification as a tree of unions and intersections, and its exact and smooth value."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.smoothing import SMOOTHINGS, weight
from ubf_gym.model import Point

UNROLLED_ROWS = 8
"""A family with more rows becomes a loop, so that compile time does not grow with it."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """The set where `function(z) ≥ 0`. `degree` and `alpha` serve the high-order UBF."""

    name: str
    function: Callable[[Point], Array]
    degree: int | None = None
    alpha: Any = None


@dataclass(frozen=True, eq=False)
class Node:
    union: bool
    children: tuple["Tree", ...]


@dataclass(frozen=True, eq=False)
class Family:
    """Many sets of one form: `template`, with each row of `table` as its `params`.

    The table is constant or a function of the parameters. Families of one `kind` can be merged.
    """

    union: bool
    table: np.ndarray | Callable[[Any], Any]
    template: "Tree"
    kind: Hashable = None

    def merges_into(self, union: bool) -> bool:
        if self.kind is None or callable(self.table):
            return False
        return self.union == union or len(self.table) == 1

    def rows(self, z: Point) -> Any:
        return self.table(z.params) if callable(self.table) else self.table

    def map(self, function: Callable[[Point], Array], z: Point) -> Array:
        """A function's value on each member."""
        rows = self.rows(z)
        if len(rows) > UNROLLED_ROWS:
            return jax.lax.map(lambda row: function(z._replace(params=row)), rows)
        return jnp.stack([function(z._replace(params=row)) for row in rows])


Tree = Leaf | Node | Family
T = TypeVar("T")


def join(union: bool, parts: Sequence[Tree]) -> Tree:
    """The union or intersection of trees, flattened, with shapes of one kind in one table."""
    children: dict[Hashable, Tree] = {}
    for part in parts:
        for child in part.children if isinstance(part, Node) and part.union == union else [part]:
            if isinstance(child, Family) and child.merges_into(union):
                tables: Any = [
                    f.table for f in (children.get(child.kind), child) if isinstance(f, Family)
                ]
                children[child.kind] = replace(child, union=union, table=np.vstack(tables))
            else:
                children[len(children)] = child
    flat = tuple(children.values())
    return flat[0] if len(flat) == 1 else Node(union, flat)


def fold(
    tree: Tree,
    leaf: Callable[[Leaf], T],
    node: Callable[[bool, list[T]], T],
    family: Callable[[Family], T],
) -> T:
    """Reduce a tree from its leaves up, without recursion, so that depth is no limit."""
    results: list[T] = []
    pending: list[tuple[Tree, bool]] = [(tree, False)]
    while pending:
        item, expanded = pending.pop()
        if not isinstance(item, Node):
            results.append(leaf(item) if isinstance(item, Leaf) else family(item))
        elif expanded:
            count = len(item.children)
            results[-count:] = [node(item.union, results[-count:])]
        else:
            pending += [(item, True), *((child, False) for child in reversed(item.children))]
    return results[0]


def transform(tree: Tree, change: Callable[[Leaf], Tree], *, swap: bool = False) -> Tree:
    """Replace each leaf; with `swap`, exchange unions and intersections too."""
    return fold(
        tree,
        change,
        lambda union, children: Node(union != swap, tuple(children)),
        lambda f: Family(
            f.union != swap,
            f.table,
            transform(f.template, change, swap=swap),
            (f.kind, "complement") if swap and f.kind else None,
        ),
    )


def lowered(tree: Tree, amount: Callable[[Leaf, Point], Any]) -> Tree:
    """The tree with `amount(leaf, z)` taken off each constraint."""
    return transform(
        tree, lambda leaf: replace(leaf, function=lambda z: leaf.function(z) - amount(leaf, z))
    )


def _accumulate(
    f: Family, z: Point, term: Callable[[Point], Array], merge: Any, start: float
) -> Array:
    def body(total: Array, row: Array) -> tuple[Array, None]:
        return merge(total, term(z._replace(params=row))), None

    return jax.lax.scan(body, jnp.asarray(start, z.x.dtype), f.rows(z))[0]


def exact(tree: Tree, z: Point) -> Array:
    """The value with exact min and max: at least 0 just where the specification holds."""

    def node(union: bool, values: Any) -> Array:
        return jnp.max(jnp.asarray(values)) if union else jnp.min(jnp.asarray(values))

    def family(f: Family) -> Array:
        if len(f.rows(z)) <= UNROLLED_ROWS:
            return node(f.union, f.map(lambda z: exact(f.template, z), z))
        merge, start = (jnp.maximum, -math.inf) if f.union else (jnp.minimum, math.inf)
        return _accumulate(f, z, lambda z: exact(f.template, z), merge, start)

    return fold(tree, lambda leaf: leaf.function(z), node, family)


def smooth(tree: Tree, z: Point, beta: float, smoothing: str = "log-sum-exp") -> Array:
    """The Universal Barrier Function of the tree. It never exceeds `exact`."""
    minimum, maximum, _ = SMOOTHINGS[smoothing]

    # Values are combined as late as possible, so a small family shares its parent's logarithm.
    def combined(union: bool, values: Array) -> Array:
        return values[0] if len(values) == 1 else (maximum if union else minimum)(values, beta)

    def node(union: bool, parts: list[tuple[bool, Array]]) -> tuple[bool, Array]:
        values = [part[1] if part[0] == union else combined(*part)[None] for part in parts]
        return union, jnp.concatenate(values)

    def family(f: Family) -> tuple[bool, Array]:
        def member(z: Point) -> Array:
            return smooth(f.template, z, beta, smoothing)

        if (size := len(f.rows(z))) <= UNROLLED_ROWS:
            return f.union, f.map(member, z)
        # Log-sum-exp in two passes over the table, whatever the smoothing.
        sign = -1.0 if f.union else 1.0
        fixed = jax.lax.stop_gradient(z._replace(params=None))._replace(params=z.params)
        least = _accumulate(f, fixed, lambda z: sign * member(z), jnp.minimum, math.inf)
        least = jax.lax.stop_gradient(least)
        total = _accumulate(f, z, lambda z: weight(sign * member(z) - least, beta), jnp.add, 0.0)
        value = sign * (least - jnp.log(total / size if f.union else total) / beta)
        return False, value[None]

    return combined(
        *fold(tree, lambda leaf: (False, leaf.function(z).astype(z.x.dtype)[None]), node, family)
    )


def gap(tree: Tree, z: Point, beta: float, smoothing: str) -> float:
    """A bound on how far `smooth` lies below `exact`."""
    if not SMOOTHINGS[smoothing].within_log:
        return math.inf
    return fold(
        tree,
        lambda _: 0.0,
        lambda _, gaps: max(gaps) + math.log(len(gaps)) / beta,
        lambda f: gap(f.template, z, beta, smoothing) + math.log(len(f.rows(z))) / beta,
    )


def leaves(tree: Tree, z: Point) -> list[tuple[Leaf, Point]]:
    """Each leaf with a point that it can be evaluated at (for a family, its first member)."""
    return fold(
        tree,
        lambda leaf: [(leaf, z)],
        lambda _, found: [item for items in found for item in items],
        lambda f: leaves(f.template, z._replace(params=f.rows(z)[0])),
    )


def violated(tree: Tree, z: Point) -> list[str]:
    """The names of the constraints that make the specification fail at a concrete point."""

    def node(union: bool, found: list[list[str]]) -> list[str]:
        return [] if union and not all(found) else [name for names in found for name in names]

    def family(f: Family) -> list[str]:
        found = [violated(f.template, z._replace(params=row)) for row in np.asarray(f.rows(z))]
        if len(found) > 1:
            found = [[f"{name} {i}" for name in names] for i, names in enumerate(found, 1)]
        return node(f.union, found)

    return fold(tree, lambda leaf: [] if leaf.function(z) >= 0 else [leaf.name], node, family)
