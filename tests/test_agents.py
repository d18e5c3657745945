import json
import shutil
from types import SimpleNamespace

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from stable_baselines3.common.evaluation import evaluate_policy
from systems import POINT_MASS, ROOT, runge_kutta

from ubf_gym import Model
from ubf_gym.agents import CascadedPD, NewtonRaphsonFlow, Sontag, load_run, train
from ubf_gym.agents.penalties import AdvantagePenalty, Toll, VecRewardPenalty
from ubf_gym.benchmarks import paper
from ubf_gym.wrappers import UBFSafetyFilter, make_sb3_vec_env


def test_the_flow_matches_its_closed_form():
    flow = NewtonRaphsonFlow(POINT_MASS, [4, 3], horizon=0.5, gain=7)
    x, u = np.array([1, 2, 0.3, -0.2]), np.array([0.5, 0.1])
    predicted = x[:2] + 0.5 * x[2:] + 0.125 * u
    np.testing.assert_allclose(flow(x, u), 7 * ([4, 3] - predicted) / 0.125, rtol=1e-7)
    limited = NewtonRaphsonFlow(POINT_MASS, [4, 3], horizon=0.5, gain=7, rate_limit=50)
    np.testing.assert_allclose(limited(x, u), flow(x, u) * 50 / flow(x, u).max())


def test_the_flow_tracks_a_moving_reference():
    def circle(t):
        return jnp.stack([jnp.cos(t / 2), jnp.sin(t / 2)])

    flow = NewtonRaphsonFlow(POINT_MASS, circle, horizon=0.6, gain=15, rate_limit=50)
    x, u, clock = np.zeros(4), np.zeros(2), None
    for _ in range(200):
        action, clock = flow.predict(np.concatenate([x, u]), clock)
        u = u + 2.5 * action
        x = runge_kutta(POINT_MASS, x, u)
    np.testing.assert_allclose(x[:2], [np.cos(5), np.sin(5)], atol=0.05)


def test_sontags_formula():
    model = Model(lambda x, u: x**3 + u, state_dim=1, input_dim=1, dt=0.1)
    law, a, b = Sontag(model, lambda x, u: x @ x / 2), 2.0**4, 2.0
    assert 0.1 * law([2.0], [0.0])[0] == pytest.approx(-(a + np.sqrt(a**2 + b**4)) / b)
    assert law([0.0], [0.0])[0] == 0


@pytest.mark.parametrize(
    ("task", "build"),
    [
        ("SingleIntegrator", Sontag.for_task),
        ("DoubleIntegrator", NewtonRaphsonFlow.for_task),
        ("Bicycle", NewtonRaphsonFlow.for_task),
        ("Quadrotor", CascadedPD),
    ],
)
def test_a_nominal_controller_is_an_sb3_agent(task, build):
    env = make_sb3_vec_env(task, 2, seed=0, penalty=0.0)
    agent = build(UBFSafetyFilter(gym.make(f"UBF/{task}-v0")))
    assert evaluate_policy(agent, env, n_eval_episodes=4)[0] > 9  # progress and the goal's bonus


@pytest.mark.parametrize("experiment", paper.EXPERIMENTS[:2], ids=lambda e: e.task)
@pytest.mark.slow
def test_the_papers_experiments_arrive_safely_under_our_filter(experiment):
    printed, ours = paper.run(experiment._replace(seconds=min(experiment.seconds, 6)))
    assert paper.errors(ours)[-1] <= 0.1
    assert ours.margins.min() >= 0
    assert (printed.margins.min() < 0) == (experiment.task == "DoubleIntegrator")
    assert len(paper.figure([printed, ours]).axes) == 8


def test_ppo_learns_without_a_violation():
    last = train("SingleIntegrator", steps=70_000).history[-1]
    assert last["success"] >= 0.95
    assert last["violations"] == last["uncertified"] == 0
    assert last["interventions"] > 0


