"""`info` and recomputed rewards, as other tools use them."""

import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import SyncVectorEnv
from stable_baselines3 import SAC, HerReplayBuffer
from systems import DT, Cart, cart_filter

from ubf_gym import Box, Constraint, SafetyWarning, Status
from ubf_gym.wrappers import CLFCBFFilter, InputRate, UBFSafetyFilter, VectorUBFSafetyFilter

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
SAFETY, TASK = cart_filter(), "UBF/DoubleIntegrator-v0"
EVERY_KIND = [
    lambda **_: gym.make(TASK),
    lambda **_: gym.make_vec(TASK, 2),
    lambda **options: UBFSafetyFilter(gym.make(TASK), **options),
    lambda **options: CLFCBFFilter(gym.make(TASK), **options),
    lambda **options: InputRate(gym.make(TASK), **options),
    lambda **options: UBFSafetyFilter(Cart(), SAFETY, **options),
    lambda **options: gym.make_vec(TASK, 2, filter="ubf", filter_options=options),
    lambda **options: gym.make_vec(TASK, 2, filter="none", filter_options=options),
    lambda **options: VectorUBFSafetyFilter(SyncVectorEnv([Cart] * 2), SAFETY, **options),
]


def first_infos(env):
    return env.reset(seed=0)[1], env.step(np.zeros(env.action_space.shape))[4]


@pytest.mark.parametrize("make", EVERY_KIND)
@pytest.mark.parametrize("codes", [False, True])
def test_a_reset_has_the_keys_and_types_of_a_step(make, codes):
    start, step = (
        {key: (type(v), np.shape(v), getattr(v, "dtype", None)) for key, v in info.items()}
        for info in first_infos(make(status_codes=codes))
    )
    assert start == step


def test_a_reset_reports_the_start():
    info = InputRate(gym.make(TASK)).reset(options={"state": [5.75, 0, 0, 0]})[1]
    assert (info["state_margin"], info["barrier"], info["cost"]) == (0.25, 0.25, 0)


@pytest.mark.parametrize("make", EVERY_KIND[2:])
def test_status_codes_make_every_entry_a_number(make):
    for info in first_infos(make(status_codes=True)):
        assert {np.asarray(value).dtype.kind for value in info.values()} <= set("bif")
        assert np.isin(info["filter_status"], [status.code for status in Status]).all()


def test_statuses_stay_text():
    text = first_infos(UBFSafetyFilter(gym.make(TASK)))[1]["filter_status"]
    batch = first_infos(gym.make_vec(TASK, 2, filter="ubf"))[1]["filter_status"]
    for one in text, pickle.loads(pickle.dumps(text)), batch[0], json.loads(json.dumps(text)):
        assert (one, f"{one}", {"passed": 1}[one]) == (Status.PASSED, "passed", 1)
    copies = np.array([text, text]), np.array([batch])[0], pickle.loads(pickle.dumps(batch))
    for many in batch, batch[::-1], *copies:
        assert many.tolist() == ["passed"] * 2
        assert type(many == "passed") is np.ndarray
        assert (many == "passed").sum() == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.NumpyToTorch(UBFSafetyFilter(gym.make(TASK))),
        lambda: gym.wrappers.vector.NumpyToTorch(gym.make_vec(TASK, 2, filter="ubf")),
        lambda: gym.wrappers.vector.NumpyToTorch(
            SyncVectorEnv([lambda: UBFSafetyFilter(gym.make(TASK), status_codes=True)] * 2)
        ),
    ],
)
def test_conversion_to_torch_gives_the_codes(make):
    env = make()
    assert (env.reset(seed=0)[1]["filter_status"] == Status.PASSED.code).all()
    infos = [env.step(-torch.ones(env.action_space.shape))[4] for _ in range(10)]
    assert all(isinstance(value, torch.Tensor) for value in infos[-1].values())
    codes = {code for info in infos for code in info["filter_status"].ravel().tolist()}
    assert {Status.PASSED.code, Status.CORRECTED.code} <= codes <= {0, 1, 2}


class Costly(Cart):
    def __init__(self, cost):
        super().__init__()
        self.cost = cost

    def step(self, action):
        return *super().step(action)[:4], {"cost": self.cost}


@pytest.mark.parametrize(
    ("inner", "cost"),
    [
        (0.7, 1),
        (0, 0),
        (True, 1),
        (np.array([0, 0.2]), 1),
        ({"heat": 0.0, "wear": 3.0}, 1),
        (None, 0),
    ],
)
def test_an_inner_cost_keeps_its_value(inner, cost):
    warnings.filterwarnings("ignore", "The environment reported a cost")
    info = first_infos(UBFSafetyFilter(Costly(inner), SAFETY))[1]
    np.testing.assert_equal((info["inner_cost"], info["cost"]), (inner, cost))
    info = first_infos(VectorUBFSafetyFilter(SyncVectorEnv([lambda: Costly(inner)]), SAFETY))[1]
    assert info["cost"].tolist() == [cost]


