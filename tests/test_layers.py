"""Dense layers as loops, against XLA, and in lanes against scalar code."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ubf_gym.benchmarks.speed import learned
from ubf_gym.runtime import native
from ubf_gym.runtime.lanes import side_by_side
from ubf_gym.runtime.program import map_rows

ACTIVATIONS = jnp.tanh, jax.nn.relu, jax.nn.softplus, jax.nn.sigmoid, jax.nn.gelu, jax.nn.elu
POINTS = np.random.default_rng(1).uniform(-2, 2, (6, 4))


def weights(*widths, dtype=np.float64):
    random = np.random.default_rng(0)
    shapes = pairwise([4, *widths, 4])
    return [(random.normal(0, m**-0.5, (n, m + 1))).astype(dtype) for m, n in shapes]


def network(layers, x, activations=ACTIVATIONS, transposed=False):
    for number, layer in enumerate(layers):
        x = activations[(number - 1) % len(activations)](x) if number else x
        x = (x @ layer[:, 1:].T if transposed else layer[:, 1:] @ x) + layer[:, 0]
    return x


def normalised(x):
    return (x - x.mean()) / jnp.sqrt(x.var() + 1e-5)


CASES = {
    "every activation, odd widths": (weights(16, 17, 33, 20, 64, 23), {}),
    "256 units": (weights(256, 256), {"transposed": True}),
    "float32 weights": (weights(64, 128, dtype=np.float32), {}),
    "normalised": (weights(40, 40), {"activations": [normalised, lambda x: jnp.sin(x[::-1])]}),
}


def on(backend, function, layers, given):
    """`function(layers, x)` on each point, with the layers as constants or `given` in the row."""
    if not given:
        return map_rows(lambda x: function(layers, x), backend=backend, x=POINTS)
    stacked = [np.broadcast_to(layer, (len(POINTS), *layer.shape)) for layer in layers]
    return map_rows(function, backend=backend, x=POINTS, layers=stacked)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_networks_and_their_slopes_agree_with_xla(case, given):
    layers, options = CASES[case]

    def function(layers, x):
        f = jax.jit(lambda x: network(layers, x, **options))
        return f(f(x)), jax.jacfwd(f)(x), jax.grad(lambda x: f(x)[0])(x)

    for found, expected in zip(
        *(on(b, function, layers, given) for b in ("native", "xla")), strict=True
    ):
        np.testing.assert_allclose(found, expected, 1e-11, 1e-13)


def test_a_network_in_float32_stays_in_float32():
    layers = weights(64, 64, dtype=np.float32)

    def function(layers, x):
        return network(layers, x.astype(np.float32)).astype(float)

    found = on("native", function, layers, False)
    np.testing.assert_allclose(found, on("xla", function, layers, False), atol=2e-6)
    np.testing.assert_array_equal(found, found.astype(np.float32))


@pytest.mark.parametrize("given", [False, True])
def test_lanes_round_as_scalar_code_does(given):
    gains = np.array([1.0, -0.5, 2.0])

    def function(layers, x):
        f = jax.jit(lambda x: network(layers, x))

        def lane(gain):
            return lax.cond(
                gain * x[0] > 0, lambda: f(gain * x), lambda: jax.jacfwd(f)(x * gain)[1]
            )

        return side_by_side(lane, gains), lax.map(lane, gains)

    np.testing.assert_array_equal(*on("native", function, weights(35, 20), given))


def test_code_grows_with_neither_the_width_nor_the_uses():
    def lines(width, uses):
        layers = weights(width, width)

        def function(x):
            for _ in range(uses):
                x = jax.jit(lambda x: network(layers, x))(x)
            return x

        with jax.enable_x64(True):
            return native.lower(jax.make_jaxpr(function)(POINTS[0]), [0], [0])[0].count("\n")

    assert lines(256, 10) < 1.3 * lines(64, 1)


def test_a_filter_on_a_learned_model_is_native_and_safe():
    calls, corrected = learned._drive(learned._filter(learned.Case(64), "native"))
    positions = np.array([x[:2] for x, _, _ in calls])
    assert corrected > 0.2
    assert positions.min() >= -1
    assert positions.max() <= 5
    assert np.linalg.norm(positions - 2, axis=1).min() >= 0.6
