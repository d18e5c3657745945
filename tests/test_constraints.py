import operator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from ubf_gym import Ball, Box, Constraint, HalfSpace, InputNorm, chain

SMOOTHINGS = ("log-sum-exp", "mellowmax", "boltzmann", "beta-norm")
U = np.zeros(1)
COORDINATES = [Constraint(lambda x, u, i=i: x[i]) for i in range(8)]

trees = st.recursive(
    st.integers(0, 7),
    lambda inner: st.tuples(st.sampled_from("&|"), st.lists(inner, min_size=2, max_size=3)),
    max_leaves=9,
)
values = st.lists(
    st.one_of(st.floats(-1e6, 1e6), st.floats(-0.05, 0.05)).map(lambda v: round(v, 12)),
    min_size=8,
    max_size=8,
)


def build(tree):
    if isinstance(tree, int):
        return COORDINATES[tree]
    return reduce(operator.and_ if tree[0] == "&" else operator.or_, map(build, tree[1]))


def holds(tree, x):
    if isinstance(tree, int):
        return x[tree] >= 0
    return (all if tree[0] == "&" else any)(holds(part, x) for part in tree[1])


@pytest.mark.slow
@settings(max_examples=70)
@given(trees, values, st.floats(0, 4), st.sampled_from(SMOOTHINGS))
def test_barrier_is_a_finite_inner_approximation(tree, x, exponent, smoothing):
    spec, x = build(tree), np.array(x)
    with jax.enable_x64(True):
        value, gradient = jax.value_and_grad(
            lambda x: spec.barrier(x, U, beta=10**exponent, smoothing=smoothing)
        )(x)
    assert spec.contains(x, U) == holds(tree, x)
    assert float(value) < 0 or holds(tree, x)
    assert np.isfinite([value, *np.array(gradient)]).all()


def test_the_two_lemmas():
    x, (a, b, c, *_) = np.array([0.3, -0.1, 0.2]), COORDINATES
    assert (a & b & c).barrier(x, U, beta=5) == pytest.approx(-logsumexp(-5 * x) / 5)
    assert (a | b | c).barrier(x, U, beta=5) == pytest.approx((logsumexp(5 * x) - np.log(3)) / 5)


@pytest.mark.parametrize("smoothing", SMOOTHINGS)
def test_a_union_of_two_violated_sets_is_not_safe(smoothing):
    union = COORDINATES[0] | COORDINATES[1]
    assert union.barrier([-1e-3, -1e-3], U, beta=1, smoothing=smoothing) < 0


def eight_sets():
    s1, s2, s3, s4, s5, s6 = COORDINATES[:6]
    u1, u2 = Constraint(lambda x, u: u[0]), Constraint(lambda x, u: u[1])
    return chain(s1, "|", s2, "&", s3, "&", s4, "&", s5, "|", s6, "&", u1, "|", u2)


def test_the_papers_eight_sets_fold_from_the_left():
    spec, h = eight_sets(), np.random.default_rng(0).uniform(-0.6, 1, (2000, 8))
    s = (h >= 0).T
    expected = ((((s[0] | s[1]) & s[2] & s[3] & s[4]) | s[5]) & s[6]) | s[7]
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jax.vmap(spec.contains)(h[:, :6], h[:, 6:]), expected)


@pytest.mark.parametrize("smoothing", SMOOTHINGS)
def test_the_barriers_set_grows_to_the_exact_one(smoothing):
    spec, h = eight_sets(), np.random.default_rng(1).uniform(-0.6, 1, (2000, 8))
    with jax.enable_x64(True):
        exact, missed = np.array(jax.vmap(spec.contains)(h[:, :6], h[:, 6:])), []
        for beta in 2, 20, 200, 20_000:
            barrier = jax.vmap(lambda x, u, b=beta: spec.barrier(x, u, beta=b, smoothing=smoothing))
            inside = np.array(barrier(h[:, :6], h[:, 6:])) >= 0
            assert not (inside & ~exact).any()
            missed.append((exact & ~inside).mean())
    assert missed == sorted(missed, reverse=True)
    assert missed[0] > 0.05
    assert missed[-1] < 0.002


def test_depth_is_no_limit():
    spec = COORDINATES[0]
    for _ in range(600):
        spec = (spec | COORDINATES[1]) & COORDINATES[2]
    assert spec.contains([1, -1, 1], U)
    assert not spec.contains([-1, -1, 1], U)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (Ball([1, 1], 2), 2 - 5),
        (~Ball([1, 1], 2), 5 - 2),
        (Ball([0], 3, dims=[2]), 2),
        (HalfSpace([3, 4], 2), (2 - 32) / 5),
        (Box([0, 0], [4.5, np.inf]), 0.5),
        (~Box([0, 0], [3, 9]), 1),
        (Box(-1, 2.25, of="input"), 0.25),
        (InputNorm(4), 0.75),
    ],
)
def test_shapes_are_signed_distances(shape, expected):
    assert shape.barrier([4, 5, -1], [2], beta=1e9) == pytest.approx(expected)


@pytest.mark.parametrize("count", [3, 40])
def test_many_balls_equal_their_intersection_and_their_union(count):
    centers, x = np.random.default_rng(0).uniform(0, 3, (count, 2)), np.array([1.0, 1.0])
    distances = np.linalg.norm(centers - x, axis=1) - 0.1
    outside = reduce(operator.and_, (~Ball(center, 0.1) for center in centers))
    assert outside.barrier(x, U, beta=4) == pytest.approx(-logsumexp(-4 * distances) / 4)
    assert (~Ball(centers, 0.1)).barrier(x, U, beta=4) == pytest.approx(
        outside.barrier(x, U, beta=4)
    )
    union = (logsumexp(-4 * distances) - np.log(count)) / 4
    assert Ball(centers, 0.1).barrier(x, U, beta=4) == pytest.approx(union)


def test_the_gradient_at_a_balls_centre_is_finite():
    assert np.isfinite(jax.grad(lambda x: Ball([0, 0], 1).barrier(x, U))(jnp.zeros(2))).all()


def test_nan_is_never_safe_even_in_a_union():
    spec = Constraint(lambda x, u: jnp.sqrt(x[0])) | COORDINATES[1]
    assert not spec.contains([-1.0, 1.0], U)
    assert not spec.barrier([-1.0, 1.0], U) >= 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Constraint(3), "must be a function"),
        (lambda: COORDINATES[0] & (lambda x, u: x[0]), "wrap it in Constraint"),
        (lambda: COORDINATES[0] and COORDINATES[1], "not with `and`"),
        (lambda: COORDINATES[0].barrier([1], U, beta=0), "beta must be"),
        (lambda: COORDINATES[0].barrier([1], U, smoothing="max"), "Valid names: log-sum-exp"),
        (lambda: COORDINATES[5].contains([1.0], U), "state_dim"),
        (lambda: Constraint(lambda x, u: x, name="all").contains([1, 2], U), "'all'.*scalar"),
        (lambda: Constraint(lambda x, u: x[0] > 0).contains([1], U), "not Booleans"),
        (lambda: Constraint(lambda x, u: np.sin(x[0])).contains([1], U), "jax.numpy"),
        (lambda: Ball([0, 0], -1), "radius must be above 0"),
        (lambda: Ball([0, 0, 0], 1).contains([1, 2], U), "needs component 2"),
        (lambda: Box([1], [0]), "low must lie below high"),
        (lambda: HalfSpace([0, 0], 1), "must not be zero"),
        (lambda: chain(COORDINATES[0], "+", COORDINATES[1]), "Unknown operator"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
