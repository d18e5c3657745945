"""Filters by name, through Gymnasium's registry and as a stable-baselines3 `VecEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from ubf_gym.wrappers import UBFSafetyFilter, make_sb3_vec_env
from ubf_gym.wrappers.sb3 import SB3VecEnv

ID = "UBF/SingleIntegrator-v0"
ACTIONS = np.random.default_rng(0).uniform(-1, 0.2, (30, 2, 2))


def rollout(env, actions):
    env.reset(seed=0)
    steps = [env.step(action) for action in actions]
    env.close()
    return [(*step[:4], step[4]["input"]) for step in steps]


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_every_vectorization_mode_takes_a_filter(mode):
    settings = {"filter": "UBF", "filter_options": {"penalty": 0.5}, "max_episode_steps": 20}
    found = rollout(gym.make_vec(ID, 2, mode, **settings), ACTIONS)
    native = rollout(gym.make_vec(ID, 2, **settings), ACTIONS)
    unfiltered = rollout(gym.make_vec(ID, 2, filter="none", max_episode_steps=20), ACTIONS)
    assert (native[19][4] != unfiltered[19][4]).any()
    for one, two in zip(found, native, strict=True):
        for a, b in zip(one, two, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-6)


def test_make_takes_a_filter_and_its_spec_builds_the_same():
    options = {"penalty": 0.5, "initial_input": np.array([-0.1, 0.0])}
    expected = rollout(UBFSafetyFilter(gym.make(ID), **options), ACTIONS[:, 0])
    env = gym.make(ID, filter="ubf", filter_options=options)
    for same in env, gym.make(env.spec):
        np.testing.assert_equal(rollout(same, ACTIONS[:, 0]), expected)


@pytest.mark.parametrize("filter", ["none", "clf_cbf", "ubf"])
def test_a_spec_with_a_filter_survives_json(filter):
    env = gym.wrappers.ClipAction(gym.make(ID, filter=filter, max_episode_steps=7))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert str(again) == str(env)
    np.testing.assert_equal(rollout(again, ACTIONS[:7, 0]), rollout(env, ACTIONS[:7, 0]))


def test_make_still_offers_lists_of_frames():
    env = gym.make(ID, render_mode="rgb_array_list")
    env.reset(seed=0)
    assert len(env.render()) == 1


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_options_without_a_filter_are_refused(make):
    with pytest.raises(ValueError, match="needs a filter"):
        make(ID, filter_options={"penalty": 0})


@pytest.mark.parametrize("filter", ["ubf", "ubf_gym.wrappers:UBFSafetyFilter"])
def test_the_sb3_vector_answers_for_single_environments(filter):
    env, single = make_sb3_vec_env(ID, 3, seed=0, filter=filter), gym.make(ID, filter="ubf")
    env.set_options([{}, {"state": [5, 0]}, {}])
    env.reset()
    assert env.get_attr("action_space") == [single.action_space] * 3
    assert env.get_attr("observation_space", 1) == [single.observation_space]
    assert env.get_attr("state", [1])[0].tolist() == [5, 0]
    assert gym.make(env.get_attr("spec")[0]).observation_space == single.observation_space
    assert env.has_attr("params")
    assert not env.has_attr("action_masks")
    for info in env.reset_infos:
        np.testing.assert_equal(info.keys(), single.reset(seed=0)[1].keys())
        assert info["input"].tolist() == [0, 0]


def test_the_sb3_vector_gives_each_environment_only_its_own_info():
    class Arrivals(gym.vector.VectorWrapper):
        def step(self, actions):
            *step, info = self.env.step(actions)
            nested = {"order": np.arange(2), "_order": np.ones(2, bool)}
            return *step, info | {"arrival": nested, "_arrival": step[2]}

    inner = gym.make_vec(ID, 2, filter="none", autoreset_mode=AutoresetMode.DISABLED)
    env = SB3VecEnv(Arrivals(inner))
    env.set_options([{}, {"state": inner.unwrapped.task.goal}])
    env.reset()
    env.reset_infos[:] = [{}, {}]
    _, _, dones, infos = env.step(np.zeros((2, 2)))
    assert dones.tolist() == [False, True]
    assert [info.get("arrival") for info in infos] == [None, {"order": 1}]
    assert ["cost" in info for info in env.reset_infos] == [False, True]
    assert not any(key.startswith("_") for key in infos[1])
