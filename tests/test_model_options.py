"""Delays, angles, shapes from parameters, no rate limit, discrete actions, and diagnosis."""

import re
from collections import deque

import gymnasium as gym
import inverted_pendulum
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from systems import DT, Cart, cart_filter

from ubf_gym import (
    Backup,
    Ball,
    Box,
    Constraint,
    HalfSpace,
    InputNorm,
    Model,
    SafetyFilter,
    SafetyWarning,
    lqr_backup,
)
from ubf_gym.runtime.native.rules import RULES
from ubf_gym.wrappers import InputRate, UBFSafetyFilter, VectorUBFSafetyFilter, check_filter

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
TRACK, STOP = Box(-1, 1, name="track"), cart_filter().backup


def cart_model(**options):
    return Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=DT, **options)


def furthest(env, action=1.0, steps=150):
    env.reset(seed=0)
    places = []
    for _ in range(steps):
        info = env.step(np.full(env.action_space.shape, action))[4]
        places.append(env.unwrapped.x[0])
    assert info["episode_uncertified"] == 0
    return max(places)


class Late(Cart):
    def reset(self, **settings):
        self.queue = deque([np.zeros(1, np.float32)] * 3)
        return super().reset(**settings)

    def step(self, action):
        self.queue.append(action)
        return super().step(self.queue.popleft())


def test_a_declared_delay_is_withstood_and_an_undeclared_one_is_not():
    safety = SafetyFilter(cart_model(delay=3), TRACK, 30, STOP, margin=0.01, gamma=1)
    assert 0.97 < furthest(UBFSafetyFilter(Late(), safety)) <= 1
    env = UBFSafetyFilter(Late(), cart_filter(gamma=1))
    env.reset(seed=0)
    with pytest.warns(SafetyWarning):
        assert sum(env.step(np.ones(1))[4]["cost"] for _ in range(100)) > 0


@pytest.mark.slow
def test_a_plain_call_takes_the_pending_inputs():
    safety, x = SafetyFilter(cart_model(delay=2), TRACK, 30, STOP), np.array([0.67, 0.9])
    with pytest.raises(ValueError, match="pending="):
        safety(x, np.zeros(1), np.zeros(1))
    calm, pushed = (safety(x, [-1.0], [30.0], pending=[[u], [-1.0]]) for u in (-2.0, 0.5))
    assert calm.rate > pushed.rate + 5
    with jax.enable_x64(True):
        traced = jax.jit(lambda x: safety(x, [-1.0], [30.0], pending=[[0.5], [-1.0]]).rate)(x)
    assert np.asarray(traced) == pytest.approx(pushed.rate)


def test_an_angle_that_wraps_is_no_model_error():
    def swing(x, u):
        speed = x[1] + DT * (15 * jnp.sin(x[0]) + 3 * u[0])
        return jnp.stack([x[0] + DT * speed, speed])

    model = Model(step=swing, state_dim=2, input_dim=1, dt=DT, angles=[0])
    spec = Constraint(lambda x, u: 1 - (x[1] / 6) ** 2)
    backup = lqr_backup(model, spec, None, ([np.pi, 0], [0]), input_limit=2, horizon=120)
    safety = SafetyFilter(model, spec, backup=backup, margin=1e-4)
    for state in lambda env, o: [np.arctan2(o[1], o[0]), o[2]], lambda env, o: env.unwrapped.state:
        env = UBFSafetyFilter(gym.make("Pendulum-v1"), safety, state, action="input")
        report = check_filter(env, steps=600)
        assert report.ok, str(report)
    assert safety.certifies([[-3.1, 0], [3.1 + 4 * np.pi, 0]], [0]).all()


def test_a_constraint_on_another_range_of_an_angle_warns():
    safety = SafetyFilter(cart_model(angles=[0]), Box(-np.inf, 4), 30, STOP)
    env = UBFSafetyFilter(Cart(), safety)
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="angles are in"):
        [env.step(np.ones(1)) for _ in range(60)]


