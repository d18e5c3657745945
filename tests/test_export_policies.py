"""Policies as `export` folds them, against their models' own `predict`."""

import copy

import gymnasium as gym
import jax
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from systems import DT, ROOT, Cart, cart_filter

from ubf_gym import Model, SafetyFilter
from ubf_gym.agents import load_run
from ubf_gym.exporting import origin, policies
from ubf_gym.wrappers import UBFSafetyFilter, make_sb3_vec_env

SMALL = {"buffer_size": 10, "policy_kwargs": {"net_arch": [16, 16]}}
pytestmark = pytest.mark.filterwarnings("ignore::ubf_gym.SafetyWarning")


def cart(kind="vector", **options):
    return UBFSafetyFilter(Cart(kind), cart_filter(), lambda env, _: env.unwrapped.x, **options)


def choices():
    env = gym.wrappers.TransformAction(Cart(), lambda a: np.float32([a]), gym.spaces.Discrete(3))
    model = Model(lambda x, u: x[::-1] + u, state_dim=2, input_dim=1, dt=DT)
    return UBFSafetyFilter(env, SafetyFilter(model, cart_filter().spec), action="input")


def acts(policy, env, *given):
    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(policies.folded(policy, origin.of(env))))(*given))


def normalised(env):
    scaled = VecNormalize(DummyVecEnv([lambda: env]), clip_obs=2.0)
    for moments in scaled.obs_rms.values() if scaled.norm_obs_keys else [scaled.obs_rms]:
        moments.mean, moments.var = moments.mean + np.arange(moments.mean.size), moments.var / 3
    return scaled


@pytest.mark.parametrize(
    ("algorithm", "make", "settings"),
    [
        (PPO, cart, {}),
        (PPO, lambda: cart("dict"), {"policy_kwargs": {"activation_fn": torch.nn.GELU}}),
        (PPO, lambda: cart(action="input"), {"use_sde": True}),
        (PPO, choices, {}),
        (DQN, choices, SMALL),
        (SAC, lambda: cart(action="input"), SMALL),
        (SAC, cart, SMALL | {"use_sde": True}),
        (TD3, lambda: cart(action="input"), SMALL),
    ],
)
def test_a_model_acts_as_under_its_wrappers(algorithm, make, settings):
    env = normalised(inner := make())
    is_dict = isinstance(inner.observation_space, gym.spaces.Dict)
    model = algorithm(
        "MultiInputPolicy" if is_dict else "MlpPolicy", env, seed=0, **copy.deepcopy(settings)
    )
    for weights in model.policy.parameters():
        weights.data += 0.2 * torch.randn_like(weights)
    x, u = np.hsplit(np.random.default_rng(0).normal(size=(40, 3)), [2])
    seen = {"motion": x, "input": u} if is_dict else np.hstack([x, u])
    seen = seen if inner.supervisor.observer else x
    wanted = model.predict(env.normalize_obs(seen), deterministic=True)[0].reshape(-1, 1)
    assert np.ptp(wanted) > 0.1
    for given in env, inner:
        np.testing.assert_allclose(acts(model, given, x, u), wanted, atol=1e-4)


def test_a_stored_run_on_a_batch_of_tasks():
    run = load_run(ROOT / "tests" / "formats" / "1" / "run")
    env = make_sb3_vec_env(run.config["task"], 2, seed=0)
    env.reset()
    seen, _, _, infos = env.step(np.ones((2, 2)))
    found = acts(run, env, seen[:, :-2].astype(float), np.array([info["input"] for info in infos]))
    np.testing.assert_allclose(found, run.model.predict(seen, deterministic=True)[0], atol=1e-5)


class Doubled(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return 2 * super()._predict(observation, deterministic) + 0.1


def without_its_statistics(folder):
    PPO("MlpPolicy", normalised(cart()), n_steps=4, batch_size=4).learn(4).save(folder / "model")
    return PPO.load(folder / "model")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: PPO("CnnPolicy", Cart("image")), "NatureCNN.*MlpPolicy"),
        (lambda _: RecurrentPPO("MlpLstmPolicy", cart()), "RecurrentActorCriticPolicy"),
        (lambda _: PPO(Doubled, cart()), "does not act as its layers"),
        (lambda _: PPO("MlpPolicy", Cart()), "observes 2 numbers"),
        (lambda _: torch.nn.Linear(3, 1), "not Linear"),
        (without_its_statistics, "VecNormalize.load"),
    ],
)
def test_what_cannot_be_folded_is_named(make, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        policies.folded(make(tmp_path), origin.of(cart()))
