"""Compute in float64 inside a caller's JAX transforms, whatever the caller's precision."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

T = TypeVar("T")


def is_traced(*values: object) -> bool:
    """Whether we are inside a JAX transform of any of these values."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def with_own_constants(function: Callable[..., Array], *arguments: object) -> Array:
    """Trace a function such that the result refers to copies of the NumPy arrays that it uses.

    While a trace lives, JAX remembers the precision in which it saw each array. Holding on to a
    user's matrix in float64 would break their own float32 code.
    """
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
    (result,) = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
    return jnp.asarray(result)


def _widened(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """A function of one array, which is batched, like everything else, with float64 switched on."""

    @custom_vmap
    def call(flat: Array) -> T:
        with jax.enable_x64(True):
            result = function(flat.astype(jnp.float64))
            return jax.tree.map(lambda part: part.astype(flat.dtype), result)

    @call.def_vmap
    def _(size: int, batched: list[bool], flat: Array) -> tuple[T, T]:
        result = _widened(jax.vmap(function))(flat)
        return result, jax.tree.map(lambda _: True, result)

    return call


def in_float64(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function of float arrays that works under `jit`, `vmap` and `grad`, in either precision.

    Reverse mode cannot enter a loop of unknown length, so the Jacobian is built forwards.
    """

    def call(*arguments: object) -> Array:
        arguments = jax.tree.map(lambda part: jnp.asarray(part, float), arguments)
        point, unravel = ravel_pytree(arguments)

        def on_flat(flat: Array) -> Array:
            return function(*unravel(flat)).astype(flat.dtype)

        with_jacobian = jax.jacfwd(lambda flat: (on_flat(flat),) * 2, has_aux=True)
        differentiable = jax.custom_jvp(lambda flat: _widened(on_flat)(flat))

        @differentiable.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            jacobian, value = _widened(with_jacobian)(*primals)
            return value, jacobian @ tangents[0]

        return differentiable(point)

    return call


def to_bits(values: np.ndarray | Array) -> Array:
    """Numbers as float64, each in two uint32, which JAX leaves whole in either precision."""
    if isinstance(values, np.ndarray):
        return jnp.asarray(values.astype(np.float64)[..., None].copy().view(np.uint32))
    if jnp.result_type(float) == np.float64:
        return jax.lax.bitcast_convert_type(values.astype(jnp.float64), jnp.uint32)
    return in_doubles(to_bits)(values)


def from_bits(bits: Array) -> Array:
    """The inverse of `to_bits`, where float64 is on."""
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def in_doubles(function: Callable[..., T]) -> Callable[..., T]:
    """A function that runs in float64 and returns the caller's precision. It has no derivative."""

    def call(*arguments: object) -> T:
        narrow = {np.dtype(wide): jnp.result_type(wide) for wide in (float, int)}

        @custom_vmap
        def widened(*arguments: object) -> T:
            with jax.enable_x64(True):
                result = jax.tree.map(jnp.asarray, function(*arguments))
                return jax.tree.map(lambda a: a.astype(narrow.get(a.dtype, a.dtype)), result)

        @widened.def_vmap
        def _(size: int, batched: list[object], *arguments: object) -> tuple[T, T]:
            axes = jax.tree.map(lambda has_rows: 0 if has_rows else None, tuple(batched))
            result = in_doubles(jax.vmap(function, axes, axis_size=size))(*arguments)
            return result, jax.tree.map(lambda _: True, result)

        return widened(*jax.lax.stop_gradient(arguments))

    return call
