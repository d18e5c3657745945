"""Let XLA call a kernel, through its foreign function interface."""

import ctypes
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from ubf_gym.runtime.native.kernel import Kernel, thread_count

OnRows = Callable[[Array], Array]
_WORTH_A_CALL = 64
"""The fewest rows for a call of their own."""


@cache
def caller(kernel: Kernel) -> OnRows:
    """What runs it on each row of a matrix. XLA gives independent calls a thread each."""
    capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(kernel.handler))
    jax.ffi.register_ffi_target(kernel.name, capsule, platform="cpu")

    def call(rows: Array) -> Array:
        result = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
        return jax.ffi.ffi_call(kernel.name, result, input_output_aliases={0: 0})(rows)

    def run(rows: Array) -> Array:
        parts = max(min(thread_count(), len(rows) // _WORTH_A_CALL), 1)
        return jnp.concatenate([call(part) for part in jnp.array_split(rows, parts)])

    return run


def on_any_rows(run: OnRows) -> OnRows:
    """The same for one row, or for any batch of them. Under `vmap` it is still one call."""

    @custom_vmap
    def call(rows: Array) -> Array:
        return run(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)

    call.def_vmap(lambda size, batched, rows: (call(rows), batched[0]))
    return call
