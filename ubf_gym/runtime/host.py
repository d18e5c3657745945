"""Call plain Python from inside a compiled function: a solver, or a simulator."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.typing import ArrayLike

from ubf_gym.runtime.layout import Layout
from ubf_gym.runtime.native.emitter import Host

R = TypeVar("R")

_host_call = Primitive("host_call")
_host_call.def_abstract_eval(lambda given, host, size: jax.core.ShapedArray((size,), given.dtype))


def on_host(function: Callable[..., Sequence[Any]], example: R, *arguments: ArrayLike) -> R:
    """`function(*arguments)` on NumPy's doubles. It returns the fields of a record like `example`.

    The arguments are valid during the call only. Calls run in the order of their dependencies, and
    one whose result is not used may be left out.
    """
    given, returned = Layout(arguments), Layout(example)
    reads, writes = _places(given), _places(returned)

    def host(source: np.ndarray, target: np.ndarray) -> None:
        for place, field in zip(writes, function(*[source[p] for p in reads]), strict=True):
            target[place] = field

    return returned.unpack(_host_call.bind(given.pack(arguments), host=host, size=returned.width))


def _places(layout: Layout[Any]) -> list[int | slice]:
    """The index of each scalar, and the slice of each other field."""
    ends = [*layout.starts, layout.width][1:]
    places = zip(layout.starts, ends, layout.shapes, strict=True)
    return [slice(start, end) if shape else start for start, end, shape in places]


def _through_xla(given: Array, host: Host, size: int) -> Array:
    """As pairs of 32 bits: XLA's callbacks run in a thread in which float64 is off."""

    def call(bits: Array) -> np.ndarray:
        target = np.zeros(size)
        host(np.array(bits).view(np.float64).ravel(), target)
        return target.view(np.uint32).reshape(size, 2)

    bits = jax.lax.bitcast_convert_type(given, jnp.uint32)
    result = jax.pure_callback(call, jax.ShapeDtypeStruct((size, 2), np.uint32), bits)
    return jax.lax.bitcast_convert_type(result, jnp.float64)


mlir.register_lowering(_host_call, mlir.lower_fun(_through_xla, multiple_results=False))
