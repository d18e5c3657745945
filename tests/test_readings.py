"""The filter acts on what is true now: the state, the parameters and the time."""

import copy
import pickle

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import SyncVectorEnv
from systems import DT, Cart, cart_filter, copies_of

from ubf_gym import Constraint, SafetyFilter, SafetyWarning
from ubf_gym.wrappers import InputRate, UBFSafetyFilter, VectorUBFSafetyFilter, check_filter

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning", "ignore:os.fork")
SAFETY, PUSH = cart_filter(), np.ones(1)
FENCE = Constraint(lambda x, u, params: params[0] - jnp.abs(x[0]), name="fence")
FENCED = SafetyFilter(SAFETY.model, FENCE, 30, SAFETY.backup, params=[1.0], margin=0.01)
# The track grows, so a filter whose clock is ahead of the real one allows too much.
GROWING = Constraint(lambda x, u, t: 2 + 0.05 * t - jnp.abs(x[0]), name="growing track")
TIMED = SafetyFilter(SAFETY.model, GROWING, 30, SAFETY.backup, margin=0.01)


class ClockCart(Cart):
    def reset(self, **settings):
        self.t = -20.0
        return super().reset(**settings)

    def step(self, action):
        self.t += DT
        return super().step(action)

    def motion(self):
        return self.x

    def motion_of(self, env, observation):
        return self.x

    def now(self):
        return self.t


def test_a_state_set_by_hand_is_the_one_filtered():
    env = UBFSafetyFilter(Cart(), SAFETY, lambda env, observation: env.unwrapped.x)
    env.reset(seed=0)
    env.unwrapped.x = np.array([0.989, 0.0])
    info = env.step(PUSH)[4]
    assert info["filter_status"] == "corrected"
    assert info["residual"] < 1e-12


def test_states_and_parameters_set_by_hand_in_a_vector():
    inner, limits = SyncVectorEnv([Cart] * 3), np.ones((3, 1))
    env = VectorUBFSafetyFilter(inner, FENCED, copies_of("x"), params=lambda env, _: limits)
    env.reset(seed=0)
    inner.set_attr("x", [np.array([x, 0.0]) for x in (0.0, 0.989, 0.6)])
    limits[2] = 0.611
    info = env.step(np.full((3, 1), 0.5))[4]
    assert info["filter_status"].tolist() == ["passed", "corrected", "corrected"]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_state_set_in_the_copies_of_a_task(mode):
    inner = gym.make_vec("UBF/DoubleIntegrator-v0", 2, mode)
    env = VectorUBFSafetyFilter(inner)
    env.reset(seed=0)
    inner.set_attr("state", [[4.0, 0, 0, 0], [5.99, 0, 0, 0]])
    info = env.step(np.array([[1.0, 0]] * 2))[4]
    env.close()
    assert info["filter_status"].tolist() == ["passed", "corrected"]
    assert info["residual"].max() < 1e-12


@pytest.mark.parametrize("kind", ["vector", "dict"])
def test_an_agent_may_overwrite_its_observation(kind):
    def motion(env, observation):
        return observation["motion"] if kind == "dict" else observation

    env = UBFSafetyFilter(Cart(kind), SAFETY, motion, action="input")
    observation, _ = env.reset(seed=0)
    for _ in range(80):
        motion(env, observation)[:] = 0.0
        observation = env.step(3 * PUSH)[0]
    assert 0.97 < env.unwrapped.x[0] <= 1


@pytest.mark.parametrize("count", [None, 2])
def test_a_reset_behind_the_filter_starts_it_afresh(count):
    def make():
        if count:
            return gym.make_vec("UBF/SingleIntegrator-v0", count, filter="ubf", layout="random")
        return UBFSafetyFilter(gym.make("UBF/SingleIntegrator-v0", layout="random"))

    env, twin = make(), make()
    action = np.ones(env.action_space.shape)
    env.reset(seed=0), env.step(action)
    env.unwrapped.reset(seed=7), twin.reset(seed=7)
    for _ in range(20):
        assert data_equivalence(env.step(action), twin.step(action), exact=True)


