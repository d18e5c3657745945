"""Model error: the tube's size, and the guarantee that rests on it."""

import pickle

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from ubf_gym import Backup, Ball, Box, InputNorm, Model, SafetyFilter, lqr_backup
from ubf_gym.backups.backup import guarantee_of
from ubf_gym.certifiers import tracking
from ubf_gym.certifiers.tube import SLACK, Linear, best_tube, tubes
from ubf_gym.wrappers import UBFSafetyFilter

DT = 0.05
STEP = np.array([[1, DT, DT**2 / 2], [0, 1, DT], [0, 0, 1]])


def point_masses(axes, delay=0, **options):
    """In a box with a ball in it, with a brake that uses all of the rate limit."""
    model = Model(
        lambda x, u: jnp.concatenate([x[axes:], u]),
        state_dim=2 * axes,
        input_dim=axes,
        dt=DT,
        delay=delay,
    )
    spec = Box([-2] * axes, [2] * axes) & ~Ball([1.0] * axes, 0.4) & InputNorm(10)

    def brake(x, u):
        rate = 15 * (-5 * x[axes:] / jnp.maximum(jnp.linalg.norm(x[axes:] + 1e-9) / 1.6, 1) - u)
        return rate / jnp.maximum(jnp.abs(rate).max() / 50, 1)

    backup = Backup(brake, 50, lambda x, u: 0.01 - x[axes:] @ x[axes:] - 0.01 * u @ u)
    return SafetyFilter(model, spec, 50, backup, **options)


@pytest.mark.parametrize("delay", [0, 2])
def test_the_radius_is_the_worst_error_that_a_linear_program_finds(delay):
    push, noise, steps = np.array([0.001, 0.05, 0]), np.array([0.01, 0.02, 0]), 90
    model = Linear(STEP, DT, delay, push, noise, True, np.eye(3)[None])
    tube = best_tube(
        tubes(model, np.array([50.0])), np.array([50.0]), np.inf, np.array([1.0, 0, 0])
    )
    # Each quantity is a row of coefficients on all pushes and all noises. The plan is to stay at 0.
    pushes, noises = np.eye(6 * steps).reshape(2, steps, 3, -1)
    true, sent = -noises[0], [np.zeros(6 * steps)] * (delay + 1)
    worst = np.zeros(4)
    limits = np.concatenate([np.tile(push, steps), np.tile(noise, steps)])
    for k in range(steps):
        ahead = true + noises[k] * [[1], [1], [0]]
        for u in sent[len(sent) - delay :]:
            ahead = STEP @ np.vstack([ahead[:2], u])
        rate = (tube.gain @ ahead)[0]
        sent.append(sent[-1] + DT * rate)
        true = STEP @ np.vstack([true[:2], sent[-1 - delay]]) + pushes[k] * [[1], [1], [0]]
    for index, row in enumerate([*true, rate]):
        worst[index] = -linprog(row, bounds=np.c_[-limits, limits]).fun
    claimed = np.append(tube.radius, tube.room) / SLACK
    assert (worst <= claimed + 1e-9).all()
    assert (worst >= 0.75 * claimed).all()


@pytest.mark.parametrize(
    ("axes", "delay", "push", "noise"),
    [
        (2, 0, [0, 0, 1.5, 1.5], 0.0),
        (2, 2, [0, 0, 1, 1], 0.005),
        (4, 0, [0.05] * 4 + [1] * 4, 0.002),
    ],
)
@pytest.mark.slow
def test_a_linear_model_is_safe_under_errors_that_vary_within_their_bounds(
    axes, delay, push, noise
):
    safety = point_masses(axes, delay, disturbance=push, noise=noise)
    assert guarantee_of(safety.certifier.backups) == "forever"
    random, x, sent = np.random.default_rng(0), np.zeros(2 * axes), [np.zeros(axes)] * (delay + 1)
    nearest, wind, rate = np.inf, np.zeros(2 * axes), np.zeros(axes)
    for k in range(4000):
        if random.random() < 0.05:
            rate = random.choice([-50.0, 50.0], axes)
        if k // 500 % 2:  # outwards, and then at random
            wind = np.tile(np.sign(x[:axes]), 2) * push
        elif random.random() < 0.2:
            wind = random.choice([-1, 1], 2 * axes) * push
        measured = x + noise * random.choice([-1, 1], 2 * axes)
        result = safety(measured, sent[-1], rate, pending=sent[-delay:] if delay else None)
        sent.append(sent[-1] + DT * result.rate)
        (position, velocity), acceleration = np.split(x, 2), sent[-1 - delay] + wind[axes:]
        position = position + DT * (velocity + wind[:axes]) + DT**2 / 2 * acceleration
        x = np.concatenate([position, velocity + DT * acceleration])
        nearest = min(nearest, 2 - np.abs(position).max(), np.linalg.norm(position - 1) - 0.4)
        assert result.status != "uncertified"
        assert np.linalg.norm(sent[-1]) <= 10
        assert np.abs(result.rate).max() <= 50
    assert 0 < nearest < 0.15