@pytest.mark.parametrize(
    ("shape", "same"),
    [
        (Ball(lambda p: p[:2], lambda p: p[2]), Ball([1, 2], 3)),
        (Ball(lambda p: p[:4].reshape(2, 2), 1), Ball([[1, 2], [3, 4]], 1)),
        (Ball([0, 0], 2, velocity=lambda p: p[:2]), Ball([0.5, 1], 2)),
        (Box(lambda p: -p[:2], [3, np.inf]), Box([-1, -2], [3, np.inf])),
        (Box([0, 0], [1, 1], velocity=[2, -2]), Box([1, -1], [2, 0])),
        (HalfSpace([0, 2], lambda p: p[3]), HalfSpace([0, 2], 4)),
        (HalfSpace([0, 2], 1, velocity=[9, 1]), HalfSpace([0, 2], 2)),
        (InputNorm(lambda p: p[2]), InputNorm(3)),
    ],
)
def test_a_shape_from_parameters_is_the_shape_with_those_numbers(shape, same):
    points = np.random.default_rng(0).uniform(-4, 4, (60, 2))
    inside = [same.contains(p, p) for p in points]
    assert [shape.contains(p, p, t=0.5, params=[1, 2, 3, 4]) for p in points] == inside
    assert 0 < sum(inside) < 60


def test_an_obstacle_is_extrapolated_from_its_latest_reading():
    class Chased(Cart):
        """A ball rolls towards the cart, and stops short of the far wall."""

        def reset(self, **settings):
            self.ball = np.array([3.0, -0.5])
            return super().reset(**settings)

        def step(self, action):
            self.ball = self.ball + np.array([DT * self.ball[1], 0])
            return super().step(action)

    ball = ~Ball(lambda p: p[:1], 0.3, velocity=lambda p: p[1:])
    flee = Backup(lambda x, u: (jnp.clip(-5 * (x[1] + 0.6), -1.9, 1.9) - u) / DT, 60, None)
    safety = SafetyFilter(cart_model(), ball, 30, flee, params=[3, -0.5], margin=0.01)
    env = UBFSafetyFilter(Chased(), safety, params=lambda env, _: env.unwrapped.ball)
    env.reset(seed=0)
    gaps = [-env.step(np.ones(1))[0][0] + env.unwrapped.ball[0] for _ in range(200)]
    assert 0.3 <= min(gaps) <= gaps[-1] < 0.35
    assert env.guarantee == "horizon"


def test_inputs_need_no_rate_limit():
    safety = SafetyFilter(cart_model(), TRACK, backup=STOP, margin=0.01)
    with pytest.raises(ValueError, match="action='input'"):
        UBFSafetyFilter(Cart(), safety)
    env = UBFSafetyFilter(Cart(), safety, action="input")
    env.reset(seed=0)
    assert [env.step(np.array([u]))[4]["input"][0] for u in (3.0, -2.0)] == [3, -2]
    assert 0.97 < furthest(env, 3.0) <= 1


class Notched(Cart):
    def __init__(self):
        super().__init__()
        self.action_space = gym.spaces.Discrete(3, start=-1)

    def step(self, action):
        assert action in self.action_space
        self.x = self.x + DT * np.array([self.x[1] + DT / 2 * action, action])
        return self.x.copy(), 0.0, False, False, {}


def test_a_model_takes_discrete_actions():
    brake = Backup(lambda x, u: (-20 * x[1] - u) / DT, 50, lambda x, u: 1e-4 - x[1] ** 2)
    safety = SafetyFilter(cart_model(), TRACK, backup=brake)
    env = UBFSafetyFilter(Notched(), safety, action="input")
    assert 0.97 < furthest(env, 1) <= 1
    batch = VectorUBFSafetyFilter(gym.vector.SyncVectorEnv([Notched] * 2), safety, action="input")
    batch.reset(seed=0)
    for _ in range(100):
        masks, info = batch.action_masks(), batch.step(np.array([1, -1]))[4]
        assert ((info["filter_status"] == "passed") == masks[[0, 1], [2, 0]]).all()
    assert info["episode_interventions"].min() > 0 == info["episode_cost"].max()