@pytest.mark.parametrize("vector", [False, True])
def test_the_filter_follows_the_environments_clock(vector):
    if vector:
        cart = ClockCart()
        env = VectorUBFSafetyFilter(SyncVectorEnv([lambda: cart]), TIMED, time=copies_of("t"))
    else:
        env = UBFSafetyFilter(cart := ClockCart(), TIMED, time=lambda env, _: env.unwrapped.t)
    env.reset(seed=0)
    gaps = []
    for _ in range(100):
        env.step(np.ones(env.action_space.shape))
        gaps.append(2 + 0.05 * cart.t - cart.x[0])
    assert 0 <= min(gaps) < 0.05


@pytest.mark.parametrize(
    "make",
    [
        lambda: UBFSafetyFilter(ClockCart(), TIMED),
        lambda: VectorUBFSafetyFilter(SyncVectorEnv([ClockCart] * 2), TIMED),
        lambda: InputRate(ClockCart(), spec=TIMED),
    ],
)
def test_a_clock_that_nothing_reads_warns_once(make):
    env = make()
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="`t` is not 0 after a reset. Pass time="):
        env.step(np.zeros(env.action_space.shape))
    env.reset(seed=0)
    env.step(np.zeros(env.action_space.shape))


def test_a_clock_is_no_concern_of_a_timeless_filter():
    for env in UBFSafetyFilter(ClockCart(), SAFETY), InputRate(ClockCart(), spec=SAFETY):
        env.reset(seed=0)
        assert env.step(np.zeros(1))[4]["cost"] == 0


def test_a_clock_in_other_units_warns():
    env = UBFSafetyFilter(ClockCart(), TIMED, time=lambda env, _: (env.t + 20) / DT)
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="advanced by 1 in a step, but dt is 0.05"):
        env.step(PUSH)


@pytest.mark.parametrize(
    ("cart", "time", "level"),
    [
        (Cart, None, "warning"),
        (ClockCart, None, "fault"),
        (ClockCart, lambda env, _: env.t, "ok"),
        (ClockCart, lambda env, _: 0.0, "fault"),
    ],
)
def test_the_checker_judges_the_clock(cart, time, level):
    verdict = check_filter(UBFSafetyFilter(cart(), TIMED, time=time), steps=50).verdicts["time"]
    assert verdict.level == level
    assert ("time=" in verdict.text) == (level != "ok")


@pytest.mark.parametrize("method", ["motion", "motion_of"])
@pytest.mark.parametrize(
    "clone",
    [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env)), lambda env: gym.make(env.spec)],
)
def test_a_bound_method_reads_the_new_environment(method, clone):
    inner = gym.make(EnvSpec("ClockCart-v0", ClockCart))
    cart = inner.unwrapped
    env = UBFSafetyFilter(inner, TIMED, getattr(cart, method), time=cart.now)
    env.reset(seed=0)
    twin = clone(env)
    twin.reset(seed=1)
    assert max(twin.step(PUSH)[4]["residual"] for _ in range(40)) < 1e-12
    assert (cart.t, twin.unwrapped.t) == (-20, pytest.approx(-18))


def test_a_bound_method_does_not_copy_the_environment():
    class Unique(ClockCart):
        def __deepcopy__(self, memo):
            raise AssertionError("copied")

    inner = gym.make(EnvSpec("Unique-v0", Unique))
    env = gym.wrappers.TimeLimit(UBFSafetyFilter(inner, SAFETY, inner.unwrapped.motion), 5)
    assert env.spec.additional_wrappers[0].name == "UBFSafetyFilter"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"state": lambda observation: observation}, "state= must be a function"),
        ({"time": 0.0}, "time= must be a function"),
        ({"time": lambda env, _: [0.0, 1.0]}, "time must have shape"),
        ({"time": lambda env, _: np.nan}, "time must be finite"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        UBFSafetyFilter(Cart(), SAFETY, **settings).reset()