def test_an_agent_can_leave_a_wall_that_the_wind_holds_it_against():
    task = gym.make("UBF/DoubleIntegrator-v0", wind=[-2, 0], max_episode_steps=-1)
    env = UBFSafetyFilter(task, disturbance=2.0)
    env.reset(seed=0, options={"state": [0, 4, 0, 0]})
    for action, steps, place in [(-1, 80, -1), (1, 120, 6)]:
        infos = [env.step([action, 0])[4] for _ in range(steps)]
        assert env.unwrapped.state[0] == pytest.approx(place, abs=0.45)
        assert infos[-1]["episode_cost"] == infos[-1]["episode_uncertified"] == 0
    assert env.guarantee == "forever"


def test_a_copy_goes_on_with_the_same_plan():
    env = UBFSafetyFilter(gym.make("UBF/DoubleIntegrator-v0", gusts=2.0), disturbance=2.0)
    env.reset(seed=0)
    for _ in range(20):
        env.step([-1, 0])
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(20):
        assert (env.step([-1, 0])[0] == twin.step([-1, 0])[0]).all()


def test_a_start_inside_the_tubes_margin_is_refused_with_the_reason():
    env = UBFSafetyFilter(gym.make("UBF/DoubleIntegrator-v0"), disturbance=2.0)
    with pytest.raises(ValueError, match="too close to 'arena', for the declared model error"):
        env.reset(options={"state": [-0.9, 4, 0, 0]})


def test_a_nonlinear_model_claims_only_the_horizon_and_holds_its_limit():
    def swing(x, u):
        return jnp.stack([x[1], 10 * jnp.sin(x[0]) + u[0]])

    model = Model(swing, state_dim=2, input_dim=1, dt=0.02)
    spec = Box(-0.6, 0.6) & InputNorm(15)
    backup = lqr_backup(model, spec, 300, ([0, 0], [0]), input_limit=12)
    safety = SafetyFilter(model, spec, 300, backup, disturbance=[0, 1.0])
    assert guarantee_of(safety.certifier.backups) == "horizon"
    x, u, angles = np.zeros(2), np.zeros(1), []
    for k in range(1500):
        result = safety(x, u, np.array([300.0 if k // 250 % 2 else -300.0]))
        assert result.status != "uncertified"
        u, wind = u + 0.02 * result.rate, np.sign(x[0])
        for _ in range(20):
            x = x + 0.001 * np.array([x[1], 10 * np.sin(x[0]) + u[0] + wind])
        angles.append(abs(x[0]))
    assert 0.5 < max(angles) < 0.6


def test_without_a_tube_few_components_get_their_corners_and_many_are_refused():
    bicycle = UBFSafetyFilter(gym.make("UBF/Bicycle-v0"), disturbance=0.05)  # cannot move sideways
    assert (bicycle.guarantee, len(bicycle.safety.design.pushes)) == ("horizon", 4)
    with pytest.raises(ValueError, match=r"above 0 in 8 components\. That needs a tube"):
        point_masses(4, disturbance=20.0)


@pytest.mark.slow
def test_a_call_under_jit_withstands_a_steady_push_without_a_memory():
    safety, x, u = point_masses(1, disturbance=[0, 0.5]), np.array([-1.0, 0]), np.zeros(1)
    with jax.enable_x64(True):
        filtered = jax.jit(lambda x, u: safety(x, u, np.array([-50.0])).rate)
        for _ in range(300):
            u = u + DT * np.asarray(filtered(x, u))
            x = (STEP @ np.append(x, u - 0.5))[:2]
            assert x[0] > -2
    assert x[0] < -1.6


def test_a_filter_plans_its_own_tube_only_once_it_is_called(monkeypatch):
    """A wrapper plans another, for its actuator, and a JAX transform needs none."""
    actuators = []
    monkeypatch.setattr(tracking, "nominal", lambda _, actuator: actuators.append(actuator))
    safety = point_masses(1, disturbance=[0, 0.5])
    point = np.zeros(2), np.zeros(1), np.zeros(1)
    jax.eval_shape(safety, *point)
    assert not actuators
    assert [safety(*point).status for _ in range(2)] == ["passed", "passed"]
    assert len(actuators) == 1
