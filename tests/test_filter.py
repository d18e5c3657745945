import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pytest
from systems import ARENA, BRAKE, DT, POINT_MASS, drive, point_mass_filter

from ubf_gym import (
    BackendWarning,
    Backup,
    Ball,
    Box,
    Constraint,
    Model,
    SafetyFilter,
    SafetyWarning,
    Status,
    lqr_backup,
)
from ubf_gym.runtime.native import kernel

REST = np.zeros(2)


@pytest.fixture(scope="module")
def safety():
    return point_mass_filter()


def ram(x, u):
    return np.clip(20 * (6 * ([2.0, 2.02] - x[:2]) - u), -50, 50)


def test_a_safe_rate_passes_bit_for_bit(safety):
    rate = np.array([0.1, -1 / 3])
    result = safety(np.zeros(4), REST, rate)
    assert result.status is Status.PASSED
    assert result.rate.tobytes() == rate.tobytes()
    assert result.rate is not rate


def test_a_rate_beyond_the_limit_is_clipped(safety):
    result = safety(np.zeros(4), REST, [80, 1])
    assert (result.status, result.rate.tolist()) == ("corrected", [50, 1])


def test_ramming_is_stopped_and_the_barrier_decays_as_allowed(safety):
    states, inputs, results = drive(safety, np.zeros(4), REST, ram, 200)
    clearance = np.linalg.norm(states[:, :2] - 2, axis=1) - 0.6
    assert 0.05 <= clearance.min() < 0.08
    assert np.linalg.norm(inputs, axis=1).max() <= 10
    assert "uncertified" not in {result.status for result in results}
    for before, after in pairwise(results):
        assert after.status == "backup" or after.barrier >= 0.7 * before.barrier - 1e-9


def test_a_result_does_not_depend_on_earlier_calls(safety):
    x, u, rate = np.array([1.2, 1.2, 1.2, 1.2]), REST, np.array([50.0, 50])
    first = safety(x, u, rate)
    assert first.status == "corrected"
    u = u + DT * first.rate
    x = safety.model.step(x, u)
    remembered = safety(x, u, rate, DT)
    afresh = safety(x, u, rate, DT)
    np.testing.assert_allclose(remembered.rate, afresh.rate, atol=1e-9)


def test_threads_do_not_share_memory(safety):
    calls = [(np.array([1.2, 1.2, 1.2, i / 300]), REST, np.full(2, 50.0)) for i in range(300)]
    with ThreadPoolExecutor(4) as pool:
        rates = list(pool.map(lambda call: safety(*call).rate, calls))
    np.testing.assert_array_equal(rates, [safety(*call).rate for call in calls])


def test_a_hopeless_state_gets_the_backup_and_one_warning(recwarn):
    safety, x = point_mass_filter(), np.array([1.0, 2, 6, 0])
    results = [safety(x, REST, [50, 0]) for _ in range(3)]
    assert [result.status for result in results] == ["uncertified"] * 3
    np.testing.assert_array_equal(results[0].rate, [-50, 0])
    assert [warning.category for warning in recwarn] == [SafetyWarning]
    assert safety.certifies([x, np.zeros(4)], REST).tolist() == [False, True]


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("backup", [None, Backup(lambda x, u: -u, 5, lambda x, u: 1 - u @ u)])
def test_nan_from_the_model_is_never_safe(backend, backup):
    # The constraint does not even look at the component that goes wrong.
    model = Model(
        step=lambda x, u: jnp.stack([x[0] + u[0], jnp.sqrt(x[1])]), state_dim=2, input_dim=1, dt=1
    )
    safety = SafetyFilter(model, Box(-9, 9), 1, backup, alpha=0.5, backend=backend)
    assert safety([0, 1], [0], [0.1]).status == "passed"
    with pytest.warns(SafetyWarning):
        result = safety([0, -1], [0], [0.1])
    assert result.status == "uncertified"
    assert np.isfinite(result.rate).all()


def test_parameters_change_without_recompiling():
    ceiling = Constraint(lambda x, u, params: params[0] - x[0])
    safety = SafetyFilter(POINT_MASS, ceiling, 50, BRAKE, params=[1.0])
    drive(safety, np.zeros(4), REST, lambda x, u: REST, 1)
    compiled = len(kernel._kernels)
    for limit in 0.5, 2.0:
        states, *_ = drive(safety, np.zeros(4), REST, lambda x, u: [20, 0], 80, params=[limit])
        assert limit - 0.02 < states[:, 0].max() <= limit
    assert len(kernel._kernels) == compiled


def test_a_constraint_may_move():
    advancing_wall = Constraint(lambda x, u, t: x[0] + 1 - 0.5 * t)
    safety = SafetyFilter(POINT_MASS, advancing_wall, 50)
    states, *_ = drive(safety, np.zeros(4), REST, lambda x, u: -10 * u, 200)
    assert (states[:, 0] + 1 >= 0.5 * DT * np.arange(1, 201)).all()