def test_inner_costs_batch_without_rounding():
    env = SyncVectorEnv([lambda c=c: InputRate(Costly(c), 30, DT) for c in (0, 0.7)])
    assert first_infos(env)[1]["inner_cost"].tolist() == [0, 0.7]


@pytest.mark.parametrize(
    "settings",
    [
        {"spec": SAFETY},
        {"spec": Box(-1, 1), "rate_limit": 30, "dt": DT},
        {
            "spec": Constraint(lambda x, u, t, params: params[0] + t - x[0]),
            "state": lambda env, _: env.x[:1],
            "params": lambda env, _: [1 - DT * len(env.received)],
            "time": lambda env, _: DT * len(env.received),
            "rate_limit": 30,
            "dt": DT,
        },
    ],
)
def test_an_unfiltered_baseline_reports_its_violations(settings):
    env = InputRate(Cart(), violation_penalty=2.0, **settings)
    env.reset(seed=0)
    for _ in range(30):
        _, reward, _, _, info = env.step(np.ones(1))
        position = env.unwrapped.x[0]
        assert (info["cost"], reward) == (position > 1, -2 * (position > 1))
    assert info["episode_cost"] > 5
    assert info["barrier"] == pytest.approx(1 - position)


class Reach(Cart):
    """A goal-conditioned cart, whose own reward also depends on its own cost."""

    def __init__(self):
        super().__init__()
        space = self.observation_space
        keys = "observation", "achieved_goal", "desired_goal"
        self.observation_space = gym.spaces.Dict(dict.fromkeys(keys, space))

    def _observe(self):
        x = self.x.copy()
        return {"observation": x, "achieved_goal": x, "desired_goal": np.array([2.0, 0.0])}

    def compute_reward(self, achieved, desired, info):
        costs = info["cost"] if isinstance(info, dict) else [i.get("cost", 0) for i in info]
        return np.array(costs) - np.abs(achieved - desired)[..., 0]

    def step(self, action):
        seen, info = super().step(action)[0], {"cost": -0.5}
        reward = self.compute_reward(seen["achieved_goal"], seen["desired_goal"], info)
        return seen, reward, False, False, info


def reach(**options):
    inner = gym.wrappers.TimeLimit(Reach(), 30)
    return UBFSafetyFilter(inner, SAFETY, lambda env, seen: seen["observation"], **options)


def test_a_recomputed_reward_equals_the_steps():
    env = reach(penalty=2.0)
    env.reset(seed=0)
    seen, rewards, _, _, infos = zip(*(env.step(np.ones(1)) for _ in range(30)), strict=True)
    goals = [np.array([s[key] for s in seen]) for key in ("achieved_goal", "desired_goal")]
    assert infos[-1]["correction"] > 0.5
    assert env.compute_reward(goals[0][-1], goals[1][-1], infos[-1]) == rewards[-1]
    for batch in infos, np.array(infos):
        np.testing.assert_allclose(env.compute_reward(*goals, batch), rewards, rtol=1e-15)
    with pytest.warns(SafetyWarning, match="copy_info_dict=True.*penalty=0"):
        env.compute_reward(*goals, [{}] * 30)
    env.compute_reward(*goals, [{}] * 30)
    reach(penalty=0).compute_reward(*goals, [{}] * 30)
    assert not UBFSafetyFilter(Cart(), SAFETY).has_wrapper_attr("compute_reward")


def test_hindsight_replay_pays_the_penalty():
    replay = {
        "replay_buffer_class": HerReplayBuffer,
        "replay_buffer_kwargs": {"copy_info_dict": True},
    }
    env = reach(penalty=2.0)
    agent = SAC("MultiInputPolicy", env, buffer_size=200, learning_starts=200, seed=0, **replay)
    buffer = agent.learn(120).replay_buffer
    samples = buffer.sample(256)
    seen = samples.next_observations
    own = -0.5 - (seen["achieved_goal"] - seen["desired_goal"])[:, 0].abs().numpy()
    paid = own - samples.rewards[:, 0].numpy()
    penalties = np.array([2 * info["correction"] ** 2 for info in buffer.infos[:120, 0]])
    assert np.abs(paid[:, None] - penalties).min(axis=1).max() < 1e-4
    assert (paid > 0.01).mean() == pytest.approx((penalties > 0.01).mean(), abs=0.1)
    assert paid.max() > 0.1
