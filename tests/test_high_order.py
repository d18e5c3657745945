import jax.numpy as jnp
import numpy as np
import pytest
from systems import DT, POINT_MASS, drive

from ubf_gym import Box, Constraint, InputNorm, Model, SafetyFilter, Stability, nominal_chain

REST = np.zeros(2)
WALL = Constraint(lambda x, u: 1 - x[0], name="wall")


def push(x, u):
    return 10 * (np.array([3.0, 0.0]) - u)


def test_the_chain_is_the_textbook_one():
    safety = SafetyFilter(POINT_MASS, WALL, 50, alpha=[2.0, 3.0], mode="continuous")
    x, u = np.array([0.2, 0, 0.5, 0]), np.array([0.3, 0])
    result = safety(x, u, REST)
    after = POINT_MASS.step(x, u + DT * result.rate)
    assert result.barrier == pytest.approx(
        -(u + DT * result.rate)[0] - 5 * after[2] + 6 * (1 - after[0])
    )


def test_the_continuous_mode_is_the_papers_qp():
    """For h = 1 − ‖u‖²/4 and α(h) = γh/dt, by hand; and it ignores the rate limit."""
    safety = SafetyFilter(POINT_MASS, InputNorm(2), 1, gamma=0.1, mode="continuous")
    u, rate = np.array([1.0, 1.2]), np.array([30.0, 0])
    p = -u / 2
    q = p @ rate + 0.1 / DT * (1 - u @ u / 4)
    np.testing.assert_allclose(safety(np.zeros(4), u, rate).rate, rate - q * p / (p @ p))


@pytest.mark.parametrize("alpha", [2.0, [1.0, 4.0], lambda h: 2 * h + h**3])
def test_a_wall_of_relative_degree_two_holds(alpha):
    states, _, results = drive(
        SafetyFilter(POINT_MASS, WALL, 50, alpha=alpha), np.zeros(4), REST, push, 300
    )
    assert 0.95 < states[:, 0].max() <= 1
    assert "uncertified" not in {result.status for result in results}


def test_a_discrete_model_is_lifted_by_differences():
    model = Model(
        step=lambda x, u: x + 0.1 * jnp.append(x[1:], u), state_dim=3, input_dim=1, dt=0.1
    )
    states, *_ = drive(
        SafetyFilter(model, WALL, 100), np.zeros(3), [0], lambda x, u: 5 * (1 - u), 200
    )
    assert 0.95 < states[:, 0].max() <= 1


@pytest.mark.parametrize("mode", ["checked", "continuous"])
def test_a_union_needs_each_whole_chain(mode):
    """In the gap and rushing right, the top level for x ≥ 1 is positive, yet x is in no set."""
    gap = Constraint(lambda x, u: -1 - x[0]) | Constraint(lambda x, u: x[0] - 1)
    safety = SafetyFilter(POINT_MASS, gap, 50, mode=mode)
    assert safety.certifies([[0, 0, 9, 0], [2, 0, 0, 0]], REST).tolist() == [False, True]


class TestThePapersExample:
    model = Model(
        lambda x, u: jnp.stack([4 - x[1] ** 2, x[0] + u[0]]), state_dim=2, input_dim=1, dt=0.01
    )
    spec = Constraint(lambda x, u: 1 - jnp.exp(-x[0]))

    def test_it_stays_safe(self):
        safety = SafetyFilter(self.model, self.spec, 200)
        states, *_ = drive(safety, [1.0, 1.0], [0.0], lambda x, u: 20 * (2 - u), 400)
        assert 0 <= states[:, 0].min() < 0.2

    def test_the_states_that_the_papers_reshaping_admits_are_refused(self):
        assert self.model.step([0.0, 3.0], [0.0])[0] < 0
        assert not SafetyFilter(self.model, self.spec, 200).certifies([0.0, 3.0], [0.0])


def test_the_nominal_chain_keeps_its_set():
    spec = nominal_chain(Box([-1, -1], [1, 1]), POINT_MASS, push, order=2, alpha=2.0, beta=5.0)
    states, *_ = drive(SafetyFilter(POINT_MASS, spec, 200), np.zeros(4), REST, push, 200)
    assert 0.8 < states[:, 0].max() <= 1


def test_stability_converges_to_its_documented_ball():
    model = Model(lambda x, u: u, state_dim=2, input_dim=2, dt=DT)
    stability = Stability(model, lambda x, u: x @ x, decay=2.0, epsilon=0.02)
    safety = SafetyFilter(model, InputNorm(9), 100, stability=stability)
    states, _, results = drive(safety, [2, 1], REST, lambda x, u: 20 * x - 5 * u, 120)
    assert 0.08 < np.linalg.norm(states[-1]) <= np.sqrt(0.02 / 2)  # the agent pushes outwards
    assert not results[-1].stability_relaxed


DRIFTING = Model(lambda x, u: jnp.stack([u[0], -x[1]]), state_dim=2, input_dim=1, dt=0.1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda: SafetyFilter(DRIFTING, Constraint(lambda x, u: x[1], name="tide"), 1),
            "cannot affect the constraint 'tide'",
        ),
        (
            lambda: SafetyFilter(POINT_MASS, Constraint(lambda x, u: x[2], degree=3), 1),
            "u appears after 1",
        ),
        (lambda: SafetyFilter(POINT_MASS, WALL, 1, alpha=[1.0]), "'wall' needs more"),
        (lambda: SafetyFilter(POINT_MASS, WALL, 1, alpha=lambda h: h + 1), "0 at 0"),
        (lambda: nominal_chain(WALL & InputNorm(1), POINT_MASS, push, order=2), "unsound"),
        (lambda: nominal_chain(WALL, POINT_MASS, push, order=1), "Raise order"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
