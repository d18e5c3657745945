"""Name the constraints that make a specification fail."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ubf_gym.barriers import tree
from ubf_gym.runtime.program import call
from ubf_gym.systems.point import Point


def violated(
    spec: tree.Tree, z: Point, backend: str = "auto", seen: Callable[[Point], Point] = lambda z: z
) -> str:
    """The names, quoted, of the constraints that fail at a point. Empty if it is in the set."""
    names = _failing(spec, z, iter(call(lambda z: tree.values(spec, seen(z)), z, backend)))
    return ", ".join(f"'{name}'" for name in dict.fromkeys(names))


def _failing(spec: tree.Tree, z: Point, values: Iterator[float]) -> list[str]:
    def node(union: bool, found: list[list[str]]) -> list[str]:
        return [] if union and not all(found) else [name for names in found for name in names]

    def family(f: tree.Family) -> list[str]:
        return node(f.union, [_failing(member, z, values) for member in _named_members(f, z)])

    return tree.fold(spec, lambda leaf: [] if next(values) >= 0 else [leaf.name], node, family)


def _named_members(f: tree.Family, z: Point) -> Iterator[tree.Tree]:
    rows = f.rows(z)
    first = f.member(rows[0])
    plain = [leaf.name for leaf in tree.leaves(first, z)]
    numbered = ([f"{name} {number}" for name in plain] for number in range(1, len(rows) + 1))
    for names in map(iter, f.names or (numbered if len(rows) > 1 else [plain])):
        yield tree.transform(first, lambda leaf: replace(leaf, name=next(names)))  # noqa: B023