def test_substeps_catch_what_the_samples_miss():
    pebble, x = ~Ball([1.1, 0], 0.05), np.array([0, 0, 4.0, 0])
    coast = Backup(lambda x, u: -u / DT, 10, lambda x, u: 1.0)
    assert SafetyFilter(POINT_MASS, pebble, 50, coast).certifies(x, REST)
    assert not SafetyFilter(POINT_MASS, pebble, 50, coast, substeps=4).certifies(x, REST)


@pytest.mark.parametrize("smoothing", ["boltzmann", "beta-norm"])
def test_other_smoothings_filter_too(smoothing):
    states, *_ = drive(point_mass_filter(smoothing=smoothing), np.zeros(4), REST, ram, 100)
    assert 0.65 <= np.linalg.norm(states[:, :2] - 2, axis=1).min() < 0.75


def test_an_unknown_primitive_falls_back_with_one_notice(recwarn):
    spec = Constraint(lambda x, u: 1 - jnp.linalg.eigvalsh(jnp.diag(x))[-1])
    safety = SafetyFilter(POINT_MASS, spec, 50, BRAKE)
    assert [safety(np.zeros(4), REST, REST).status for _ in range(2)] == ["passed"] * 2
    assert safety.backend == "xla"
    assert [(w.category, "'eigh'" in str(w.message)) for w in recwarn] == [(BackendWarning, True)]
    with pytest.raises(ValueError, match="backend='xla'"):
        SafetyFilter(POINT_MASS, spec, 50, BRAKE, backend="native")(np.zeros(4), REST, REST)


def test_a_filter_pickles_with_its_lambdas(safety):
    call = np.array([1.2, 1.2, 1.2, 1.2]), REST, np.full(2, 50.0)
    for twin in pickle.loads(pickle.dumps(safety)), copy.deepcopy(safety):
        np.testing.assert_array_equal(twin(*call).rate, safety(*call).rate)


def test_the_automatic_backup_rests_anywhere():
    settings = {"anywhere": {0: (-1, 5), 1: (-1, 5)}, "state_scale": 0.5, "input_limit": 6}
    backup = lqr_backup(POINT_MASS, ARENA, 50, (np.zeros(4), REST), **settings)
    safety, random = point_mass_filter(backup=backup), np.random.default_rng(0)
    assert safety.certifies([[4.8, 4.8, 0, 0], [2, 3, 1, 1]], REST).all()
    for law in ram, lambda x, u: random.uniform(-50, 50, 2), lambda x, u: [50, -50]:
        states, inputs, results = drive(safety, np.zeros(4), REST, law, 400)
        assert np.linalg.norm(states[:, :2] - 2, axis=1).min() >= 0.6
        assert np.abs(states[:, :2] - 2).max() <= 3
        assert np.linalg.norm(inputs, axis=1).max() <= 10
        assert "uncertified" not in {result.status for result in results}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SafetyFilter(POINT_MASS, ARENA, [1, 2, 3]), "rate_limit must be one number or 2"),
        (lambda: SafetyFilter(POINT_MASS, ARENA, -1), "rate_limit must be above 0"),
        (lambda: SafetyFilter(POINT_MASS, lambda x, u: x[0], 1), "wrap a function in Constraint"),
        (lambda: point_mass_filter(gamma=1.5), "gamma must be .* at most 1"),
        (lambda: point_mass_filter(backend="gpu"), "Valid names: auto, native, xla"),
        (lambda: point_mass_filter(mode="continuous"), "give no backup"),
        (lambda: point_mass_filter(disturbance=-1), "disturbance must be at least 0"),
        (
            lambda: point_mass_filter(backup=Backup(lambda x, u: x, 5, BRAKE.terminal)),
            "policy to return shape",
        ),
        (
            lambda: point_mass_filter(backup=Backup(BRAKE.policy, 5, lambda x, u: u)),
            "'terminal' to return a scalar",
        ),
        (lambda: Backup(BRAKE.policy, 0, BRAKE.terminal), "horizon must be"),
        (
            lambda: SafetyFilter(POINT_MASS, Constraint(lambda x, u, params: params[0]), 1),
            "pass params=",
        ),
        (lambda: point_mass_filter()(np.zeros(3), REST, REST), r"x must have shape \(4,\)"),
        (lambda: point_mass_filter()(np.zeros(4), REST, [np.nan, 0]), "rate must be finite"),
        (lambda: lqr_backup(POINT_MASS, ARENA, 50, (np.ones(4), REST)), "no equilibrium"),
        (lambda: lqr_backup(POINT_MASS, ARENA, 50, ([2, 2, 0, 0], REST)), "not strictly inside"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
