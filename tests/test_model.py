import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

from ubf_gym import Box, Model, SafetyFilter


def test_integration_is_of_fourth_order():
    matrix, x = np.array([[0, 1.0], [-4, -0.3]]), np.array([1.0, 0.5])
    errors = []
    for dt in 0.1, 0.05:
        model = Model(lambda x, u: matrix @ x, state_dim=2, input_dim=1, dt=dt)
        errors.append(np.linalg.norm(model.step(x, [0]) - expm(dt * matrix) @ x))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.1)  # the error of one step


def test_time_and_parameters_reach_the_dynamics():
    model = Model(lambda x, u, t, params: params * t**2 + u, state_dim=1, input_dim=1, dt=1.0)
    assert model.step([0], [1], t=1.0, params=[3])[0] == pytest.approx(2**3 - 1 + 1)


def test_a_discrete_model_runs_in_float64():
    model = Model(step=lambda x, u: x + 1e-12 * u, state_dim=1, input_dim=1, dt=1)
    assert model.step([1.0], [1.0])[0] == 1 + 1e-12


def test_the_users_own_float32_code_keeps_working():
    drift, gain = np.array([[-1.0]]), np.array([[2.0]])

    def dynamics(x, u):
        return drift @ x + gain @ u

    safety = SafetyFilter(Model(dynamics, state_dim=1, input_dim=1, dt=0.1), Box(-1, 1), 1)
    assert safety([0], [0], [0]).status == "passed"
    assert dynamics(jnp.ones(1), jnp.ones(1)).tolist() == [1.0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": None}, "exactly one of"),
        ({"step": lambda x, u: x}, "exactly one of"),
        ({"dt": 0}, "dt must be"),
        ({"dt": float("nan")}, "dt must be"),
        ({"state_dim": 2.5}, "state_dim must be a whole number"),
        ({"dynamics": lambda x, u: u[:1]}, r"shape \(2,\), but it returns shape \(1,\)"),
        ({"dynamics": lambda x, u: np.array([x[1], u[0]])}, "jax.numpy"),
        ({"dynamics": lambda x, u: x if x[0] > 0 else -x}, "jnp.where"),
        ({"dynamics": lambda x: x}, r"takes \(x, u\)"),
    ],
)
def test_mistakes_are_named(changes, message):
    settings = {"dynamics": lambda x, u: u, "state_dim": 2, "input_dim": 2, "dt": 0.1}
    with pytest.raises((TypeError, ValueError), match=message):
        Model(**settings | changes)
