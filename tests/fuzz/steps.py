"""The steps of random programs: each a primitive or an idiom, with random parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import hijax

from ubf_gym.runtime import lanes
from ubf_gym.runtime.native.varying import AXIS

from .corrections import CORRECTED, integer_pow
from .values import (
    BITS,
    DTYPES,
    FLOATS,
    INTEGERS,
    NUMBERS,
    SIGNED,
    Operand,
    dominant,
    extreme,
    moderate,
    ordinary,
    regular,
    without_nan,
)


class Agreement(NamedTuple):
    """How far floats may differ, in multiples of their dtype's epsilon. Integers never may."""

    relative: float = 0
    absolute: float = 0
    signed_zeros: bool = True


EXACT = Agreement()
EITHER_ZERO = Agreement(signed_zeros=False)
ROUNDED = Agreement(16)
ROUGH_IN_XLA = Agreement(1024)
"""Where XLA's own formula loses digits: its 2³ is 7.999999999999998."""
SUMMED = Agreement(64, 256, signed_zeros=False)


class Step(NamedTuple):
    function: Callable
    operands: list[Operand]
    agreement: Agreement = EXACT
    in_xla: Callable | None = None
    """What XLA runs instead, where its own result is the wrong one. See `corrections`."""


MAKERS: dict[str, Callable] = {}
"""Each takes a `Random` and returns a `Step`."""


def maker(function):
    MAKERS[function.__name__] = function
    return function


def _elementwise(function, arity, dtypes, agreement, values, r):
    shape, dtype = r.shape(), r.pick(dtypes)
    operands = [Operand(() if r.flip(0.15) else shape, dtype, values) for _ in range(arity)]
    return Step(function, operands, agreement, CORRECTED.get(function))


def _reduction(function, dtypes, agreement, values, r):
    shape = r.shape()
    operand = Operand(shape, r.pick(dtypes), values)
    return Step(partial(function, axes=r.axes(len(shape))), [operand], agreement)


def _cumulative(function, dtypes, agreement, values, r):
    shape = r.shape(1)
    along = partial(function, axis=r.between(0, len(shape) - 1), reverse=r.flip())
    return Step(along, [Operand(shape, r.pick(dtypes), values)], agreement)


def _family(make, names, *arguments):
    """Those of the named functions of `lax` that this JAX has."""
    for name in filter(partial(hasattr, lax), names.split()):
        MAKERS[name] = partial(make, getattr(lax, name), *arguments)


_family(_elementwise, "add sub mul div rem", 2, NUMBERS, EXACT, extreme)
_family(_elementwise, "neg sign square", 1, NUMBERS, EXACT, extreme)
_family(_elementwise, "abs", 1, FLOATS + SIGNED, EXACT, extreme)
_family(_elementwise, "floor ceil sqrt is_finite", 1, FLOATS, EXACT, extreme)
_family(_elementwise, "eq ne lt le gt ge", 2, DTYPES, EXACT, extreme)
_family(_elementwise, "min max", 2, DTYPES, EITHER_ZERO, extreme)
_family(_elementwise, "bitwise_and bitwise_or bitwise_xor", 2, BITS, EXACT, extreme)
_family(_elementwise, "bitwise_not", 1, BITS, EXACT, extreme)
_family(_elementwise, "shift_left shift_right_logical", 2, INTEGERS, EXACT, extreme)
_family(_elementwise, "shift_right_arithmetic", 2, INTEGERS, EXACT, extreme)
_family(_elementwise, "stop_gradient optimization_barrier", 1, DTYPES, EXACT, extreme)
_family(_elementwise, "exp expm1 log log2 log1p rsqrt cbrt logistic", 1, FLOATS, ROUNDED, extreme)
_family(_elementwise, "sin cos", 1, FLOATS, Agreement(4, 2), extreme)
_family(_elementwise, "tan asin acos atan erf", 1, FLOATS, ROUNDED, extreme)
_family(_elementwise, "tanh asinh acosh", 1, FLOATS, ROUNDED, extreme)
_family(_elementwise, "sinh cosh atanh exp2 erfc", 1, FLOATS, ROUGH_IN_XLA, extreme)
_family(_elementwise, "one_minus_square", 1, NUMBERS, ROUNDED, extreme)
_family(_elementwise, "pow atan2", 2, FLOATS, ROUNDED, extreme)
_family(_reduction, "reduce_sum reduce_prod", NUMBERS, SUMMED, moderate)
_family(_reduction, "reduce_and reduce_or reduce_xor", BITS, EXACT, extreme)
_family(_cumulative, "cumsum cumprod", NUMBERS, SUMMED, moderate)
_family(_cumulative, "cummin cummax", NUMBERS, EITHER_ZERO, extreme)
_family(_cumulative, "cumlogsumexp", FLOATS, SUMMED, moderate)


