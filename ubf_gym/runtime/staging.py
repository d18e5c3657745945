"""Write a formula once, to be traced by JAX and to run at once on NumPy's arrays.

Each function here looks at its operands: on JAX's arrays it is JAX's, and otherwise plain Python.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")

_PLAIN = {np.ndarray, np.float64, np.bool_, np.int64, float, bool, int}


def is_staged(value: object) -> bool:
    return type(value) not in _PLAIN and isinstance(value, Array)


def namespace(value: object) -> ModuleType:
    """`jax.numpy` or NumPy, whichever the value belongs to."""
    return jnp if is_staged(value) else np


def cond(condition: ArrayLike, yes: Callable[[], T], no: Callable[[], T]) -> T:
    if is_staged(condition):
        return jax.lax.cond(condition, yes, no)
    return yes() if condition else no()


def choose(condition: ArrayLike, yes: T, no: T) -> T:
    """`where` with one condition, on whole records."""
    if is_staged(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def while_loop(goes_on: Callable[[T], ArrayLike], step: Callable[[T], T], state: T) -> T:
    """It is staged if the first item of `state`, as a rule a counter, is."""
    if is_staged(state[0]):  # type: ignore[index]
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def with_row(array: Array, index: ArrayLike, row: ArrayLike) -> Array:
    """A copy with one row or entry replaced."""
    if is_staged(array):
        return array.at[index].set(row)
    array = array.copy()
    array[index] = row
    return array


def equal(a: Array, b: Array) -> Array:
    """For JAX alone. A long vector is compared in a loop, which native code does not unroll."""
    if a.size <= 64:
        return (a == b).all()
    pairs = a.ravel(), b.ravel()
    return jax.lax.scan(lambda so, p: (so & (p[0] == p[1]), None), jnp.asarray(True), pairs)[0]
