"""JAX's primitives that move, index or reduce the elements of arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ubf_gym.native.arithmetic import binary, clamp, elementwise, select
from ubf_gym.native.emitter import (
    BOOL,
    FLOAT,
    Emitter,
    Scalar,
    Unsupported,
    Value,
    machine_type,
    pack,
    type_of,
)

Array = np.ndarray


def _broadcast(a: Array, shape: Sequence[int], broadcast_dimensions: Any, **_: Any) -> Array:
    aligned = [1] * len(shape)
    for size, axis in zip(a.shape, broadcast_dimensions, strict=True):
        aligned[axis] = size
    return np.broadcast_to(a.reshape(aligned), shape)


def _iota(dtype: Any, shape: Sequence[int], dimension: int, **_: Any) -> Array:
    return np.indices(shape)[dimension].astype(dtype).astype(object)


def _slice(a: Array, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    window: Any = (*map(slice, start_indices, limit_indices, strides or [1] * a.ndim), ...)
    return a[window]


def _pad(a: Array, filler: Array, padding_config: Any) -> Array:
    for axis, (before, after, between) in enumerate(padding_config):
        size = before + after + a.shape[axis] + max(a.shape[axis] - 1, 0) * between
        padded = np.full((size, *np.delete(a.shape, axis)), filler.item(), dtype=object)
        places = before + np.arange(a.shape[axis]) * (between + 1)
        kept = (places >= 0) & (places < size)
        padded[places[kept]] = np.moveaxis(a, axis, 0)[kept]
        a = np.moveaxis(padded, 0, axis)
    return a


def _reshape(a: Array, new_sizes: Any, dimensions: Any, **_: Any) -> Array:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "slice": _slice,
    "pad": _pad,
    "reshape": _reshape,
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, tuple(dimensions)),
    "tile": lambda a, reps: np.tile(a, reps),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, axis: [np.moveaxis(a, axis, 0)[i, ...] for i in range(a.shape[axis])],
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "platform_index": lambda platforms: next(
        i for i, p in enumerate(platforms) if not p or "cpu" in p
    ),
    "stop_gradient": lambda a: a,
    "copy": lambda a: a,
    "device_put": lambda *arrays, **_: list(arrays),
}
"""Primitives that emit no instruction. Each takes the operands, then the parameters by name."""


def _flat_index(e: Emitter, position: Sequence[Scalar], shape: Sequence[int]) -> Scalar:
    flat: Scalar = 0
    for index, size in zip(position, shape, strict=True):
        flat = binary(e, "add", binary(e, "mul", flat, size), index)
    return flat


def _read(e: Emitter, a: Array, indices: Sequence[Scalar]) -> list[Scalar]:
    if not any(isinstance(index, Value) for index in indices):
        return [a.flat[index] for index in np.array(indices, dtype=int)]
    pointer = e.address(a)
    return [e.load(type_of(a.flat[0]), pointer, index) for index in indices]


def _write(e: Emitter, scalars: list[Scalar], index: Scalar, new: Callable[[Any], Scalar]) -> None:
    for place in range(len(scalars)) if isinstance(index, Value) else [int(index)]:
        here = binary(e, "eq", index, place)
        scalars[place] = select(e, here, new(scalars[place]), scalars[place])


def _window(e: Emitter, a: Array, starts: Sequence[Array], sizes: Sequence[int]) -> list[Scalar]:
    """The flat indices of a window, which is moved inside the array as XLA does."""
    corner = [clamp(e, 0, s.item(), n - k) for s, n, k in zip(starts, a.shape, sizes, strict=True)]
    base = _flat_index(e, corner, a.shape)
    return [binary(e, "add", base, _flat_index(e, at, a.shape)) for at in np.ndindex(*sizes)]


def _dynamic_slice(e: Emitter, eqn: Any, a: Array, *starts: Array) -> list[Scalar]:
    return _read(e, a, _window(e, a, starts, eqn.params["slice_sizes"]))


def _dynamic_update(e: Emitter, eqn: Any, a: Array, update: Array, *starts: Array) -> list[Scalar]:
    scalars = a.ravel().tolist()
    for index, value in zip(_window(e, a, starts, update.shape), update.flat, strict=True):
        _write(e, scalars, index, lambda _, value=value: value)  # type: ignore[misc]
    return scalars


def _indexed(
    e: Emitter, a: Array, indices: Array, shape: Sequence[int], numbers: Any, sizes: Sequence[int]
) -> Iterator[tuple[Scalar, Scalar]]:
    """The flat index of each element gathered or scattered, and whether it is in bounds."""
    window_axes, collapsed, index_map, batched, batched_in_indices = numbers
    kept = [axis for axis in range(a.ndim) if axis not in (*collapsed, *batched)]
    for at in np.ndindex(*shape):
        batch = tuple(index for axis, index in enumerate(at) if axis not in window_axes)
        position: list[Scalar] = [0] * a.ndim
        inside: Scalar = True
        for axis, start in zip(index_map, indices[batch], strict=True):
            position[axis] = clamp(e, 0, start, a.shape[axis] - sizes[axis])
            inside = binary(e, "and", inside, binary(e, "eq", position[axis], start))
        for axis, source in zip(batched, batched_in_indices, strict=True):
            position[axis] = batch[source]
        for axis, source in zip(kept, window_axes, strict=True):
            position[axis] = binary(e, "add", position[axis], at[source])
        yield _flat_index(e, position, a.shape), inside


def _gather(e: Emitter, eqn: Any, a: Array, indices: Array) -> list[Scalar]:
    params, out = eqn.params, eqn.outvars[0].aval
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    places = list(_indexed(e, a, indices, out.shape, numbers, sizes))
    scalars = _read(e, a, [index for index, _ in places])
    if params["mode"].name != "FILL_OR_DROP":
        return scalars
    filler = np.asarray(params["fill_value"], out.dtype).item()
    return [select(e, inside, s, filler) for s, (_, inside) in zip(scalars, places, strict=True)]


def _scatter(e: Emitter, eqn: Any, a: Array, indices: Array, updates: Array) -> list[Scalar]:
    numbers = eqn.params["dimension_numbers"]
    lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    flat_axes = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in flat_axes else next(lengths) for axis in range(a.ndim)]
    name = eqn.primitive.name.removeprefix("scatter").lstrip("-_")
    merge = elementwise(e, name, {}, machine_type(eqn.outvars[0].aval.dtype)) if name else None
    scalars = a.ravel().tolist()
    places = _indexed(e, a, indices, updates.shape, numbers, sizes)
    for (index, inside), update in zip(places, updates.flat, strict=True):

        def new(old: Scalar, update: Any = update, inside: Scalar = inside) -> Scalar:
            kept = True if eqn.params["mode"].name == "CLIP" else inside
            return select(e, kept, merge(old, update) if merge else update, old)

        _write(e, scalars, index, new)
    return scalars


def _lines(a: Array, axes: Sequence[int]) -> list[list[Scalar]]:
    """The elements along `axes`, for each position on the other axes."""
    others = [axis for axis in range(a.ndim) if axis not in axes]
    shape = [math.prod(a.shape[axis] for axis in group) for group in (others, axes)]
    return a.transpose([*others, *axes]).reshape(shape).tolist()


def _pairwise(merge: Callable[..., Scalar], line: list[Scalar]) -> Scalar:
    """Reduce as a balanced tree, whose branches the processor can work on at once."""
    half = len(line) // 2
    return merge(_pairwise(merge, line[:half]), _pairwise(merge, line[half:])) if half else line[0]


def _reduction(name: str, empty: int | None = None) -> Callable[..., list[Scalar]]:
    def rule(e: Emitter, eqn: Any, a: Array) -> list[Scalar]:
        dtype = eqn.outvars[0].aval.dtype
        merge = elementwise(e, name, {}, machine_type(dtype))
        lines = _lines(a, eqn.params["axes"])
        return [_pairwise(merge, line or [np.asarray(empty, dtype).item()]) for line in lines]

    return rule


def _position_of(beats: str) -> Callable[..., list[Scalar]]:
    def first_best(e: Emitter, line: list[Scalar]) -> Scalar:
        best = line[0]
        position: Scalar = 0
        for index, scalar in enumerate(line[1:], 1):
            better = binary(e, beats, scalar, best)
            if type_of(best) == FLOAT:  # the first NaN wins
                is_nan = binary(e, "ne", scalar, scalar)
                better = binary(
                    e, "and", binary(e, "or", better, is_nan), binary(e, "eq", best, best)
                )
            best, position = select(e, better, scalar, best), select(e, better, index, position)
        return position

    return lambda e, eqn, a: [first_best(e, line) for line in _lines(a, eqn.params["axes"])]


def _cumulative_sum(e: Emitter, eqn: Any, a: Array) -> list[Scalar]:
    axis, order = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
    add = np.frompyfunc(lambda left, right: binary(e, "add", left, right), 2, 1)
    sums = add.accumulate(np.moveaxis(a, axis, 0)[::order])[::order]
    return np.moveaxis(sums, 0, axis).ravel().tolist()


def _dot(e: Emitter, eqn: Any, a: Array, b: Array) -> list[Scalar]:
    contracted, batched = eqn.params["dimension_numbers"]
    dtype = eqn.outvars[0].aval.dtype
    if {machine_type(v.aval.dtype) for v in eqn.invars} != {machine_type(dtype)} - {BOOL}:
        raise Unsupported("a matrix product of Booleans or of mixed types")

    def as_batch_of_rows(array: Array, summed: Any, batch: Any) -> Array:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        shape = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return array.transpose([*batch, *free, *summed]).reshape(shape)

    def inner(row: Array, column: Array) -> Scalar:
        products = [binary(e, "mul", x, y) for x, y in zip(row, column, strict=True)]
        return reduce(lambda x, y: binary(e, "add", x, y), products or [dtype.type(0).item()])

    batches = zip(*map(as_batch_of_rows, (a, b), contracted, batched), strict=True)
    return [inner(row, column) for rows, columns in batches for row in rows for column in columns]


_RULES: dict[str, Callable[..., list[Scalar]]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **dict.fromkeys(
        ["scatter", "scatter-add", "scatter-mul", "scatter-min", "scatter-max"], _scatter
    ),
    "reduce_sum": _reduction("add", 0),
    "reduce_prod": _reduction("mul", 1),
    "reduce_and": _reduction("and", 1),
    "reduce_or": _reduction("or", 0),
    "reduce_min": _reduction("min"),
    "reduce_max": _reduction("max"),
    "argmin": _position_of("lt"),
    "argmax": _position_of("gt"),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
}


def compute(e: Emitter, eqn: Any, operands: Sequence[Array]) -> Array:
    """Emit a primitive with one result: a rule from above, or else an elementwise one."""
    name, out = eqn.primitive.name, eqn.outvars[0].aval
    if name in _RULES:
        return pack(_RULES[name](e, eqn, *operands), out.shape)
    scalar = elementwise(e, name, eqn.params, machine_type(out.dtype))
    columns = [
        (a if a.shape == out.shape else np.broadcast_to(a, out.shape)).flat for a in operands
    ]
    return pack(list(map(scalar, *columns)), out.shape)
