"""Call plain Python from inside a compiled function: a solver, for instance."""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import ArrayLike

from ubf_gym.runtime.layout import Layout
from ubf_gym.runtime.precision import from_bits

R = TypeVar("R")

_host_call = Primitive("host_call")
_host_call.def_abstract_eval(lambda given, host, size: jax.core.ShapedArray((size,), given.dtype))


def on_host(function: Callable[..., Sequence[ArrayLike]], example: R, *arguments: ArrayLike) -> R:
    """`function(*arguments)` on NumPy's doubles. It returns the fields of a record like `example`.

    The arguments are valid during the call only. Calls run in the order of their dependencies, and
    one whose result is not used may be left out.
    """
    given, returned = Layout(arguments), Layout(example)

    def host(source: int, target: int) -> None:
        results = function(*[field[()] for field in _fields(given, source)])
        for field, result in zip(_fields(returned, target), results, strict=True):
            field[...] = result

    return returned.unpack(_host_call.bind(given.pack(arguments), host=host, size=returned.width))


@lru_cache(maxsize=256)  # the stack's addresses repeat
def _fields(layout: Layout[R], address: int) -> list[np.ndarray]:
    row = np.ctypeslib.as_array((ctypes.c_double * layout.width).from_address(address))
    return list(map(np.asarray, layout.split(row)))


def _through_xla(given: Array, host: Callable[[int, int], None], size: int) -> Array:
    """As pairs of 32 bits: XLA's callbacks run in a thread in which float64 is off."""

    def call(bits: Array) -> np.ndarray:
        source, target = np.array(bits, order="C"), np.zeros(size)
        host(source.ctypes.data, target.ctypes.data)
        return target.view(np.uint32).reshape(size, 2)

    bits = jax.lax.bitcast_convert_type(given, np.uint32)
    return from_bits(jax.pure_callback(call, jax.ShapeDtypeStruct((size, 2), np.uint32), bits))


mlir.register_lowering(_host_call, mlir.lower_fun(_through_xla, multiple_results=False))
