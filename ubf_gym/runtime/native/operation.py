"""What a rule is given: one equation of a jaxpr, and the means to emit it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ubf_gym.runtime.native.arithmetic import Numbers
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.scalars import Array


class Typed(Protocol):
    """The type of an array, as JAX records it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


class Operation(NamedTuple):
    """One use of a primitive. `evaluate(jaxpr, arguments)` emits a function that it contains."""

    e: Emitter
    params: Mapping[str, Any]
    inputs: Sequence[Typed]
    outputs: Sequence[Typed]
    evaluate: Callable[[Any, Sequence[Array]], list[Array]]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the first result."""
        return self.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        """Of the first result."""
        return self.outputs[0].dtype

    @property
    def numbers(self) -> Numbers:
        """Arithmetic in the dtype of the first result."""
        return Numbers(self.e, self.dtype)


Emit = Callable[..., Array | list[Array]]
"""Takes an `Operation` and its operands, and returns the result or a list of them."""
