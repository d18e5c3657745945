import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import point_mass_filter

from ubf_gym import Status

# Rows of (x, u, rate): passed, near the obstacle, near a wall, and at the input's bound.
CALLS = np.array(
    [
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 3.0, 4.0],
        [1.0, 1.8, 1.3, 0.1, 0.5, 0.2, 45.0, 5.0],
        [4.55, 0.3, 1.3, 0.2, 0.0, 0.1, 40.0, -7.0],
        [0.0, 0.2, -0.5, -0.3, 7.5, 4.0, 40.0, 10.0],
    ]
)


@pytest.fixture(scope="module")
def apply():
    safety = point_mass_filter()
    return lambda call: safety(call[:4], call[4:6], call[6:])


def finite_differences(apply, call):
    steps = 1e-6 * np.eye(len(call))
    return np.array([apply(call + h).rate - apply(call - h).rate for h in steps]).T / 2e-6


def test_jit_and_vmap_agree_with_plain_calls(apply):
    plain = [apply(call) for call in CALLS]
    assert [result.status for result in plain] == ["passed"] + ["corrected"] * 3
    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(apply))(CALLS)
    np.testing.assert_allclose(batch.rate, [result.rate for result in plain], atol=1e-7)
    assert batch.status.tolist() == [Status.PASSED.code] + [Status.CORRECTED.code] * 3


@pytest.mark.slow
def test_gradients_agree_with_finite_differences(apply):
    with jax.enable_x64(True):
        jacobians = jax.jit(jax.vmap(jax.jacrev(lambda call: apply(call).rate)))(CALLS)
    for call, jacobian in zip(CALLS, np.array(jacobians), strict=True):
        np.testing.assert_allclose(jacobian, finite_differences(apply, call), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_float32_training_loop_gets_float32(apply):
    gradient = jax.vmap(jax.grad(lambda call: apply(call).rate[0]))(jnp.array(CALLS[:2].tolist()))
    assert gradient.dtype == jnp.float32
    np.testing.assert_allclose(
        gradient[1], finite_differences(apply, CALLS[1])[0], rtol=1e-2, atol=1e-3
    )
