"""Lanes against `vmap` under XLA, and to the bit against the same function as scalar code."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from test_native import OPERATIONS, SPECIAL, index

from ubf_gym.runtime import lanes
from ubf_gym.runtime.host import on_host
from ubf_gym.runtime.lanes import any_lane, highest, side_by_side
from ubf_gym.runtime.native import target
from ubf_gym.runtime.precision import in_float64
from ubf_gym.runtime.program import call, map_rows

TABLE = np.random.default_rng(1).standard_normal((12, 4))


def collatz(a, b):
    def step(carry):
        n, count = carry
        return lax.cond(n % 2, lambda: 3 * n + 1, lambda: n // 2), count + 1

    return lax.while_loop(lambda c: c[0] > 1, step, (jnp.abs(index(a)) + 3, 0))[1] + b


def guarded_loop(a, b):
    """The loop would never end in a lane that does not take the branch."""
    n = index(a)

    def count_down():
        return lax.while_loop(lambda c: c[0] != 0, lambda c: (c[0] - 1, c[1] * b), (n, a))[1]

    return lax.cond(n >= 0, count_down, lambda: b)


def late_carry(a, b):
    """Each carry comes to depend on the lane one iteration after the one before."""
    return lax.fori_loop(0, 4, lambda _, c: (c[1], c[2], c[2] + a), (b, b, b))[0]


def obstacles(a, b):
    def visit(least, row):
        return jnp.minimum(least, jnp.linalg.norm(a - row)), (row @ b, row @ a)

    least, (same, differing) = lax.scan(visit, jnp.inf, TABLE)
    return least + same[:4] + differing[index(a)] + jnp.asarray(TABLE)[index(a)]


FUNCTIONS = OPERATIONS | {f.__name__: f for f in (collatz, guarded_loop, late_carry, obstacles)}
FUNCTIONS |= {
    "logarithm": lambda a, b: jnp.log(a * b) + jnp.sin(1e17 * (a > 1) + a),
    "sorting": lambda a, b: jnp.sort(a) + lax.top_k(a * b, 2)[0][1],
    "uniform branch": lambda a, b: lax.cond(b[0] > 0, lambda: a, lambda: b),
    "inner batch": lambda a, b: jax.vmap(
        lambda x: lax.while_loop(lambda x: (x > 0.1) & (x < 9), lambda x: x / 2, x)
    )(a),
}


def columns(count):
    random = np.random.default_rng(0)
    a, b = random.uniform(-2, 2, (20, count, 4)), random.uniform(-2, 2, (20, 4))
    return np.where(random.random(a.shape) < 0.05, random.choice(SPECIAL, a.shape), a), b


def in_lanes(function, count, backend):
    a, b = columns(count)
    return map_rows(
        lambda a, b: side_by_side(lambda a: function(a, b), a), backend=backend, a=a, b=b
    )


def assert_equal_to_scalar_code(function, count):
    a, b = columns(count)
    each = map_rows(function, backend="native", a=a.reshape(-1, 4), b=b.repeat(count, 0))
    found = in_lanes(function, count, "native")
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x.reshape(y.shape), y), found, each)


def everything(a, b):
    return {name: function(a, b) for name, function in FUNCTIONS.items()}


@pytest.mark.parametrize("count", [1, 3, 8])
def test_each_lane_equals_scalar_code(count):
    assert_equal_to_scalar_code(everything, count)


@pytest.mark.parametrize("cpu", ["x86-64", "haswell"])
def test_lanes_need_no_wide_vectors(cpu, monkeypatch):
    triple, _, features = target.host()
    if "+avx2" not in features:
        pytest.skip("needs an x86 processor with AVX2")
    monkeypatch.setattr(target, "host", lambda: (triple, cpu, ""))
    names = "trigonometry", "logarithm", "rounding", "collatz", "obstacles"
    assert_equal_to_scalar_code(lambda a, b: [FUNCTIONS[name](a, b) for name in names], 8)


def race(a, b):
    """Lanes grow until they pass 5, and give up once another is far ahead."""

    def step(carry):
        x, live, count = carry
        x = lax.cond(any_lane(live & (x > 1)), lambda: 1.5 * x, lambda: x + 0.3)
        x = jnp.where(live, x, carry[0])
        return x, live & (x < 5) & (x > highest(x) - 2), count + 1

    x, _, count = lax.while_loop(lambda c: any_lane(c[1]), step, (a[0], jnp.isfinite(a[0]), 0))
    return x + count + highest(a * b) + highest(index(a)) + highest(b)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (race, 1),
        (race, 5),
        (race, lanes.MOST_LANES),
        (lambda a, b: side_by_side(lambda x: highest(x * b[0]) - x, a) + highest(a), 3),
        (lambda a, b: jax.jacfwd(lambda a: highest(jnp.nan_to_num(a * b, 0, 0, 0, 0)))(a), 3),
    ],
)
def test_reductions_across_lanes_agree_with_xla(function, count):
    np.testing.assert_allclose(*(in_lanes(function, count, b) for b in ("native", "xla")), 1e-12)


def test_a_branch_runs_only_for_the_lanes_that_take_it():
    seen = []

    def noted(x):
        return on_host(lambda x: [seen.append(float(x)) or 2 * x], 0.0, x)

    def function(shared, x):
        return lax.cond(x > 0, lambda: noted(x) + noted(shared), lambda: x)

    def run(rows):
        return call(lambda r: side_by_side(partial(function, r[0]), r[1]), (9.0, rows), "native")

    assert run(np.array([-1.0, -2, -3])).tolist() == [-1, -2, -3]
    assert not seen
    assert run(np.array([1.0, -2, 3])).tolist() == [20, -2, 24]
    assert seen == [1, 3, 9]


@pytest.mark.slow
def test_transforms_see_vmap():
    gains, x = np.array([0.5, 1.0, 2.0]), np.array([0.3, -0.2])

    def lane(x, gain):
        end = lax.fori_loop(0, 3, lambda _, x: jnp.sin(gain * x) + x[::-1], x)
        return end @ x, (end > 0).sum()

    def ours(x):
        return side_by_side(lambda gain: highest(lane(x, gain)[0]) + lane(x, gain)[1], gains)

    def theirs(x):
        values, counts = jax.vmap(partial(lane, x))(gains.copy())
        return values.max() + counts

    transforms = [
        lambda f: f,
        jax.jit,
        jax.jacfwd,
        lambda f: jax.jit(jax.jacrev(jax.jit(f))),
        lambda f: lambda x: jax.vmap(f)(jnp.stack([x, -x])),
        lambda f: jax.jit(jax.grad(lambda x: in_float64(f)(x).sum())),
    ]
    for transform in transforms:
        np.testing.assert_allclose(transform(ours)(x), transform(theirs)(x), 1e-5)
    for transform in transforms[:5]:
        found, expected = (call(transform(f), x, "native") for f in (ours, theirs))
        np.testing.assert_allclose(found, expected, 1e-12)


@pytest.mark.parametrize("rows", [(), 1.0, np.zeros(0), np.zeros(33), (np.zeros(2), np.zeros(3))])
def test_rows_must_fit_the_lanes(rows):
    with pytest.raises(ValueError, match="1 to 32 rows"):
        side_by_side(lambda row: row, rows)
