"""JAX's primitives that read or write at indices, which may be known only at run time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from ubf_gym.runtime.native.arithmetic import binary, clamp, narrow, select
from ubf_gym.runtime.native.emitter import Emitter
from ubf_gym.runtime.native.operation import Operation
from ubf_gym.runtime.native.scalars import Array, Scalar, Value, pack, type_of


def _flat_index(e: Emitter, position: Sequence[Scalar], shape: Sequence[int]) -> Scalar:
    flat: Scalar = 0
    for index, size in zip(position, shape, strict=True):
        flat = binary(e, "add", binary(e, "mul", flat, int(size)), index)
    return flat


def _read(e: Emitter, a: Array, indices: Sequence[Scalar]) -> list[Scalar]:
    if not any(isinstance(index, Value) for index in indices):
        return [a.flat[index] for index in np.array(indices, dtype=int)]
    pointer = e.address(a)
    return [e.load(type_of(a.flat[0]), pointer, index) for index in indices]


def _write(
    e: Emitter, scalars: list[Scalar], index: Scalar, new: Callable[[Scalar], Scalar]
) -> None:
    for place in range(len(scalars)) if isinstance(index, Value) else [int(index)]:
        here = binary(e, "eq", index, place)
        scalars[place] = select(e, here, new(scalars[place]), scalars[place])


def _window(e: Emitter, a: Array, starts: Sequence[Array], sizes: Sequence[int]) -> list[Scalar]:
    """The flat indices of a window, which is moved inside the array as XLA does."""
    room = [int(n - k) for n, k in zip(a.shape, sizes, strict=True)]
    corner = [clamp(e, 0, start.item(), most) for start, most in zip(starts, room, strict=True)]
    base = _flat_index(e, corner, a.shape)
    return [binary(e, "add", base, _flat_index(e, at, a.shape)) for at in np.ndindex(*sizes)]


def dynamic_slice(op: Operation, a: Array, *starts: Array) -> Array:
    return pack(_read(op.e, a, _window(op.e, a, starts, op.shape)), op.shape)


def dynamic_update(op: Operation, a: Array, update: Array, *starts: Array) -> Array:
    scalars = a.ravel().tolist()
    for index, value in zip(_window(op.e, a, starts, update.shape), update.flat, strict=True):
        _write(op.e, scalars, index, partial(lambda new, _: new, value))
    return pack(scalars, op.shape)


class _Element(NamedTuple):
    """One element that is gathered or scattered."""

    window: tuple[int, ...]
    place: Scalar
    """Where it is in the flattened operand, with its window moved inside."""
    inside: Scalar
    """Whether the window was inside already."""


def _elements(
    op: Operation, a: Array, indices: Array, shape: Sequence[int], sizes: Sequence[int]
) -> Iterator[_Element]:
    e = op.e
    window_axes, collapsed, index_map, batched, batched_in_indices = op.params["dimension_numbers"]
    kept = [axis for axis in range(a.ndim) if axis not in (*collapsed, *batched)]
    for at in np.ndindex(*shape):
        window = tuple(index for axis, index in enumerate(at) if axis not in window_axes)
        position: list[Scalar] = [0] * a.ndim
        inside: Scalar = True
        for axis, start in zip(index_map, indices[window], strict=True):
            position[axis] = clamp(e, 0, start, int(a.shape[axis] - sizes[axis]))
            inside = binary(e, "and", inside, binary(e, "eq", position[axis], start))
        for axis, source in zip(batched, batched_in_indices, strict=True):
            position[axis] = window[source]
        for axis, source in zip(kept, window_axes, strict=True):
            position[axis] = binary(e, "add", position[axis], at[source])
        yield _Element(window, _flat_index(e, position, a.shape), inside)


def gather(op: Operation, a: Array, indices: Array) -> Array:
    e, fills = op.e, op.params["mode"] == GatherScatterMode.FILL_OR_DROP
    if fills:  # JAX wraps the indices to 32 bits before it checks them
        indices = pack([narrow(e, i, np.dtype(np.int32)) for i in indices.flat], indices.shape)
    elements = list(_elements(op, a, indices, op.shape, op.params["slice_sizes"]))
    scalars = _read(e, a, [element.place for element in elements])
    if fills:
        filler = op.numbers.constant(op.params["fill_value"])
        scalars = [select(e, at.inside, s, filler) for s, at in zip(scalars, elements, strict=True)]
    return pack(scalars, op.shape)


def scatter(op: Operation, a: Array, indices: Array, updates: Array) -> Array:
    """Every kind of scatter: its own `update_jaxpr` says how old and new are merged."""
    if not a.size:
        return a
    numbers, merge = op.params["dimension_numbers"], op.params["update_jaxpr"]
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    flat_axes = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in flat_axes else next(lengths) for axis in range(a.ndim)]
    clips = op.params["mode"] == GatherScatterMode.CLIP

    def merged(inside: Scalar, new: Scalar, old: Scalar) -> Scalar:
        if merge is not None:
            new = op.evaluate(merge, [pack([old], ()), pack([new], ())])[0].item()
        return select(op.e, clips or inside, new, old)

    scalars = a.ravel().tolist()
    writes = zip(_elements(op, a, indices, updates.shape, sizes), updates.flat, strict=True)
    # Window by window, as XLA does on a CPU: where they overlap, the order shows.
    for element, update in sorted(writes, key=lambda write: write[0].window):
        _write(op.e, scalars, element.place, partial(merged, element.inside, update))
    return pack(scalars, op.shape)