def _anything(r, least_rank=0, empty=True):
    return Operand(r.shape(least_rank, empty), r.pick(DTYPES))


def _axis(r, operand):
    return r.between(0, len(operand.shape) - 1)


@maker
def rounding(r):
    function = partial(lax.round, rounding_method=r.pick(list(lax.RoundingMethod)))
    return Step(function, [Operand(r.shape(), r.pick(FLOATS))])


@maker
def integer_power(r):
    dtype = r.pick(NUMBERS)
    y = r.between(-5 if dtype in FLOATS else 0, 9)
    operands = [Operand(r.shape(), dtype)]
    return Step(partial(lax.integer_pow, y=y), operands, ROUNDED, partial(integer_pow, y=y))


@maker
def power_of_integers(r):
    shape = r.shape()
    return Step(lax.pow, [Operand(shape, r.pick(FLOATS)), Operand(shape, r.pick(SIGNED))], ROUNDED)


@maker
def polynomial(r):
    dtype = r.pick(FLOATS)
    shapes = (r.between(2, 5),), r.shape()
    return Step(jnp.polyval, [Operand(shape, dtype, ordinary) for shape in shapes], SUMMED)


@maker
def clamp(r):
    a = Operand(r.shape(), r.pick(NUMBERS))
    return Step(lax.clamp, [a._replace(shape=r.pick([(), a.shape])), a, a], EITHER_ZERO)


@maker
def select(r):
    a, kind = _anything(r), r.pick(["bool", *INTEGERS])
    cases = r.between(1, 2 if kind == "bool" else 4)
    return Step(lax.select_n, [Operand(r.pick([(), a.shape]), kind), *[a] * cases])


@maker
def convert(r):
    return Step(lambda a: [a.astype(dtype) for dtype in sorted(set(DTYPES))], [_anything(r)])


@maker
def bit_cast(r):
    pairs = ("float64", "int64"), ("int64", "float64"), ("float32", "int32"), ("int8", "uint8")
    source, target = r.pick([*pairs, ("float32", "uint32"), ("uint32", "int32")])
    function = partial(lax.bitcast_convert_type, new_dtype=target)
    return Step(function, [Operand(r.shape(), source, without_nan)])


@maker
def create(r):
    shape, dtype = r.shape(1), r.pick(NUMBERS)
    axis = r.between(0, len(shape) - 1)
    return Step(lambda: (lax.broadcasted_iota(dtype, shape, axis), lax.empty(shape, dtype)), [])


@maker
def copy(r):
    return Step(lambda a: jax.device_put(jnp.array(a, copy=True)), [_anything(r)])


@maker
def broadcast(r):
    shape = r.shape(1)
    axes = sorted(r.axes(len(shape)))
    operand = Operand(tuple(r.pick([1, shape[axis]]) for axis in axes), r.pick(DTYPES))
    return Step(partial(lax.broadcast_in_dim, shape=shape, broadcast_dimensions=axes), [operand])


@maker
def rearrange(r):
    a = _anything(r)
    rank = len(a.shape)
    order, axes = r.permutation(rank).tolist(), r.axes(rank)
    repeats = [r.between(0, 2) for _ in a.shape]

    def function(a):
        reshaped = lax.reshape(a, a.shape[::-1], order), a.reshape(-1), jnp.squeeze(a[None])
        return reshaped, lax.transpose(a, order), lax.rev(a, axes), jnp.tile(a, repeats)

    return Step(function, [a])


