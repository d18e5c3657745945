"""Random dtypes, shapes and numbers, with the extreme ones well represented."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FLOATS = ["float64", "float64", "float32"]
SIGNED = ["int8", "int16", "int32", "int64"]
INTEGERS = [*SIGNED, "int64", "uint8", "uint16", "uint32"]
NUMBERS = 2 * FLOATS + INTEGERS
BITS = [*INTEGERS, "bool", "bool"]
DTYPES = [*NUMBERS, "bool", "bool"]

_SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0]
_EDGES = [0.5, 1.5, 2.5, 0.5 - 2**-54, 1 - 2**-53, np.pi, np.pi / 2, 88.8, 709.7, 710, 1e38, 1e308]
_EDGES += [2.0**k + d for k in (7, 8, 15, 16, 24, 31, 32, 48, 53, 63, 64) for d in (-1, -0.5, 0, 1)]
# The last two lie just beyond a tie between two float32, which a detour through float64 hides.
_WHOLE_EDGES = [2**k + d for k in (3, 4, 5, 6, 7, 8, 15, 16, 31, 32, 53) for d in (-1, 0, 1)]
_WHOLE_EDGES += [2**63 - 1, -(2**63), 2**60 + 2**36 + 1, 2**62 + 2**38 + 1]


class Random(np.random.Generator):
    def __init__(self, seed):
        super().__init__(np.random.PCG64(seed))

    def pick(self, options):
        return options[self.integers(len(options))]

    def between(self, low, high):
        """A whole number, with both ends included."""
        return int(self.integers(low, high + 1))

    def flip(self, chance=0.5):
        return bool(self.random() < chance)

    def shape(self, least_rank=0, empty=True):
        rank = max(self.pick([0, 1, 1, 1, 2, 2, 3]), least_rank)
        sizes = [[1], [1, 2, 3, 4, 5], [1, 2, 2, 3], [1, 2, 2]][rank]
        return tuple(0 if empty and self.flip(0.04) else self.pick(sizes) for _ in range(rank))

    def axes(self, rank):
        """Some of the axes, in any order."""
        return tuple(self.permutation(rank)[: self.between(0, rank)].tolist())

    def mixture(self, shape, *parts):
        """Each element from one of the arrays."""
        return np.choose(self.integers(len(parts), size=shape), parts)


def extreme(random, shape, dtype):
    """Anything that the dtype holds. Small whole numbers make for ties and for valid indices."""
    small, signs = random.integers(-2, 6, shape), random.choice([-1, 1], shape)
    if dtype == "bool":
        return np.asarray(signs > 0)
    if dtype in INTEGERS:
        edges, wide = random.choice(_WHOLE_EDGES, shape), random.integers(2**63, size=shape)
        with np.errstate(over="ignore"):
            parts = small, small, small, signs * edges, signs * wide
        return np.asarray(random.mixture(shape, *parts)).astype(dtype)
    reach = random.pick([3, 20, 37, 307])
    parts = (
        small,
        random.uniform(-1, 1, shape),
        random.normal(0, 5, shape),
        signs * 10 ** random.uniform(-reach, reach, shape),
        signs * random.choice(_EDGES, shape),
        random.choice(_SPECIAL, shape),
    )
    with np.errstate(over="ignore"):
        return np.asarray(random.mixture(shape, *parts)).astype(dtype)


def moderate(random, shape, dtype):
    """For sums and products, where the order of the terms decides whether huge ones overflow."""
    if dtype not in FLOATS:
        return extreme(random, shape, dtype)
    special = random.random(shape) < 0.04
    values = np.where(special, random.choice(_SPECIAL, shape), random.uniform(-2, 2, shape))
    return values.astype(dtype)


def ordinary(random, shape, dtype):
    """Finite and of order one."""
    return np.asarray(random.uniform(0 if "u" in dtype else -3, 3, shape)).astype(dtype)


def without_nan(random, shape, dtype):
    """For whatever looks at the sign of a NaN, which no compiler preserves."""
    values = extreme(random, shape, dtype)
    return np.where(values == values, values, np.ones((), dtype))


def regular(random, shape, dtype):
    """Well-conditioned matrices, whose rows are shuffled so that they need pivoting."""
    matrices = random.uniform(-1, 1, shape) + 5 * random.pick([-1, 1]) * np.eye(*shape[-2:])
    return matrices[..., random.permutation(shape[-2]), :].astype(dtype)


def dominant(random, shape, dtype):
    """Matrices with a large diagonal. A few entries of it are negative: those are indefinite."""
    diagonal = random.choice([5, -5], shape, p=[0.9, 0.1]) * np.eye(shape[-1])
    return (random.uniform(-1, 1, shape) + diagonal).astype(dtype)


class Operand(NamedTuple):
    """With `extreme` values, it may also be the result of an earlier step."""

    shape: tuple[int, ...]
    dtype: str
    values: Callable = extreme
