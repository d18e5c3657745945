"""Sorting, and the total order of floats that JAX sorts and searches by."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ubf_gym.runtime.native.arithmetic import bits_of, convert
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.memory import address, allocate, repeat
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import FLOAT, INT, Array, Scalar, each, pack, select, type_of


def rank(a: Scalar) -> Scalar:
    """An integer in the same order. Floats run -NaN, -∞, …, -0, 0, …, ∞, NaN."""
    if type_of(a) != FLOAT:
        return convert(a, INT)
    bits = bits_of(a)
    return select(bits < 0, bits ^ 2**63 - 1, bits)


def _sort_key(a: Scalar) -> Scalar:
    """The rank, except that the zeros are equal and every NaN comes last."""
    return rank(select(a != a, math.nan, a + 0.0) if type_of(a) == FLOAT else a)


def _network(size: int) -> Iterator[tuple[int, int]]:
    """The pairs that Batcher's odd-even merge sort compares."""
    for level in range((size - 1).bit_length()):
        run = 1 << level
        for gap in (run >> halvings for halvings in range(level + 1)):
            for start in range(gap % run, size - gap, 2 * gap):
                for low in range(start, min(start + gap, size - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        yield low, low + gap


def _precedes(a: Sequence[Scalar], b: Sequence[Scalar]) -> Scalar:
    """Lexicographically."""
    return select(a[0] == b[0], _precedes(a[1:], b[1:]), a[0] < b[0]) if a[1:] else a[0] < b[0]


def _sorted(e: Emitter, keys: Sequence[Array], columns: Sequence[Array]) -> list[Array]:
    """The columns in the order of the integer keys. Positions break ties, which makes it stable.

    The network is a loop over a table, since LLVM takes minutes over one that is unrolled.
    """
    size = len(keys[0])
    if size < 2:
        return list(columns)
    pairs = np.array(list(_network(size)), object)
    ends, tables = [address(e, end) for end in pairs.T], [address(e, key) for key in keys]
    order = allocate(e, INT, size)
    order.write(pack(range(size)))
    with repeat(e, len(pairs)) as step:
        low, high = (end.load(step) for end in ends)
        first, second = order.load(low), order.load(high)
        a, b = ([*(table.load(i) for table in tables), i] for i in (first, second))
        swap = _precedes(b, a)
        order.store(select(swap, second, first), low)
        order.store(select(swap, first, second), high)
    positions = order.read([size])
    return [each(address(e, column).load, positions) for column in columns]


def sort(op: Operation, *columns: Array) -> list[Array]:
    keys = [each(_sort_key, column) for column in columns[: op.params["num_keys"]]]
    return _sorted(op.e, keys, columns)


def top_k(op: Operation, row: Array) -> list[Array]:
    columns = _sorted(op.e, [each(rank, row) ^ -1], [row, pack(range(len(row)))])
    return [column[: op.params["k"]] for column in columns]
