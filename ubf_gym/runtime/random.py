"""Random numbers from plain arithmetic, which native code can run, unlike JAX's own keys."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def threefry(key: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), which is JAX's own generator."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = a + keys[0], b + keys[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[1 - block % 2]:
            a += b
            b = ((b << turn) | (b >> 32 - turn)) ^ a
        a, b = a + keys[block % 3], b + keys[(block + 1) % 3] + block
    return a, b


class Random:
    """Draws as NumPy's generator does, inside a trace. A `seed` is two numbers of 32 bits."""

    def __init__(self, seed: ArrayLike) -> None:
        self._key, self._draws = jnp.asarray(seed, jnp.uint32), 0

    def _bits(self, count: int) -> tuple[Array, Array]:
        self._draws += 1
        key, draw = self._key, jnp.uint32(self._draws)
        return jax.lax.map(lambda i: threefry(key, draw, i), np.arange(count, dtype=np.uint32))

    def seed(self) -> Array:
        """That of an independent generator."""
        return jnp.concatenate(self._bits(1)).astype(int)

    def uniform(
        self, low: Array | float, high: Array | float, size: int | tuple[int, ...]
    ) -> Array:
        shape = np.empty(size).shape
        share = self._bits(math.prod(shape))[0].astype(float).reshape(shape) / 2.0**32
        return low + share * (high - low)

    def normal(self, loc: float, scale: float, size: int) -> Array:
        """By the method of Box and Muller."""
        share, turn = self.uniform(0.0, 1.0, (2, size))
        return loc + scale * jnp.sqrt(-2 * jnp.log1p(-share)) * jnp.cos(2 * np.pi * turn)
