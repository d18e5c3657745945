"""JAX's primitives that only rearrange elements, in ways for which NumPy has no function."""

import numpy as np

from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import Array, pack


def unchanged(op: Operation, *operands: Array) -> list[Array]:
    return list(operands)


def iota(op: Operation) -> Array:
    counts = np.indices(op.shape, sparse=True)[op.params["dimension"]]
    return np.broadcast_to(counts.astype(op.dtype).astype(object), op.shape)


def platform_index(op: Operation) -> Array:
    platforms = enumerate(op.params["platforms"])
    return pack([next(i for i, names in platforms if names is None or "cpu" in names)], ())


def broadcast(op: Operation, a: Array) -> Array:
    axes = op.params["broadcast_dimensions"]
    sizes = dict(zip(axes, a.shape, strict=True))
    ordered = a.transpose(sorted(range(a.ndim), key=axes.__getitem__))
    aligned = ordered.reshape([sizes.get(axis, 1) for axis in range(len(op.shape))])
    return np.broadcast_to(aligned, op.shape)


def reshape(op: Operation, a: Array) -> Array:
    order = op.params.get("dimensions")
    return (a if order is None else a.transpose(order)).reshape(op.shape)


def cut(op: Operation, a: Array) -> Array:
    starts, limits = op.params["start_indices"], op.params["limit_indices"]
    spans = tuple(map(slice, starts, limits, op.params["strides"] or [1] * a.ndim))
    return a[spans] if spans else a


def pad(op: Operation, a: Array, filler: Array) -> Array:
    for axis, (before, _, between) in enumerate(op.params["padding_config"]):
        size = op.shape[axis]
        padded = np.full((size, *np.delete(a.shape, axis)), filler.item(), dtype=object)
        places = before + np.arange(a.shape[axis]) * (between + 1)
        kept = (places >= 0) & (places < size)
        padded[places[kept]] = np.moveaxis(a, axis, 0)[kept]
        a = np.moveaxis(padded, 0, axis)
    return a


def split(op: Operation, a: Array) -> list[Array]:
    """`unstack` too, which has no sizes."""
    sizes = op.params.get("sizes", [1] * len(op.outputs))
    return np.split(a, np.cumsum(sizes, dtype=int), op.params["axis"])[:-1]
