"""`make_jax_env` against the Gymnasium environments, with float64 off as users have it."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import train_in_jit
from jax.extend.random import threefry_2x32
from scipy import stats
from systems import ALL_TASKS

from ubf_gym import Status
from ubf_gym.runtime.random import Random, threefry
from ubf_gym.wrappers import make_jax_env

KEY = jax.random.key(0)
CASES = [(task, "ubf", {}, {}) for task in ALL_TASKS] + [
    ("SingleIntegrator", "ubf-stable", {"penalty": 0.3}, {"layout": "random"}),
    ("SingleIntegrator", "ubf-paper", {}, {"goal": [4, 1]}),
    ("SingleIntegrator", "ubf-high-order", {"action": "input"}, {"mass": 1.01}),
    ("DoubleIntegrator", "penalty", {}, {"wind": [0.3, 0], "terminate_on_violation": True}),
]


@pytest.mark.parametrize(("task", "filter", "options", "settings"), CASES)
@pytest.mark.filterwarnings("ignore::ubf_gym.SafetyWarning")
@pytest.mark.slow
def test_it_matches_gymnasium_from_the_same_state(task, filter, options, settings):
    assert not jax.config.jax_enable_x64
    named = {"filter": filter, "filter_options": options, "max_episode_steps": 25, **settings}
    real, env = gym.make(f"UBF/{task}-v0", **named), make_jax_env(f"UBF/{task}-v0", **named)
    assert (env.observation_space, env.action_space) == (real.observation_space, real.action_space)
    expected, _ = real.reset(seed=1)
    observation, state = env.reset(KEY, state=real.unwrapped.state, layout=real.unwrapped.params)
    np.testing.assert_allclose(observation, expected, atol=1e-6)
    random, ended = np.random.default_rng(0), False
    while not ended:
        action = random.uniform(-0.3, 1, real.action_space.shape)
        expected, *outcome, info = real.step(action)
        observation, state, *own, own_info = env.step(KEY, state, action)
        info |= {"filter_status": Status(info["filter_status"]).code}
        info |= {"final_observation": expected, "final_obs": expected}
        assert own_info.keys() == info.keys()
        for key, value in info.items():
            np.testing.assert_allclose(own_info[key], value, 1e-4, 1e-5, err_msg=key)
        np.testing.assert_allclose(own, outcome, atol=1e-5)
        ended = outcome[1] or outcome[2]
    assert info["episode_interventions"] > 0 or filter == "penalty"
    assert (state.t, observation.dtype) == (0, jnp.float32)


@pytest.mark.parametrize(("filter", "is_safe"), [("ubf", True), (None, False)])
@pytest.mark.slow
def test_a_batch_under_jit_and_scan_resets_by_itself(filter, is_safe):
    env = make_jax_env("SingleIntegrator", filter, layout="random", max_episode_steps=40)

    @jax.jit
    def run(keys):
        def step(states, key):
            keys = jax.random.split(key, 16)
            _, states, _, _, truncated, info = jax.vmap(env.step)(keys, states, actions)
            return states, (truncated, info["cost"], info["filter_status"], states.params)

        actions = jax.vmap(env.action_space(env.default_params).sample)(keys)
        return jax.lax.scan(step, jax.vmap(env.reset)(keys)[1], jax.random.split(KEY, 100))[1]

    truncated, cost, status, layouts = run(jax.random.split(KEY, 16))
    assert (cost.sum() == 0) == is_safe
    assert not (status == Status.UNCERTIFIED.code).any()
    assert truncated.sum() > 16
    assert len(np.unique(layouts[..., 0])) > 32


def test_sensor_noise_is_drawn_from_the_key():
    env = make_jax_env("SingleIntegrator", "none", sensor_noise=0.1)
    state = env.reset(KEY)[1]
    seen = [env.step(jax.random.key(seed), state, jnp.zeros(2))[0] for seed in (1, 1, 2)]
    assert (seen[0] == seen[1]).all()
    assert 0 < np.abs(seen[0] - seen[2]).max() * 3.5 <= 0.2


@pytest.mark.parametrize("name", ["final_observation", "final_obs"])
def test_the_last_observation_outlives_the_reset(name):
    def first_step(limit):
        env = make_jax_env("SingleIntegrator", "none", max_episode_steps=limit)
        return env.step(KEY, env.reset(KEY)[1], jnp.ones(2))

    (expected, *_, going_on), (fresh, *_, truncated, ended) = first_step(2), first_step(1)
    assert truncated
    assert ended[name].tolist() == going_on[name].tolist() == expected.tolist() != fresh.tolist()


def test_a_nan_action_holds_the_input():
    env = make_jax_env("SingleIntegrator", "none")
    state = env.step(KEY, env.reset(KEY)[1], jnp.ones(2))[1]
    assert env.step(KEY, state, jnp.array([jnp.nan, 1]))[1].u.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: make_jax_env("Quadrotor", "clf-cbf"), "outside JAX"),
        (lambda: make_jax_env("Quadrotor", render_mode="human"), "render_mode"),
        (lambda: make_jax_env("Quadrotor", wnid=1), "Valid names"),
        (lambda: make_jax_env("Bicycle", None).reset(KEY, state=[0]), r"shape \(4,\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@pytest.mark.slow
def test_the_example_learns_inside_jit_without_a_violation():
    success, violations = train_in_jit.train()
    assert violations.sum() == 0
    assert success[-1] > success[0] + 0.3


def test_the_generator_is_jaxs_own_threefry():
    key, counts = np.uint32([7, 2**32 - 3]), np.arange(8, dtype=np.uint32) * 99_991
    found = np.concatenate(threefry(jnp.asarray(key), *jnp.split(counts, 2)))
    assert found.tolist() == threefry_2x32(key, counts).tolist()


def test_draws_have_their_distributions():
    with jax.enable_x64(True):
        random = Random([1, 2])
        flat, normal = random.uniform(-1, 3, (50, 40)).ravel(), random.normal(2, 0.5, 2000)
    assert stats.kstest(np.array(flat), "uniform", (-1, 4)).pvalue > 0.01
    assert stats.kstest(np.array(normal), "norm", (2, 0.5)).pvalue > 0.01


@pytest.mark.slow
def test_the_kernel_under_nested_vmaps_does_what_xla_does():
    keys, found = jax.random.split(KEY, (3, 50)), []
    for backend in "native", "xla":
        options = {"filter_options": {"backend": backend}, "layout": "random", "sensor_noise": 0.1}
        env = make_jax_env("SingleIntegrator", "ubf-high-order", max_episode_steps=1, **options)

        def step(key, env=env):
            return env.step(key, env.reset(key)[1], jnp.ones(2))

        compiled = jax.jit(jax.vmap(jax.vmap(step))).lower(keys).compile()
        assert ("ubf_gym_" in compiled.as_text()) == (backend == "native")
        observation, _, reward, *_ = compiled(keys)
        found.append(np.dstack([observation, reward]))
    np.testing.assert_allclose(*found, atol=1e-5)
    assert len(np.unique(found[0][..., 0])) == 150
