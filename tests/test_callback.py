"""`SafetyCallback` when training goes on, and what training leaves of the process's state."""

import csv
import random
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv
from test_models import evaluated

from ubf_gym.agents import SafetyCallback, load_run, train


class Offender(gym.Env):
    """Violates in every step, and is corrected by 0.5 in every other one."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, length=1000, succeeds=False):
        self.length, self.succeeds = length, succeeds

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        status = "corrected" if self.steps % 2 else "passed"
        info = {"cost": 1.0, "filter_status": status, "correction": 0.5 * (self.steps % 2)}
        info["is_success"] = self.succeeds
        return np.zeros(1, np.float32), 0.0, False, self.steps == self.length, info


def offenders(**settings):
    return DummyVecEnv([lambda: Offender(**settings)] * 2)


def learner(algorithm=PPO, **settings):
    own = (
        {"n_steps": 8, "batch_size": 16, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 99}
    )
    return algorithm("MlpPolicy", offenders(**settings), seed=0, device="cpu", **own)


def rates(model):
    logged = model.logger.name_to_value
    return logged["safety/intervention_rate"], logged["safety/mean_correction"]


def test_a_new_callback_on_a_loaded_model_counts_only_what_it_watches(tmp_path):
    learner().learn(96).save(tmp_path / "model")
    model, callback = PPO.load(tmp_path / "model", offenders(), "cpu"), SafetyCallback(every=20)
    model.learn(32, callback, reset_num_timesteps=False)
    assert [point["step"] for point in callback.history] == [116, 128]
    assert (callback.watched, callback.totals["interventions"]) == (32, 16)
    assert rates(model) == (0.5, 0.25)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize(
    ("reset", "steps", "episodes"), [(True, [20, 32, 20, 32], 4), (False, [20, 32, 52, 64], 2)]
)
def test_a_second_learn_is_counted_like_the_first(algorithm, reset, steps, episodes):
    model, callback = learner(algorithm), SafetyCallback(every=20)
    model.learn(32, callback).learn(32, callback, reset_num_timesteps=reset)
    assert [point["step"] for point in callback.history] == steps
    assert callback.totals["violations"] == 64
    assert callback.totals["violating_episodes"] == episodes
    assert rates(model) == (0.5, 0.25)


def test_other_environments_bring_their_own_episodes():
    model, callback = learner(length=5, succeeds=True), SafetyCallback()
    model.learn(16, callback).set_env(offenders(length=5))
    model.learn(16, callback, reset_num_timesteps=False)
    assert [point["success"] for point in callback.history] == [1, 0]
    assert callback.totals["violating_episodes"] == 8


def test_the_last_point_reaches_the_log(tmp_path):
    model = learner()
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(32, SafetyCallback()).logger.close()
    *_, last = csv.DictReader((tmp_path / "progress.csv").read_text().splitlines())
    assert float(last["safety/violations"]) == 32


def process_state():
    generators = (
        random.getstate(),
        np.random.get_state()[1].tolist(),
        torch.get_rng_state().tolist(),
    )
    return torch.get_num_threads(), generators, list(sys.path)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("three_threads")
def test_training_loading_and_evaluating_leave_the_process_as_it_was(tmp_path):
    before, threads = process_state(), set()
    for steps in 2048, 4096:
        train(
            "SingleIntegrator",
            steps=steps,
            out=tmp_path,
            on_progress=lambda point: threads.add(torch.get_num_threads()),
        )
    load_run(tmp_path)
    model = str(next(tmp_path.glob("*/model.zip")))
    evaluated(model, "SingleIntegrator", "ubf_gym.wrappers:InputRate", {})
    with pytest.raises(ZeroDivisionError):
        train("SingleIntegrator", steps=2048, on_progress=lambda point: 1 / 0)
    assert process_state() == before
    assert threads == {1}


def test_training_depends_on_its_seed_alone():
    def history(outer_seed):
        torch.manual_seed(outer_seed)
        return train("SingleIntegrator", steps=4096, seed=3).history

    assert history(1) == history(2)
