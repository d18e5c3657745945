"""Freeze a specification's constraints, and gather those of one form into tables.

Code is written once for each form, so 300 half-spaces compile about as fast as 20.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.runtime.frozen import Frozen, tabulate

MOST_CONSTRAINTS = 5000
MOST_FORMS = 300
MOST_LEVELS = 100
GATHERED = 16
"""More siblings of one form than this become a family."""


class _Part(NamedTuple):
    """A frozen subtree. One that holds a family has no form."""

    tree: tree.Tree
    form: Hashable
    leaves: tuple[tree.Leaf, ...]
    written: int
    """How many constraints it needs code for."""


def check_size(spec: tree.Tree) -> None:
    """Refuse, without tracing anything, a specification that would take minutes to compile."""

    def node(_: bool, parts: list[tuple[int, int]]) -> tuple[int, int]:
        return sum(count for count, _ in parts), 1 + max(levels for _, levels in parts)

    count, levels = tree.fold(spec, lambda _: (1, 0), node, lambda _: (1, 0))
    if levels > MOST_LEVELS:
        raise ValueError(
            f"The specification nests & and | {levels:,} levels deep, and a filter takes at most "
            f"{MOST_LEVELS}. Write it flatter, as an intersection of unions or the reverse."
        )
    if count > MOST_CONSTRAINTS:
        raise ValueError(
            f"The specification has {count:,} separate constraints, and a filter takes at most "
            f"{MOST_CONSTRAINTS:,}. Give many obstacles to one Ball, or take the least of many "
            "values inside one Constraint."
        )


def gathered(spec: tree.Tree, freeze: Callable[[tree.Leaf], tree.Leaf]) -> tree.Tree:
    """The same set, from frozen functions. Large tables hold no user's function, and stay."""
    known: dict[tree.Leaf, _Part] = {}
    forms: set[Hashable] = set()

    def leaf(leaf: tree.Leaf) -> _Part:
        if leaf not in known:
            frozen = freeze(leaf)
            code = frozen.function.form if isinstance(frozen.function, Frozen) else None
            form = code and (code, leaf.degree, repr(leaf.alpha))
            known[leaf] = _Part(frozen, form, (frozen,), 1)
            forms.add(form or leaf)
            _check_forms(len(forms))
        return known[leaf]

    def family(f: tree.Family) -> _Part:
        if callable(f.table) or len(f.table) > 1:
            return _Part(f, None, (), 1)
        return tree.fold(f.member(f.table[0]), leaf, _node, family)

    whole = tree.fold(spec, leaf, _node, family)
    _check_forms(whole.written)
    return whole.tree


def _check_forms(count: int) -> None:
    if count > MOST_FORMS:
        raise ValueError(
            f"The specification has more than {MOST_FORMS} constraints that each need their own "
            "code. Those that differ only in their numbers share it if one & or one | joins them; "
            "or take the least of many values inside one Constraint."
        )


def _node(union: bool, parts: list[_Part]) -> _Part:
    alike: dict[Hashable, list[_Part]] = {}
    for index, part in enumerate(parts):
        alike.setdefault(part.form or index, []).append(part)
    families = {form: group for form, group in alike.items() if len(group) > GATHERED}
    parts = [part for part in parts if part.form not in families]
    parts += [_family(union, group) for group in families.values()]
    forms = tuple(part.form for part in parts)
    return _Part(
        tree.Node(union, tuple(part.tree for part in parts)) if parts[1:] else parts[0].tree,
        (union, forms) if all(forms) else None,
        tuple(leaf for part in parts for leaf in part.leaves),
        sum(part.written for part in parts),
    )


def _family(union: bool, group: list[_Part]) -> _Part:
    by_place = zip(*(part.leaves for part in group), strict=True)
    tables, makers = zip(*(tabulate([leaf.function for leaf in p]) for p in by_place), strict=True)
    ends = np.cumsum([table.shape[1] for table in tables])

    def member(row: Array) -> tree.Tree:
        functions = (make(row[a:b]) for make, a, b in zip(makers, [0, *ends], ends, strict=False))
        return tree.transform(group[0].tree, lambda leaf: replace(leaf, function=next(functions)))

    names = [[leaf.name for leaf in part.leaves] for part in group]
    return _Part(
        tree.Family(union, np.hstack(tables), member, names=names), None, (), group[0].written
    )