@maker
def cut(r):
    a = _anything(r)
    starts = [r.between(0, size // 2) for size in a.shape]
    limits = [r.between(start, size) for start, size in zip(starts, a.shape, strict=True)]
    strides = r.pick([None, [r.between(1, 3) for _ in a.shape]])
    return Step(
        partial(lax.slice, start_indices=starts, limit_indices=limits, strides=strides), [a]
    )


@maker
def pad(r):
    a = _anything(r)
    widths = [(r.between(-(n > 0), 1), r.between(-(n > 1), 1), r.between(0, 1)) for n in a.shape]
    return Step(partial(lax.pad, padding_config=widths), [a, a._replace(shape=())])


@maker
def join_and_split(r):
    a = _anything(r, 1)
    axis = _axis(r, a)
    first = r.between(0, a.shape[axis])

    def function(a, b):
        parts = lax.split(a, [first, a.shape[axis] - first], axis), jnp.unstack(b, axis=axis)
        return parts, lax.concatenate([a, b], axis), jnp.stack([a, b], axis)

    return Step(function, [a, a])


@maker
def moving_window(r):
    a = _anything(r, 1)
    sizes = tuple(r.between(0 if r.flip(0.1) else min(n, 1), n) for n in a.shape)
    wraps = {"allow_negative_indices": r.flip()}

    def function(a, update, *starts):
        read = lax.dynamic_slice(a, starts, sizes, **wraps)
        return read, lax.dynamic_update_slice(a, update, starts, **wraps)

    starts = [Operand((), r.pick(INTEGERS))] * len(sizes)
    return Step(function, [a, a._replace(shape=sizes), *starts])


def _indexing(r, dtypes):
    """An array, indices into it, the windows' sizes, their layout, and the shape of them all."""
    a = Operand(r.shape(1, empty=False), r.pick(dtypes))
    rank = len(a.shape)
    indexed = tuple(r.permutation(rank)[: r.between(1, rank)].tolist())
    sizes = tuple(r.between(1, n) for n in a.shape)
    collapsed = tuple(axis for axis in range(rank) if sizes[axis] == 1 and r.flip())
    window = [size for axis, size in enumerate(sizes) if axis not in collapsed]
    batch = r.pick([(), (1,), (2,), (3,), (2, 2), (0,)])
    total = len(window) + len(batch)
    window_axes = tuple(sorted(r.permutation(total)[: len(window)].tolist()))
    lengths = iter(batch), iter(window)
    shape = tuple(next(lengths[axis in window_axes]) for axis in range(total))
    indices = Operand((*batch, len(indexed)), r.pick(INTEGERS))
    return a, indices, sizes, (window_axes, collapsed, indexed), shape


_MODES = ["clip", "fill", "promise_in_bounds"]


@maker
def gather(r):
    a, indices, sizes, layout, _ = _indexing(r, DTYPES)
    options = {"slice_sizes": sizes, "mode": r.pick(_MODES), "fill_value": r.pick([None, 1])}
    numbers = lax.GatherDimensionNumbers(*layout)
    return Step(partial(lax.gather, dimension_numbers=numbers, **options), [a, indices])


def _scatter(function, dtypes, agreement, values, r):
    a, indices, _, layout, shape = _indexing(r, dtypes)
    numbers, a = lax.ScatterDimensionNumbers(*layout), a._replace(values=values)
    scatter = partial(function, dimension_numbers=numbers, mode=r.pick(_MODES))
    return Step(scatter, [a, indices, a._replace(shape=shape)], agreement)


_family(_scatter, "scatter", DTYPES, EXACT, extreme)
_family(_scatter, "scatter_min scatter_max", DTYPES, EITHER_ZERO, extreme)
_family(_scatter, "scatter_add scatter_sub scatter_mul", NUMBERS, SUMMED, moderate)


@maker
def scatter_apply(r):
    function, mode = r.pick([lax.neg, lax.square, lax.sign]), r.pick(_MODES)
    operands = [Operand(r.shape(1, False), r.pick(NUMBERS)), Operand((2,), "int32")]
    return Step(lambda a, i: a.at[i].apply(function, mode=mode), operands)


@maker
def large_table(r):
    shape = r.pick([(2500,), (60, 50)])
    table = ordinary(r, shape, r.pick(["float32", "float64", "int16"]))
    change = r.pick([jnp.negative, jnp.abs, jnp.square, jnp.sin, jnp.cos, jnp.exp, jnp.tanh])
    scale = r.pick([jnp.add, jnp.subtract, jnp.multiply, jnp.divide])
    last = r.pick([jnp.sqrt, jnp.log, jnp.positive])

    def function(*at):
        changed = last(scale(change(jnp.asarray(table).astype(float)), 3.0))
        return jnp.asarray(table)[at], jnp.asarray(table > 0)[at], changed[at]

    return Step(function, [Operand(r.pick([(), (2,)]), "int32")] * len(shape), SUMMED)


@maker
def extremes(r):
    a = _anything(r, 1, empty=False)
    axis, axes, dtype = _axis(r, a), r.axes(len(a.shape)), r.pick(INTEGERS)

    def function(a):
        positions = lax.argmin(a, axis, dtype), lax.argmax(a, axis, dtype)
        return positions, lax.reduce_min(a, axes), lax.reduce_max(a, axes)

    return Step(function, [a], EITHER_ZERO)


@maker
def sort(r):
    shape = r.pick([r.shape(1), (r.between(2, 11),)])
    operands = [Operand(shape, r.pick(DTYPES)) for _ in range(r.between(1, 3))]
    options = {"dimension": _axis(r, operands[0]), "num_keys": r.between(1, len(operands))}
    return Step(lambda *arrays: lax.sort(arrays, **options), operands)


@maker
def top_k(r):
    a = Operand(r.shape(1, empty=False), r.pick(NUMBERS), without_nan)
    axis = _axis(r, a)
    return Step(partial(lax.top_k, k=r.between(0, a.shape[axis]), axis=axis), [a])


@maker
def search(r):
    dtype, method = r.pick(NUMBERS), r.pick(["scan", "scan_unrolled", "compare_all", "sort"])
    side = r.pick(["left", "right"])

    def function(a, query):
        a = jnp.sort(a)
        return jnp.searchsorted(a, query), jnp.searchsorted(a, query, side, method=method)

    return Step(function, [Operand((r.between(1, 5),), dtype), Operand(r.pick([(), (2,)]), dtype)])


@maker
def interpolate(r):
    size = r.pick([2, 7, 3000])
    grid, heights = np.linspace(-2, 2, size), np.sin(np.linspace(0, 3, size))
    return Step(lambda x: jnp.interp(x, grid, heights), [Operand(r.shape(), "float64")], SUMMED)


@maker
def product(r):
    batch, left, right, summed = (r.pick([(), (), (1,), (2,), (2,), (3,), (0,)]) for _ in range(4))
    dtypes = r.pick([[r.pick(DTYPES)] * 2, [r.pick(DTYPES), r.pick(DTYPES)]])
    values = moderate if dtypes[0] == dtypes[1] else ordinary
    axes = [tuple(range(len(batch) + len(skip), len(batch + skip + summed))) for skip in (left, ())]
    numbers = tuple(axes), (tuple(range(len(batch))),) * 2
    options = {"preferred_element_type": jnp.result_type(*dtypes)}
    options["precision"] = r.pick([None, "highest"])
    shapes = batch + left + summed, batch + summed + right
    operands = [Operand(*pair, values) for pair in zip(shapes, dtypes, strict=True)]
    return Step(partial(lax.dot_general, dimension_numbers=numbers, **options), operands, SUMMED)


@maker
def large_product(r):
    matrix = (30 * ordinary(r, (40, 60), "float64")).astype(r.pick(["float32", "float64", "int8"]))
    dtype = r.pick(["float64", "int32"]) if matrix.dtype.kind == "i" else "float64"
    operand = Operand((*r.pick([(), (2,)]), 40), dtype, ordinary)
    return Step(lambda a: (a @ matrix)[..., ::20] / 256, [operand], SUMMED)


def _matrices(r, values):
    size = r.pick([0, 1, 2, 2, 3, 3, 4])
    return Operand((*r.pick([(), (), (), (2,)]), size, size), r.pick(FLOATS), values)


@maker
def lu(r):
    a = _matrices(r, regular)
    a = a._replace(shape=(*a.shape[:-1], r.between(1, 4)))

    def function(a):
        factors, pivots, order = lax.linalg.lu(a)
        return factors, pivots, order, lax.linalg.lu_pivots_to_permutation(pivots, a.shape[-2])

    return Step(function, [a], SUMMED)


@maker
def cholesky(r):
    function = partial(lax.linalg.cholesky, symmetrize_input=r.flip())
    return Step(function, [_matrices(r, dominant)], SUMMED)


@maker
def triangular_solve(r):
    a = _matrices(r, dominant)
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    options = {name: r.flip() for name in names}
    sides = (a.shape[-1], r.between(1, 3))[:: 1 if options["left_side"] else -1]
    b = Operand((*a.shape[:-2], *sides), a.dtype, ordinary)
    return Step(partial(lax.linalg.triangular_solve, **options), [a, b], SUMMED)


@maker
def linear_algebra(r):
    """With its derivative, which the filter takes of every model."""
    size = r.between(1, 3)
    functions = [jnp.linalg.inv, jnp.linalg.slogdet, lambda a: jnp.linalg.det(a / 5)]
    function = r.pick([*functions, lambda a: jnp.linalg.cholesky(a @ a.T)])
    operands = [Operand((size, size), "float64", values) for values in (regular, ordinary)]
    return Step(lambda a, b: jax.jvp(function, (a,), (b,)), operands, SUMMED)


@maker
def solve(r):
    a = _matrices(r, regular)
    b = Operand((*a.shape[:-1], r.between(1, 2)), a.dtype, ordinary)
    return Step(jnp.linalg.solve, [a, b], SUMMED)


@maker
def gradient(r):
    operand = Operand(r.shape(), r.pick(FLOATS), ordinary)
    return Step(jax.grad(lambda a: (jnp.sin(a) * jax.nn.relu(a) * a).sum()), [operand], SUMMED)


@maker
def branch(r):
    a = Operand(r.shape(), r.pick(NUMBERS))
    branches = [lambda a, b: a, lambda a, b: a - b, lambda a, b: b * b][: r.between(2, 3)]
    return Step(lambda i, a, b: lax.switch(i, branches, a, b), [Operand((), "int32"), a, a])


@maker
def by_platform(r):
    function = partial(lax.platform_dependent, tpu=lax.sign, cpu=lax.neg, default=lax.square)
    return Step(function, [Operand(r.shape(), r.pick(NUMBERS))])


@maker
def loop(r):
    a = Operand(r.shape(), r.pick(NUMBERS))

    def function(times, a, b, c):
        return lax.fori_loop(0, times % 4, lambda _, pair: (pair[1], pair[0] - c), (a, b))

    return Step(function, [Operand((), "int64"), a, a, a])


@maker
def scan(r):
    a, options = (
        Operand(r.shape(), r.pick(NUMBERS)),
        {"reverse": r.flip(), "unroll": r.between(1, 2)},
    )

    def function(a, b, rows):
        return lax.scan(lambda carry, row: (row - carry, (carry, row < b)), a, rows, **options)

    return Step(function, [a, a, a._replace(shape=(r.between(0, 3), *a.shape))])


def _with_custom_vjp(function):
    custom = jax.custom_vjp(function)
    custom.defvjp(lambda a: (function(a), None), lambda _, cotangent: (cotangent,))
    return custom


@maker
def call(r):
    def function(a):
        called = jax.checkpoint(lax.neg)(_with_custom_vjp(lax.square)(a))
        return jax.jit(lax.sign)(a), called

    return Step(function, [Operand(r.shape(), r.pick(FLOATS))])


@maker
def closed_call(r):
    """JAX leaves one behind when it differentiates a loop."""
    a = Operand(r.shape(), r.pick(FLOATS), ordinary)

    def total(a, b):
        return lax.scan(lambda c, _: (jnp.sin(c) * jnp.cos(b), None), a, length=2)[0].sum()

    return Step(jax.grad(jax.checkpoint(total)), [a, a], SUMMED)


class _Difference(getattr(hijax, "HiPrim", None) or hijax.VJPHiPrimitive):
    def __init__(self, aval):
        self.in_avals, self.out_aval, self.params = (aval, aval), aval, {}
        super().__init__()

    def expand(self, a, b):
        return a - b

    def batch(self, axis_data, arguments, axes):
        return self.expand(*arguments), 0


@maker
def high_level_primitive(r):
    a = Operand(r.shape(), r.pick(NUMBERS))
    return Step(lambda a, b: _Difference(jax.typeof(a))(a, b), [a, a])


@maker
def dense_layer(r):
    """Either operand may have the units, along either axis."""
    dtype, sizes = r.pick(FLOATS), [1, 2, 5, 9, 16, 17, 31, 40]
    length = {"b": r.pick([1, 1, 2]), "r": r.pick([1, 1, 3, 7]), "k": r.pick(sizes)}
    length["u"] = r.pick([n for n in [*sizes, 64, 75] if 64 <= n * length["k"] <= 1300])
    specs = ["".join(r.permutation(list(axes))) for axes in r.permutation(["brk", "bku"])]
    operands = [Operand(tuple(map(length.get, spec)), dtype, moderate) for spec in specs]
    product = partial(jnp.einsum, f"{specs[0]},{specs[1]}->{''.join(r.permutation(list('bru')))}")
    return Step(product, operands, Agreement(64, 1024, signed_zeros=False))


@maker
def wide_elementwise(r):
    """A choice between equals, by the result of a layer, puts the first operand in a buffer."""
    makers = [make for make in MAKERS.values() if getattr(make, "func", None) is _elementwise]
    step, count = r.pick(makers)(r), r.pick([16, 19, 64, 70])
    shape = tuple(r.permutation([count, r.pick([1, 2, 3])]).tolist())
    operands = [o._replace(shape=r.pick([shape, shape, ()])) for o in step.operands]

    def widened(function, noise, first, *others):
        buffered = jnp.broadcast_to(np.ones((count, 4)) @ (0 * noise) == 0, (min(shape), count))
        chosen = buffered if shape[1] == count else buffered.T
        return function(lax.select(chosen, *2 * [jnp.broadcast_to(first, shape)]), *others)

    in_xla = step.in_xla and partial(widened, step.in_xla)
    operands = [Operand((4,), "float64", ordinary), *operands]
    return Step(partial(widened, step.function), operands, step.agreement, in_xla)


@maker
def across_lanes(r):
    a = Operand((r.between(1, 9), *r.shape()), r.pick(NUMBERS), moderate)

    def lane(a):
        return lanes.highest(a), lanes.any_lane(a > 1), lax.psum(a, AXIS)

    return Step(partial(lanes.side_by_side, lane), [a], SUMMED)


def nested(r, step):
    """The same step under `vmap`, in a loop, in a branch, or in lanes."""
    operands = step.operands
    if not operands or sum(math.prod(operand.shape) for operand in operands) > 24:
        return step
    stacked = [operand._replace(shape=(2, *operand.shape)) for operand in operands]

    def in_loop(function, *arrays):
        return lax.map(lambda row: function(*row), arrays)

    def in_branch(function, which, *arrays):
        first, second = ([a[i] for a in arrays] for i in range(2))
        return lax.cond(which, lambda: function(*first), lambda: function(*second))

    def in_lanes(function, *arrays):
        shared = [a[0] for a in arrays]
        rows = {i: a for i, a in enumerate(arrays) if i not in uniform}
        return lanes.side_by_side(
            lambda row: function(*(row.get(i, a) for i, a in enumerate(shared))), rows
        )

    uniform, count = r.axes(len(operands))[1:], r.pick([2, 3, 4, 8])
    nest, operands = r.pick(
        [
            (lambda function, *arrays: jax.vmap(function)(*arrays), stacked),
            (in_loop, stacked),
            *2 * [(in_lanes, [o._replace(shape=(count, *o.shape)) for o in operands])],
            (in_branch, [Operand((), "bool"), *stacked]),
        ]
    )
    in_xla = step.in_xla and partial(nest, step.in_xla)
    return Step(partial(nest, step.function), operands, step.agreement, in_xla)
