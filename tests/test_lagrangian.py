"""PPO-Lagrangian, on problems whose constrained optimum is known."""

import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import DummyVecEnv
from test_cli import run  # noqa: F401
from test_outside_runs import bare

from ubf_gym.agents import load_run, train
from ubf_gym.agents.isolation import isolated
from ubf_gym.agents.lagrangian import Gains, Multiplier, PPOLagrangian
from ubf_gym.wrappers import shield


class Temptation(gym.Env):
    """Action 1 pays now and costs in the next step, so only a cost critic can blame it."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.latest = 0.0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        cost, self.latest = self.latest, float(action)
        return np.float32([action]), float(action), False, False, {"cost": cost}


def learn(steps, **gains):
    env = DummyVecEnv([lambda: gym.wrappers.TimeLimit(Temptation(), 11)] * 16)
    settings = {"n_steps": 11, "batch_size": 176, "n_epochs": 4, "gamma": 0.5, "gae_lambda": 0}
    with isolated():
        model = PPOLagrangian("MlpPolicy", env, 3e-3, gains=gains, seed=0, **settings)
        return model.learn(steps)


def test_the_multiplier_follows_its_formula():
    multiplier, values = Multiplier(Gains(cost_limit=2, kp=1, ki=0.5, kd=10)), []
    for cost in 4, 5, 3, 0, 0, 0:
        multiplier.update(cost)
        values.append(multiplier.value)
    assert values == [2 + 1, 3 + 2.5 + 10, 1 + 3, 0, 0, 0]
    assert multiplier.integral == 0


def test_it_spends_its_cost_limit_and_no_more():
    assert learn(6000, cost_limit=3, kp=1.5, ki=0.2).multiplier.cost == pytest.approx(3, abs=1)


def test_the_cost_critic_looks_beyond_a_time_limit():
    model = learn(6000, cost_limit=11)
    assert (model.multiplier.value, model.multiplier.cost) == (0, pytest.approx(10, abs=0.3))
    values = model.cost_critic.predict_values(torch.tensor([[0.0], [1.0]])).detach().ravel()
    np.testing.assert_allclose(values, [1, 2], atol=0.1)  # geometric series at a discount of 0.5


def test_a_run_resumes_with_its_multiplier_and_critic(run):  # noqa: F811
    command = "train SingleIntegrator --filter Lagrangian --out run --set kp=0.3 --steps"
    run(f"{command} 10240")
    first = load_run("run")
    assert first.config["gains"]["kp"] == first.model.multiplier.gains.kp == 0.3
    assert first.model.cost_critic.optimizer.state
    assert "gains is" in run(f"{command} 10240 --set ki=1", 2)
    run(f"{command} 12288")
    assert load_run("run").model.multiplier.integral >= first.model.multiplier.integral > 0
    assert "lagrangian" in run("eval run --episodes 1")
    model = "run/checkpoint-b/model.zip"
    assert re.search(
        r"Violating steps +0", run(f"eval {model} --task SingleIntegrator --episodes 1")
    )


class Fined(gym.Wrapper):
    def step(self, action):
        *outcome, _ = self.env.step(action)
        return *outcome, {"cost": float(abs(self.unwrapped.x) > 0.2)}


def line(shielded=True, keyed=False):
    env = Fined(bare(keyed=keyed))
    return shield(env, lambda sim: 0.2 - abs(sim.x), seconds=2) if shielded else env


def test_an_outside_environment_loses_its_shield_and_may_end_on_a_violation():
    options = {"keyed": True, "terminate_on_violation": True}
    trained = train("test_lagrangian:line", filter="lagrangian", steps=1, env_kwargs=options)
    last = trained.history[-1]
    assert last["violations"] == last["violating_episodes"] > last["interventions"] == 0
    assert 0 < trained.model.multiplier.cost <= 1


def test_an_environment_without_a_cost_is_refused():
    with pytest.raises(ValueError, match="gives none"):
        train("test_outside_runs:bare", filter="lagrangian", steps=1)
