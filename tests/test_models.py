"""Evaluating models that were trained with stable-baselines3, without `train`."""

import sys

import numpy as np
import pytest
import sb3_contrib
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecNormalize
from systems import ALL_TASKS

from ubf_gym.agents.policies import environment_of, find_agent
from ubf_gym.benchmarks import BenchmarkConfig
from ubf_gym.benchmarks.bench import plan
from ubf_gym.benchmarks.bench.config import EDITION
from ubf_gym.benchmarks.evaluation.outcomes import evaluate
from ubf_gym.wrappers import make_sb3_vec_env

TASK = "SingleIntegrator"


def build(algorithm, env):
    settings = {"buffer_size": 99} if algorithm in (SAC, TD3, DDPG) else {}
    settings = {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if algorithm is PPO else settings
    return algorithm("MlpPolicy", env, seed=0, device="cpu", **settings)


def unfiltered(task=TASK, **env_kwargs):
    return make_sb3_vec_env(task, 1, seed=0, filter="none", env_kwargs=env_kwargs)


def action(path, env, observation, statistics=None):
    agent = find_agent(str(path), statistics)(env.unwrapped.env, 0)
    return agent(observation, np.ones(1, bool))


def evaluated(agent, task, filter, env_kwargs, statistics=None, count=1, seed=0):
    environment = environment_of(agent, task).changed(filter, {}, env_kwargs)
    make_agent = find_agent(agent, statistics, environment.is_task)
    return evaluate(environment, make_agent, count, seed).row["measured"]


def refusal(*arguments):
    with pytest.raises(ValueError, match=r"\A[^\n]+\Z") as error:
        evaluated(*arguments)
    return str(error.value)


@pytest.mark.parametrize(
    "algorithm",
    [A2C, DDPG, PPO, SAC, TD3]
    + [getattr(sb3_contrib, name) for name in ("ARS", "CrossQ", "RecurrentPPO", "TQC", "TRPO")],
)
def test_each_algorithm_acts_as_it_did_before_it_was_saved(algorithm, tmp_path):
    env, policy = unfiltered(), "MlpPolicy"
    if algorithm is sb3_contrib.RecurrentPPO:
        policy = "MlpLstmPolicy"
    settings = {"zero_policy": False} if algorithm is sb3_contrib.ARS else {}
    model, path = algorithm(policy, env, seed=0, device="cpu", **settings), tmp_path / "model.zip"
    model.save(path)
    observation = env.reset()
    expected = model.predict(observation, deterministic=True)[0]
    np.testing.assert_allclose(action(path, env, observation), expected, atol=1e-6)
    assert evaluated(str(path), TASK, None, {"max_episode_steps": 5}, count=2)["violated"] == [0, 0]


def test_models_that_cannot_be_used_are_refused_in_one_line(tmp_path, monkeypatch):
    path = str(tmp_path / "model.zip")
    DQN("MlpPolicy", "CartPole-v1", buffer_size=9).save(path)
    assert "discrete actions" in refusal(path, TASK, None, {})
    build(PPO, unfiltered()).save(path)
    assert "shape (6,), but this environment gives (8,)" in refusal(
        path, "DoubleIntegrator", None, {}
    )
    model = build(PPO, unfiltered())
    model.action_space = type(model.action_space)(-2, 2, (2,))
    model.save(path)
    assert "acts in [-2, 2] × [-2, 2], but" in refusal(path, TASK, None, {})
    model.save(path, exclude=["policy_class"])
    assert "does not load as PPO" in refusal(path, TASK, None, {})
    sb3_contrib.TRPO("MlpPolicy", unfiltered(), device="cpu").save(path)
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert "TRPO model: pip install sb3-contrib" in refusal(path, TASK, None, {})


@pytest.mark.parametrize(
    ("model_file", "statistics_file"),
    [
        ("model.zip", "vecnormalize.pkl"),
        ("model.zip", "vec_normalize.pkl"),
        ("model.zip", "model_vecnormalize.pkl"),
        ("UBF-Task-v0.zip", "UBF-Task-v0/vecnormalize.pkl"),
        ("best_model.zip", "UBF-Task-v0/vecnormalize.pkl"),
    ],
)
def test_statistics_are_found_beside_the_model(model_file, statistics_file, tmp_path):
    (tmp_path / "UBF-Task-v0").mkdir()
    (tmp_path / "UBF-Task-v0" / "config.yml").touch()
    env = VecNormalize(unfiltered())
    model = build(PPO, env).learn(16)
    model.save(tmp_path / model_file)
    env.save(tmp_path / statistics_file)
    raw = env.get_original_obs()
    expected = model.predict(env.normalize_obs(raw), deterministic=True)[0]
    np.testing.assert_allclose(action(tmp_path / model_file, env, raw), expected, atol=1e-7)


def test_each_checkpoint_takes_its_own_statistics_unless_others_are_named(tmp_path):
    env = VecNormalize(unfiltered())
    build(PPO, env).learn(16, CheckpointCallback(8, str(tmp_path), save_vecnormalize=True))
    path, raw = tmp_path / "rl_model_8_steps.zip", env.get_original_obs()
    own, later = (str(tmp_path / f"rl_model_vecnormalize_{n}_steps.pkl") for n in (8, 16))
    found = action(path, env, raw)
    assert (found == action(path, env, raw, own)).all()
    assert (found != action(path, env, raw, later)).all()
    without = PPO.load(path, device="cpu").predict(raw, deterministic=True)[0]
    np.testing.assert_allclose(action(path, env, raw, "None"), without, atol=1e-7)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("task", ALL_TASKS)
def test_a_model_is_refused_only_if_it_needs_missing_statistics(algorithm, task, tmp_path):
    path = tmp_path / "model.zip"
    build(algorithm, VecNormalize(unfiltered(task))).learn(16).save(path)
    assert "trained under VecNormalize" in refusal(str(path), task, "none", {})
    for env in unfiltered(task), VecNormalize(unfiltered(task), norm_obs=False):
        build(algorithm, env).learn(16).save(path)
        assert np.isfinite(action(path, env, env.reset())).all()


def test_a_new_layout_is_not_mistaken_for_normalisation(tmp_path):
    env = unfiltered(layout="random", max_episode_steps=8)
    build(SAC, env).learn(16).save(tmp_path / "model.zip")
    assert np.isfinite(action(tmp_path / "model.zip", env, env.reset())).all()


def test_the_statistics_of_another_model_are_not_applied(tmp_path):
    env, path = unfiltered(), tmp_path / "model.zip"
    model, observation = build(PPO, env).learn(16), env.reset()
    model.save(path)
    other = VecNormalize(unfiltered("DoubleIntegrator"))
    other.save(named := str(tmp_path / "vecnormalize.pkl"))
    expected = model.predict(observation, deterministic=True)[0]
    np.testing.assert_allclose(action(path, env, observation), expected, atol=1e-7)
    assert "statistics are for (8,)" in refusal(str(path), TASK, None, {}, named)
    assert "holds no VecNormalize" in refusal(str(path), TASK, None, {}, str(path))
    assert "leave out --vecnormalize" in refusal("random", TASK, None, {}, named)


def test_a_benchmark_runs_a_model_again_when_its_statistics_change(tmp_path):
    env, path = VecNormalize(unfiltered()), tmp_path / "model.zip"
    build(PPO, env).save(path)

    def digest():
        env.reset()
        env.save(tmp_path / "vecnormalize.pkl")
        config = BenchmarkConfig(tasks=[TASK], filters=["ubf"], agents=[str(path)])
        return next(plan.main_cells(config, EDITION, []))["agent_digest"]

    assert digest() != digest()