def test_the_callback_counts_violations():
    last = train("SingleIntegrator", filter="none", steps=10_000).history[-1]
    assert last["violations"] > last["violating_episodes"] > 0
    assert last["interventions"] == 0


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3"])
def test_a_run_is_saved_and_resumed(algorithm, tmp_path):
    first = train("DoubleIntegrator", algorithm, steps=2200, out=tmp_path)
    observation = np.zeros(8, np.float32)
    action = first.model.predict(observation, deterministic=True)[0]
    np.testing.assert_array_equal(
        load_run(tmp_path).model.predict(observation, deterministic=True)[0], action
    )
    resumed = train(
        "DoubleIntegrator", algorithm, steps=first.model.num_timesteps + 300, out=tmp_path
    )
    assert resumed.history[: len(first.history)] == first.history
    assert resumed.history[-1]["interventions"] > first.history[-1]["interventions"]
    assert resumed.history[-1]["violations"] == 0
    assert (resumed.model.predict(observation, deterministic=True)[0] != action).any()
    assert any(b"safety/violations" in log.read_bytes() for log in tmp_path.glob("tensorboard/*"))
    with pytest.raises(ValueError, match="seed is 0, not 1"):
        train("DoubleIntegrator", algorithm, seed=1, out=tmp_path)


def test_the_penalty_on_corrections_rises_and_is_paid_on_corrected_steps_only():
    plain, inner = (make_sb3_vec_env("SingleIntegrator", 1, seed=0) for _ in range(2))
    envs, statuses = (
        (plain, VecRewardPenalty(inner, 10, Toll(flat=0.5, linear=2.0, full_at=35))),
        set(),
    )
    for env in envs:
        env.reset()
    for step in range(11, 41):
        (_, full, _, [info]), (_, less, *_) = (env.step(-np.ones((1, 2))) for env in envs)
        statuses.add(info["filter_status"])
        owed = 0 if info["filter_status"] == "passed" else 0.5 + 2 * info["correction"]
        assert full - less == pytest.approx([min(step / 35, 1) * owed], abs=1e-5)
    assert {"passed", "corrected"} <= statuses


def test_a_toll_near_the_limit_rises_to_that_of_a_correction():
    steps = [(0, np.inf), (0, 0.1), (0, 0.05), (0, 0), (1e-9, 0.3), (0.25, np.nan)]
    infos = [{"correction": correction, "barrier": barrier} for correction, barrier in steps]
    assert Toll(0.4, 2, near=0.1).losses(infos, 1) == pytest.approx([0, 0, 0.1, 0.4, 0.4, 0.9])


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_myopic_toll_blames_only_the_action_that_made_the_difference(is_steady):
    corrections = [[0.2], [0.2], [0.2], [0.2]] if is_steady else [[0.0], [0.0], [0.2], [0.0]]
    before = np.array([[2.0], [-2.0], [2.0], [-2.0]])
    buffer = SimpleNamespace(advantages=before.copy())
    policy = SimpleNamespace(log_std=torch.log(torch.tensor([0.1])))
    penalty = AdvantagePenalty(Toll(0.5, 1.0, is_myopic=True))
    penalty.init_callback(SimpleNamespace(rollout_buffer=buffer, policy=policy, num_timesteps=1))
    penalty.on_rollout_start()
    for row in corrections:
        penalty.update_locals({"infos": [{"correction": x} for x in row]})
        penalty.on_step()
    penalty.on_rollout_end()
    owed = 2 * (0.5 + 0.2 / 0.1)
    expected = [owed, 0, 0, 0] if is_steady else [0, 0, owed, 0]
    np.testing.assert_allclose((before - buffer.advantages).ravel(), expected, atol=1e-5)


def test_only_a_new_run_without_a_penalty_of_its_own_pays_the_recipes(tmp_path):
    old = shutil.copytree(ROOT / "tests" / "formats" / "1" / "run", tmp_path / "old")
    assert not isinstance(train("SingleIntegrator", steps=1, out=old).model.env, VecRewardPenalty)
    assert train("SingleIntegrator", steps=1, filter_options={"penalty": 0.1}).toll is None
    for _ in "new", "resumed":
        new = train("SingleIntegrator", steps=1, out=tmp_path / "new")
        assert isinstance(new.model.env, VecRewardPenalty)
    assert load_run(tmp_path / "new").toll == new.toll


def test_a_run_in_format_1_opens():
    run = load_run(ROOT / "tests" / "formats" / "1" / "run")
    env = run.make_env()
    observation, done = env.reset(seed=0)[0], False
    while not done:
        observation, _, terminated, truncated, info = env.step(
            run.model.predict(observation, deterministic=True)[0]
        )
        done = terminated or truncated
    assert info["is_success"]


def test_a_run_from_a_later_release_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(
        json.dumps({"format": "ubf-gym training run", "format_version": 99})
    )
    with pytest.raises(ValueError, match="Upgrade ubf-gym"):
        load_run(tmp_path)