@pytest.mark.parametrize(
    ("options", "x", "message"),
    [
        ({}, [0.5, 2.0], r"The backup breaks 'track' in step 6 of its rollout"),
        ({"horizon": 5}, [-0.5, 1.0], r"needs 1\d steps to reach its terminal set"),
        ({"terminal": lambda x, u: -1.0}, [0.0, 0.0], "has not reached its terminal set"),
    ],
)
def test_a_refused_start_says_where_the_rollout_fails(options, x, message):
    env = UBFSafetyFilter(Cart(), cart_filter(**options), lambda env, observation: x)
    with pytest.raises(ValueError, match=message):
        env.reset(seed=0)


def test_the_printed_disturbance_mends_the_model():
    class Windy(Cart):
        def step(self, action):
            self.x = self.x + 0.2 * DT * np.array([DT / 2, 1])
            return super().step(action)

    report = check_filter(UBFSafetyFilter(TimeLimit(Windy(), 100), cart_filter()), steps=300)
    bounds = eval(re.search(r"disturbance=(\[.*?\])", report.verdicts["model"].text)[1])
    assert bounds[1] == pytest.approx(0.25, rel=0.01)
    env = UBFSafetyFilter(TimeLimit(Windy(), 100), cart_filter(disturbance=bounds))
    assert env.guarantee == "forever"
    assert check_filter(env, steps=300).verdicts["model"].level == "ok"


@pytest.mark.slow
def test_the_suggested_horizon_ends_the_uncertified_steps():
    text = check_filter(inverted_pendulum.make_env(60), steps=1500).verdicts["uncertified"].text
    horizon = int(re.search(r"horizon=(\d+)", text)[1])
    after = check_filter(inverted_pendulum.make_env(horizon), steps=1500).verdicts["uncertified"]
    assert horizon <= 200
    assert int(after.text.split()[0]) <= int(text.split()[0]) / 10


def test_a_changed_value_warns_at_the_next_reset_and_is_judged_from_then_on():
    cart, wall = Cart(), {"at": 1.0}
    spec = Constraint(lambda x, u: wall["at"] - x[0], name="wall")
    env = UBFSafetyFilter(cart, SafetyFilter(cart_model(), spec, 30, STOP, margin=0.01))
    bare = InputRate(Cart(), 30, DT, spec=spec)
    env.reset(seed=0), bare.reset(seed=0)
    wall["at"] = 0.6
    with pytest.warns(SafetyWarning, match="the constraint 'wall'.*params="):
        env.reset(seed=0)
    assert env.guarantee == "none"
    with pytest.warns(SafetyWarning, match="violates"):
        costs = [(env.step(np.ones(1))[4]["cost"], cart.x[0] > 0.6) for _ in range(60)]
    bare.reset(seed=0)
    costs += [(bare.step(np.ones(1))[4]["cost"], bare.unwrapped.x[0] > 0.6) for _ in range(30)]
    assert {(cost, beyond) for cost, beyond in costs} == {(0, False), (1, True)}
    assert "values" in check_filter(env, steps=50).faults


def test_the_checker_catches_a_compiler_that_is_wrong(monkeypatch):
    monkeypatch.setitem(RULES, "tanh", RULES["sinh"])
    spec = Constraint(lambda x, u: 1 - jnp.tanh(x[0]) ** 2 / 0.5)
    env = UBFSafetyFilter(Cart(), SafetyFilter(cart_model(), spec, 30, STOP))
    assert "a constraint" in check_filter(env, steps=50).verdicts["backend"].text
