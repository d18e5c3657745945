"""Lay a record out as one row of doubles. A record is any pytree: mostly a named tuple."""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

R = TypeVar("R")


class Layout(Generic[R]):
    """Where each field of records like `example` lies. Booleans and integers are doubles too."""

    def __init__(self, example: R) -> None:
        self.structure: Any  # JAX has no stubs for its PyTreeDef
        leaves, self.structure = jax.tree.flatten(example)
        self.shapes = [np.shape(leaf) for leaf in leaves]
        kinds = (np.dtype(getattr(leaf, "dtype", type(leaf))).kind for leaf in leaves)
        self.dtypes = [{"b": np.bool_, "f": np.float64}.get(kind, np.int64) for kind in kinds]
        *self.starts, self.width = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    def split(self, rows: np.ndarray | Array) -> list[np.ndarray | Array]:
        """Each field of one row or of many. Of NumPy's rows, they are views."""
        return [
            rows[..., start : start + math.prod(shape)].reshape(rows.shape[:-1] + shape)
            for start, shape in zip(self.starts, self.shapes, strict=True)
        ]

    def typed(self, fields: list[np.ndarray | Array]) -> R:
        """The record, with each field in its own dtype. NaN is False."""
        pairs = zip(fields, self.dtypes, strict=True)
        return self.structure.unflatten([f > 0 if d is np.bool_ else f.astype(d) for f, d in pairs])

    def doubles(self, record: R) -> list[Array]:
        """The inverse of `typed`. A scalar fills its field."""
        fields = zip(self.structure.flatten_up_to(record), self.shapes, strict=True)
        return [jnp.broadcast_to(jnp.asarray(field, jnp.float64), shape) for field, shape in fields]

    def unpack(self, row: np.ndarray | Array) -> R:
        return self.typed(self.split(row))

    def pack(self, record: R) -> Array:
        return jnp.concatenate([np.zeros(0), *(field.ravel() for field in self.doubles(record))])

    def span(self, part: Callable[[R], object]) -> slice:
        """The columns of one part of the record, as in `span(lambda row: row.report)`."""
        numbers = jax.tree.leaves(part(self.structure.unflatten(range(len(self.starts)))))
        return slice(self.starts[numbers[0]], [*self.starts, self.width][numbers[-1] + 1])
