"""JAX's primitives that read or write windows at indices, which may be known only at run time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from jax.lax import GatherScatterMode

from ubf_gym.runtime.native.arithmetic import clamp, narrow
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.memory import address
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import (
    Array,
    Index,
    Scalar,
    Value,
    each,
    grouped,
    is_constant,
    pack,
    select,
)


def _flat_index(position: Sequence[Scalar], shape: Sequence[int]) -> Scalar:
    flat: Scalar = 0
    for index, size in zip(position, shape, strict=True):
        flat = flat * int(size) + index
    return flat


def _window(a: Array, starts: Sequence[Scalar], sizes: Sequence[int]) -> tuple[Array, Index]:
    """Its flat indices, moved inside the array as XLA does, and whether they were inside."""
    corner = []
    inside: Index = True
    for start, length, size in zip(starts, a.shape, sizes, strict=True):
        corner.append(clamp(0, start, int(length - size)))
        inside &= corner[-1] == start
    base = _flat_index(corner, a.shape)
    return pack(base + _flat_index(at, a.shape) for at in np.ndindex(*sizes)), inside


def _windows(
    op: Operation, a: Array, indices: Array, sizes: Sequence[int]
) -> Iterator[tuple[Array, Index]]:
    """Those of a gather or a scatter."""
    _, _, indexed, batched, batched_in_indices = op.params["dimension_numbers"]
    for at in np.ndindex(*indices.shape[:-1]):
        given = [*indices[at], *(at[axis] for axis in batched_in_indices)]
        starts = dict(zip((*indexed, *batched), given, strict=True))
        yield _window(a, [starts.get(axis, 0) for axis in range(a.ndim)], sizes)


def _read(e: Emitter, a: Array, places: Array) -> Array:
    return a.flat[places.astype(int)] if is_constant(places) else each(address(e, a).load, places)


def _write(flat: Array, places: Array, updates: Array, merge: Callable[..., Scalar]) -> None:
    for index, update in zip(places, updates.flat, strict=True):
        for place in range(len(flat)) if isinstance(index, Value) else [index]:
            flat[place] = select(index == place, merge(flat[place], update), flat[place])


def dynamic_slice(op: Operation, a: Array, *starts: Array) -> Array:
    places, _ = _window(a, [start.item() for start in starts], op.shape)
    return _read(op.e, a, places)


def dynamic_update(op: Operation, a: Array, update: Array, *starts: Array) -> Array:
    places, _ = _window(a, [start.item() for start in starts], update.shape)
    _write(flat := a.flatten(), places, update, lambda old, new: new)
    return flat


def gather(op: Operation, a: Array, indices: Array) -> Array:
    axes = op.params["dimension_numbers"].offset_dims
    fills = op.params["mode"] == GatherScatterMode.FILL_OR_DROP
    if fills:  # JAX wraps the indices to 32 bits before it checks them
        indices = each(partial(narrow, dtype=np.dtype(np.int32)), indices)
    windows = list(_windows(op, a, indices, op.params["slice_sizes"]))
    found = _read(op.e, a, pack(place for places, _ in windows for place in places))
    if fills:
        filler = op.dtype.type(op.params["fill_value"]).item()
        flags = pack(inside for places, inside in windows for _ in places)
        found = each(partial(select, no=filler), flags, found)
    found = found.reshape([*indices.shape[:-1], *(op.shape[axis] for axis in axes)])
    return np.moveaxis(found, range(-len(axes), 0), axes)


def scatter(op: Operation, a: Array, indices: Array, updates: Array) -> Array:
    """Every kind of scatter: its own `update_jaxpr` says how old and new are merged."""
    if not a.size:
        return a
    numbers, merge = op.params["dimension_numbers"], op.params["update_jaxpr"]
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    flat_axes = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in flat_axes else next(lengths) for axis in range(a.ndim)]
    clips = op.params["mode"] == GatherScatterMode.CLIP

    def merged(inside: Index, old: Scalar, new: Scalar) -> Scalar:
        if merge is not None:
            new = op.evaluate(merge, [pack([old], ()), pack([new], ())])[0].item()
        return select(clips or inside, new, old)

    # Window by window, as XLA does on a CPU: where they overlap, the order shows.
    flat, rows = a.flatten(), grouped(updates, numbers.update_window_dims).T
    for (places, inside), row in zip(_windows(op, a, indices, sizes), rows, strict=True):
        _write(flat, places, row, partial(merged, inside))
    return flat
