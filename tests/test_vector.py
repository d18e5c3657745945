import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from systems import Cart, cart_filter

from ubf_gym.wrappers import UBFSafetyFilter, VectorUBFSafetyFilter, make_sb3_vec_env
from ubf_gym.wrappers.factory import make_env

SHORT = {"max_episode_steps": 17}
KEYS = (
    "cost",
    "is_success",
    "input",
    "correction",
    "barrier",
    "filter_status",
    "episode_correction",
)


def single():
    return UBFSafetyFilter(gym.make("ubf_gym:UBF/DoubleIntegrator-v0", **SHORT))


def assert_alike(one, two, steps=60):
    np.testing.assert_equal(one.reset(seed=5)[0], two.reset(seed=5)[0])
    for action in np.random.default_rng(0).uniform(-0.4, 1, (steps, *one.action_space.shape)):
        (*ours, info), (*theirs, expected) = one.step(action), two.step(action)
        np.testing.assert_equal(ours[0], theirs[0])
        np.testing.assert_allclose(ours[1:], theirs[1:], rtol=1e-14)
        for found, wanted in (
            (info, expected),
            (info.get("final_info"), expected.get("final_info", {})),
        ):
            for key in set(KEYS) & set(wanted) - {"is_success"} | set(wanted) & set(found or ()) & {
                "is_success"
            }:
                mask = wanted[f"_{key}"]
                if wanted is not expected or "final_info" not in expected:
                    np.testing.assert_array_equal(found[key][mask], wanted[key][mask])
        np.testing.assert_equal(
            list(info.get("final_obs", ())), list(expected.get("final_obs", ()))
        )
    two.close()


@pytest.mark.parametrize(
    ("task", "filter", "settings"),
    [
        ("SingleIntegrator", "ubf", {"layout": "random"}),
        ("DoubleIntegrator", "clf-cbf", {}),
        ("DoubleIntegrator", "penalty", {"sensor_noise": 0.1, "terminate_on_violation": True}),
        ("Quadrotor", "ubf", {}),
        ("MovingObstacles", "ubf", {}),
    ],
)
def test_the_native_vector_matches_single_environments(task, filter, settings):
    native = gym.make_vec(f"UBF/{task}-v0", 3, filter=filter, **SHORT, **settings)
    assert_alike(
        native, SyncVectorEnv([lambda: make_env(task, filter, {}, **SHORT, **settings)] * 3)
    )


def test_the_bare_vector_matches_too():
    bare = [
        gym.make_vec("UBF/Bicycle-v0", 3, mode, **SHORT) for mode in ("vector_entry_point", "sync")
    ]
    assert_alike(*bare)


@pytest.mark.filterwarnings("ignore:os.fork")
def test_forked_workers():
    single().reset()  # the parent has run the filter before it forks
    assert_alike(
        gym.make_vec("UBF/DoubleIntegrator-v0", 2, filter="ubf", **SHORT),
        AsyncVectorEnv([single] * 2),
    )


def test_the_vector_wrapper_finds_a_built_in_task():
    wrapped = VectorUBFSafetyFilter(gym.make_vec("UBF/DoubleIntegrator-v0", 2, "sync", **SHORT))
    assert_alike(wrapped, SyncVectorEnv([single] * 2))


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
def test_the_vector_wrapper_on_someone_elses_environments(mode):
    safety, carts = cart_filter(), [lambda n=n: gym.wrappers.TimeLimit(Cart(), n) for n in (13, 22)]
    singles = [lambda cart=cart: UBFSafetyFilter(cart(), safety) for cart in carts]
    wrapped = VectorUBFSafetyFilter(SyncVectorEnv(carts, autoreset_mode=mode), safety)
    assert_alike(wrapped, SyncVectorEnv(singles, autoreset_mode=mode))


def test_a_vector_survives_pickle_and_a_bad_action():
    env, action = gym.make_vec("UBF/DoubleIntegrator-v0", 2, filter="ubf"), np.ones((2, 2))
    env.reset(seed=0), env.step(action)
    twin = pickle.loads(pickle.dumps(env))
    with pytest.raises(ValueError, match="must be finite"):
        env.step(np.full((2, 2), np.nan))
    np.testing.assert_equal(env.step(action), twin.step(action))


@pytest.mark.parametrize("reference", [DummyVecEnv, SubprocVecEnv])
@pytest.mark.slow
def test_the_sb3_vector_matches_sb3s_own(reference):
    ours, theirs = (
        make_sb3_vec_env("UBF/DoubleIntegrator-v0", 2, seed=3, env_kwargs=SHORT),
        reference([single] * 2),
    )
    theirs.seed(3)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for action in np.random.default_rng(0).uniform(-0.4, 1, (40, 2, 2)):
        (*found, infos), (*wanted, expected) = ours.step(action), theirs.step(action)
        for one, two in zip(found, wanted, strict=True):
            np.testing.assert_allclose(one, two, rtol=1e-6)
        for info, other, done in zip(infos, expected, found[2], strict=True):
            assert ("episode" in info) == done
            np.testing.assert_equal({key: info[key] for key in other}, other)
    theirs.close()


def test_sb3_options_apply_at_the_next_reset_only():
    env = make_sb3_vec_env("UBF/SingleIntegrator-v0", 2, seed=0)
    env.set_options([{"state": [5, 0]}, {}])
    env.reset()
    assert env.get_attr("state")[0].tolist() == [5, 0]
    env.reset()
    assert env.get_attr("state")[0][0] < 1
    assert (env.get_attr("render_mode"), env.env_is_wrapped(gym.Wrapper)) == (
        [None] * 2,
        [False] * 2,
    )


def test_minus_one_is_no_limit_on_the_steps():
    env = gym.make_vec("UBF/SingleIntegrator-v0", 2, max_episode_steps=-1)
    env.reset(seed=0)
    assert not any(env.step(np.zeros((2, 2)))[3].any() for _ in range(200))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"terminate_on_goal": "no"}, "terminate_on_goal must be True or False"),
        ({"terminate_on_violation": "FALSE"}, "terminate_on_violation must be True or False"),
        ({"wnd": [1, 0]}, "'wnd'. Valid names: .*wind"),
    ],
)
def test_bad_options_of_a_task_are_named(make, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make("UBF/SingleIntegrator-v0", **settings)
