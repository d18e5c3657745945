"""A specification as a tree of unions and intersections, and its exact and smooth value."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.smoothing import SMOOTHINGS, weight
from ubf_gym.systems.point import Field, Function, Point

UNROLLED_ROWS = 8
"""A family with more rows becomes a loop, so that compile time does not grow with it."""

Alpha = float | Callable[[Array], Array] | Sequence[float | Callable[[Array], Array]]
"""Class-K functions: a gain, a function, or a list with one for each derivative."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """The set where `function(z) ≥ 0`. `degree` and `alpha` serve the high-order UBF."""

    name: str
    function: Function
    degree: int | None = None
    alpha: Alpha | None = None
    is_derived: ClassVar[bool] = False
    """Whether each filter works the function out anew, so that there is nothing to bind."""


@dataclass(frozen=True, eq=False)
class Node:
    union: bool
    children: tuple["Tree", ...]


@dataclass(frozen=True, eq=False)
class Family:
    """Many sets of one form: `member(row)` for each row of `table`. A member holds no family.

    The table is constant or a function of the parameters. Families of one `kind` can be merged.
    """

    union: bool
    table: np.ndarray | Callable[[Array], Array]
    member: Callable[[Field], "Tree"]
    kind: Hashable = None
    names: Sequence[Sequence[str]] = ()
    """What each member's leaves are called. By default the members are numbered."""

    def merges_into(self, union: bool) -> bool:
        if self.kind is None or callable(self.table):
            return False
        return self.union == union or len(self.table) == 1

    def rows(self, z: Point) -> Field:
        return self.table(z.params) if callable(self.table) else self.table

    def only(self, chosen: np.ndarray) -> "Family":
        """Some members of a family with a constant table."""
        names = list(itertools.compress(self.names, chosen))
        return replace(self, table=np.asarray(self.table)[chosen], names=names)

    def map(self, function: Callable[["Tree"], Array], z: Point) -> Array:
        """A function's value on each member."""
        rows = self.rows(z)
        if len(rows) > UNROLLED_ROWS:
            return jax.lax.map(lambda row: function(self.member(row)), rows)
        return jnp.stack([function(self.member(row)) for row in rows])


Tree = Leaf | Node | Family
T = TypeVar("T")


def join(union: bool, parts: Sequence[Tree]) -> Tree:
    """The union or intersection of trees, flattened, with shapes of one kind in one table."""
    children: list[Tree] = []
    for part in parts:
        added = part.children if isinstance(part, Node) and part.union == union else (part,)
        if not children:  # merged already, and long if it is built up one `&` at a time
            children += added
            continue
        for child in added:
            _add(children, child, union)
    return children[0] if len(children) == 1 else Node(union, tuple(children))


def _add(children: list[Tree], new: Tree, union: bool) -> None:
    if isinstance(new, Family) and new.merges_into(union):
        for index, old in enumerate(children):
            if isinstance(old, Family) and old.kind == new.kind and old.merges_into(union):
                tables = np.asarray(old.table), np.asarray(new.table)
                children[index] = replace(new, union=union, table=np.vstack(tables))
                return
    children.append(new)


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
        lambda f: replace(
            f,
            union=f.union != swap,
            member=lambda row: transform(f.member(row), change, swap=swap),
            kind=(f.kind, "complement") if swap and f.kind else None,
        ),
    )


def revalued(tree: Tree, value: Callable[[Function, Point], Array]) -> Tree:
    """The tree with `value(function, z)` in place of each constraint's `function(z)`."""
    return transform(tree, lambda leaf: replace(leaf, function=partial(value, leaf.function)))


def _accumulate(
    f: Family,
    z: Point,
    term: Callable[[Tree], Array],
    merge: Callable[[Array, Array], Array],
    start: float,
) -> Array:
    def body(total: Array, row: Array) -> tuple[Array, None]:
        return merge(total, term(f.member(row))), None

    return jax.lax.scan(body, jnp.asarray(start, z.x.dtype), f.rows(z))[0]


def exact(tree: Tree, z: Point) -> Array:
    """The value with exact min and max: at least 0 just where the specification holds."""

    def node(union: bool, values: Array | list[Array]) -> Array:
        return jnp.max(jnp.asarray(values)) if union else jnp.min(jnp.asarray(values))

    def family(f: Family) -> Array:
        if len(f.rows(z)) <= UNROLLED_ROWS:
            return node(f.union, f.map(lambda member: exact(member, z), z))
        merge, start = (jnp.maximum, -math.inf) if f.union else (jnp.minimum, math.inf)
        return _accumulate(f, z, lambda member: exact(member, z), merge, start)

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
        if (size := len(f.rows(z))) <= UNROLLED_ROWS:
            return f.union, f.map(lambda member: smooth(member, z, beta, smoothing), z)
        # Log-sum-exp in two passes over the table, whatever the smoothing.
        sign = -1.0 if f.union else 1.0

        def signed(member: Tree, z: Point) -> Array:
            return sign * smooth(member, z, beta, smoothing)

        fixed = z.moved(jax.lax.stop_gradient(z.motion))
        least = _accumulate(f, z, lambda member: signed(member, fixed), jnp.minimum, math.inf)
        least = jax.lax.stop_gradient(least)
        total = _accumulate(f, z, lambda m: weight(signed(m, z) - least, beta), jnp.add, 0.0)
        value = sign * (least - jnp.log(total / size if f.union else total) / beta)
        return False, value[None]

    return combined(
        *fold(tree, lambda leaf: (False, leaf.function(z).astype(z.x.dtype)[None]), node, family)
    )


def gap(tree: Tree, z: Point, beta: float, smoothing: str) -> float:
    """A bound on how far `smooth` lies below `exact`."""
    if not SMOOTHINGS[smoothing].within_log:
        return math.inf

    def family(f: Family) -> float:
        rows = f.rows(z)
        return gap(f.member(rows[0]), z, beta, smoothing) + math.log(len(rows)) / beta

    return fold(tree, lambda _: 0.0, lambda _, gaps: max(gaps) + math.log(len(gaps)) / beta, family)


def values(tree: Tree, z: Point) -> Array:
    """The value of each constraint, in order."""
    return fold(
        tree,
        lambda leaf: leaf.function(z)[None],
        lambda _, parts: jnp.concatenate(parts),
        lambda f: f.map(lambda member: values(member, z), z).ravel(),
    )


def leaves(tree: Tree, z: Point) -> list[Leaf]:
    """Each leaf, in order. A family gives those of its first member."""
    found: list[Leaf] = []
    fold(
        tree,
        found.append,
        lambda *_: None,
        lambda f: found.extend(leaves(f.member(f.rows(z)[0]), z)),
    )
    return found
