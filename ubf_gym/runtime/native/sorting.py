"""Sorting, and the total order of floats that JAX sorts and searches by."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ubf_gym.runtime.native.arithmetic import binary, bits_of, convert, select
from ubf_gym.runtime.native.elementwise import Each
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.operation import Emit, Operation
from ubf_gym.runtime.native.reductions import from_lines, lines
from ubf_gym.runtime.native.scalars import FLOAT, INT, Array, Scalar, pack, type_of

Entry = list[Scalar]


def _rank(e: Emitter, a: Scalar) -> Scalar:
    """An integer in the same order. Floats run -NaN, -∞, …, -0, 0, …, ∞, NaN."""
    if type_of(a) != FLOAT:
        return convert(e, a, INT)
    bits = bits_of(e, a)
    return select(e, binary(e, "lt", bits, 0), binary(e, "xor", bits, 2**63 - 1), bits)


def _sort_key(e: Emitter, a: Scalar) -> Scalar:
    """The rank, except that the zeros are equal and every NaN comes last."""
    if type_of(a) == FLOAT:
        a = select(e, binary(e, "ne", a, a), math.nan, binary(e, "add", a, 0.0))
    return _rank(e, a)


def in_total_order(comparison: str) -> Emit:
    return Each(lambda op, a, b: binary(op.e, comparison, _rank(op.e, a), _rank(op.e, b)))


def _network(size: int) -> Iterator[tuple[int, int]]:
    """The pairs that Batcher's odd-even merge sort compares."""
    for level in range((size - 1).bit_length()):
        run = 1 << level
        for gap in (run >> halvings for halvings in range(level + 1)):
            for start in range(gap % run, size - gap, 2 * gap):
                for low in range(start, min(start + gap, size - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        yield low, low + gap


def _precedes(e: Emitter, a: Sequence[Scalar], b: Sequence[Scalar]) -> Scalar:
    """Lexicographically."""
    result = binary(e, "lt", a[-1], b[-1])
    for x, y in zip(a[-2::-1], b[-2::-1], strict=True):
        result = select(e, binary(e, "eq", x, y), result, binary(e, "lt", x, y))
    return result


def _address(e: Emitter, scalars: Entry) -> str:
    return e.address(pack(scalars, [len(scalars)]))


def _sorted(e: Emitter, keys: Sequence[Entry], columns: Sequence[Entry]) -> list[Entry]:
    """The columns in the order of the integer keys. Positions break ties, which makes it stable.

    The network is a loop over a table, since LLVM takes minutes over one that is unrolled.
    """
    size = len(keys[0])
    if size < 2:
        return list(columns)
    pairs = np.array(list(_network(size)), object)
    ends, tables = [e.address(end) for end in pairs.T], [_address(e, key) for key in keys]
    order = e.allocate(INT, size)
    for position in range(size):
        e.store(position, order, position)
    with e.repeat(len(pairs)) as step:
        low, high = (e.load(INT, end, step) for end in ends)
        first, second = e.load(INT, order, low), e.load(INT, order, high)
        a, b = ([*(e.load(INT, table, i) for table in tables), i] for i in (first, second))
        swap = _precedes(e, b, a)
        e.store(select(e, swap, second, first), order, low)
        e.store(select(e, swap, first, second), order, high)
    positions = [e.load(INT, order, i) for i in range(size)]
    sources = [(type_of(column[0]), _address(e, column)) for column in columns]
    return [[e.load(type, source, i) for i in positions] for type, source in sources]


def sort(op: Operation, *operands: Array) -> list[Array]:
    e, axis, count = op.e, op.params["dimension"], op.params["num_keys"]
    results = [
        _sorted(e, [[_sort_key(e, s) for s in column] for column in columns[:count]], columns)
        for columns in zip(*(lines(a, [axis]) for a in operands), strict=True)
    ]
    return [from_lines([r[i] for r in results], op.shape, axis) for i in range(len(operands))]


def top_k(op: Operation, a: Array) -> list[Array]:
    e, axis, k = op.e, op.params["axis"], op.params["k"]
    results = [
        _sorted(e, [[binary(e, "xor", _rank(e, s), -1) for s in row]], [row, [*range(len(row))]])
        for row in lines(a, [axis])
    ]
    return [from_lines([r[i][:k] for r in results], op.shape, axis) for i in range(2)]
