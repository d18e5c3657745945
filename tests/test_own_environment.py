import pickle

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from stable_baselines3 import PPO
from systems import DT, Cart, cart_filter, cart_with_wrong_dt, point_mass_filter

from ubf_gym import Constraint, SafetyFilter, SafetyWarning
from ubf_gym.wrappers import UBFSafetyFilter, check_filter

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
SAFETY = cart_filter()


def true_state(env, observation):
    return env.unwrapped.x


def shove(env, size=1.0):
    """Push each way for a while. Returns the infos and the furthest position."""
    env.reset(seed=0)
    steps = [(env.step(np.array([size * s]))[4], env.unwrapped.x[0]) for s in [1] * 80 + [-1] * 80]
    return [info for info, _ in steps], max(abs(position) for _, position in steps)


@pytest.mark.parametrize("limits", [(-2.0, 3.0), (-np.inf, np.inf)])
def test_the_certified_input_is_the_one_received(limits):
    env = UBFSafetyFilter(Cart("vector", *limits), SAFETY)
    infos, furthest = shove(env)
    assert 0.97 < furthest <= 1
    np.testing.assert_array_equal([info["input"] for info in infos], env.unwrapped.received)
    assert max(info["residual"] for info in infos) < 1e-12  # far below float32's rounding


@pytest.mark.parametrize(
    ("kind", "keys"), [("dict", {"motion", "input"}), ("image", {"observation", "input"})]
)
def test_dict_and_image_observations(kind, keys):
    env = UBFSafetyFilter(Cart(kind), SAFETY, state=true_state)
    observation, _ = env.reset(seed=0)
    assert set(observation) == keys
    assert observation in env.observation_space
    PPO("MultiInputPolicy", env, n_steps=32, batch_size=32, n_epochs=1, device="cpu").learn(32)
    assert shove(env)[1] <= 1


def test_inner_wrappers_and_frame_skip():
    class Skip(gym.Wrapper):
        def step(self, action):
            return [self.env.step(action) for _ in range(5)][-1]

    inner = gym.wrappers.TransformObservation(Skip(Cart(dt=DT / 5)), np.tanh, None)
    assert 0.97 < shove(UBFSafetyFilter(inner, SAFETY, state=true_state))[1] <= 1


def test_input_mode_shields_a_policy_unchanged():
    env = UBFSafetyFilter(Cart(), SAFETY, action="input")
    assert (env.action_space, env.observation_space) == (
        Cart().action_space,
        Cart().observation_space,
    )
    env.reset(seed=0)
    for action in np.float32([[0.3], [1e-9], [-0.7]]):
        assert env.step(action)[4]["filter_status"] == "passed"
        assert env.unwrapped.received[-1].tobytes() == action.tobytes()
    infos, furthest = shove(env, size=9.0)
    assert 0.97 < furthest <= 1
    assert infos[-1]["correction"] == pytest.approx(2 + infos[-1]["input"][0])


def test_parameters_are_read_at_each_step():
    fence = Constraint(lambda x, u, params: params[0] - jnp.abs(x[0]))
    safety, limit = (
        SafetyFilter(SAFETY.model, fence, 30, SAFETY.backup, params=[1.0], margin=0.01),
        [0.7],
    )
    env = UBFSafetyFilter(Cart(), safety, params=lambda env, observation: limit)
    assert 0.65 < shove(env)[1] <= 0.7
    limit[0] = 1.5
    assert min(env.step(-np.ones(1))[0][0] for _ in range(80)) == pytest.approx(-1.49, abs=0.02)


def test_a_reset_is_drawn_again_until_it_is_certified():
    env = UBFSafetyFilter(Cart(), cart_filter(margin=0.8))
    assert max(abs(env.reset(seed=seed)[0][0]) for seed in range(20)) <= 0.2


def test_a_state_lambda_survives_pickle():
    env = UBFSafetyFilter(
        Cart("dict"), SAFETY, state=lambda env, observation: observation["motion"]
    )
    env.reset(seed=0)
    np.testing.assert_equal(pickle.loads(pickle.dumps(env)).step(np.ones(1)), env.step(np.ones(1)))


def test_a_wrong_model_warns_and_its_violations_are_counted():
    with pytest.warns(SafetyWarning):
        infos, furthest = shove(cart_with_wrong_dt())
    assert furthest > 1
    assert infos[-1]["episode_cost"] > 0


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: UBFSafetyFilter(Cart("image"), SAFETY), "Pass state="),
        (lambda: UBFSafetyFilter(Cart(), point_mass_filter()), "input_dim=2"),
        (lambda: UBFSafetyFilter(Cart(), SAFETY, gamma=0.1), "pass gamma to SafetyFilter"),
        (lambda: UBFSafetyFilter(Cart(), SAFETY, initial_input=[9]), "outside the action space"),
        (
            lambda: UBFSafetyFilter(Cart(), SAFETY, lambda env, o: o[:1]).reset(),
            "state must have shape",
        ),
        (lambda: check_filter(Cart()), "outermost wrapper"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
