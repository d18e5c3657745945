"""Gusts, in the single, the vector and the JAX environment."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from systems import ALL_TASKS

from ubf_gym.benchmarks import stress
from ubf_gym.benchmarks.stress import judge
from ubf_gym.wrappers import make_jax_env

ENDLESS = {"terminate_on_goal": False, "max_episode_steps": 10_000}


def winds(env, seed, steps):
    env.reset(seed=seed)
    idle = np.zeros(env.action_space.shape)
    return np.array([env.step(idle) and env.unwrapped.wind for _ in range(steps)])


def assert_switches_at_random(blown, bound):
    """Of the single integrator's copies, indexed by step and then copy."""
    np.testing.assert_allclose(np.abs(blown), np.broadcast_to(bound, blown.shape), atol=1e-3)
    corners = (blown > 0) @ [1, 2]
    np.testing.assert_allclose(np.bincount(corners.ravel()) / corners.size, 0.25, atol=0.06)
    # One step in 25 draws a corner, and a quarter of those draw the same again.
    assert (np.diff(corners, axis=0) != 0).mean() == pytest.approx(0.03, rel=0.15)


def test_random_gusts_are_seeded_and_alike_in_one_environment_and_many():
    settings = {"gusts": [0.5, 0.2], "wind": [1, 0], **ENDLESS}
    many = winds(gym.make_vec("UBF/SingleIntegrator-v0", 100, **settings), 3, 300)
    assert_switches_at_random(many - [1, 0], [0.5, 0.2])
    one = gym.make("UBF/SingleIntegrator-v0", **settings)
    for copy in 0, 7, 0:
        np.testing.assert_array_equal(winds(one, 3 + copy, 300), many[:, copy])


@pytest.mark.slow
def test_random_gusts_in_jax():
    env = make_jax_env("SingleIntegrator", "none", gusts=0.5, **ENDLESS)

    def episode(key):
        def step(state, _):
            after = env.step(key, state, np.zeros(2))[1]
            return after, (after.x - state.x) / 0.02

        return jax.lax.scan(step, env.reset(key)[1], length=300)[1]

    blown = jax.jit(jax.vmap(episode, out_axes=1))(jax.random.split(jax.random.key(0), 100))
    assert_switches_at_random(np.asarray(blown), 0.5)


@pytest.mark.parametrize(
    ("task", "position", "direction"),
    [
        ("DoubleIntegrator", [5.5, 2], [1, 0]),
        ("DoubleIntegrator", [3.7, 2.4], [-1, 1]),
        ("Quadrotor", [5, 5, 0.4], [0, 0, -1]),
        ("Quadrotor", [2.5, 3.5, 3.5], [1, -1, -1]),
        ("Corridor", [2.5, 1.2], [0, 1]),
    ],
)
def test_a_hostile_gust_pushes_towards_the_nearest_constraint(task, position, direction):
    env = gym.make(f"UBF/{task}-v0", gusts=0.4, gust_mode="hostile")
    base = env.unwrapped
    env.reset(options={"state": np.pad(position, (0, base.task.state_dim - len(position)))})
    assert not base.wind.any()
    env.step(base.task.rest_input)
    np.testing.assert_array_equal(base.wind, 0.4 * np.array(direction))


def test_hostile_gusts_in_jax():
    env = make_jax_env("SingleIntegrator", "none", gusts=0.5, gust_mode="hostile")
    key = jax.random.key(0)
    after = env.step(key, env.reset(key, state=[3.7, 2.4])[1], np.zeros(2))[1]
    np.testing.assert_allclose(after.x, [3.69, 2.41], atol=1e-6)


@pytest.mark.parametrize(
    ("task", "mode"), list(zip(ALL_TASKS, ["random", "hostile"] * 3, strict=True))
)
def test_the_reported_wind_is_the_one_that_blew(task, mode):
    env = gym.make_vec(f"UBF/{task}-v0", 8, gusts=1.5, gust_mode=mode)
    env.reset(seed=0)
    u = np.tile(env.task.rest_input, (8, 1))
    for _ in range(10):
        x = env.state
        env.step(u)
        assert (np.abs(env.wind).max(axis=1) == 1.5).all()
        expected, _ = judge.step(task, x, u, 0.0, env.params, env.wind)
        np.testing.assert_allclose(env.state, expected, atol=1e-9)


def test_the_stress_test_judges_under_the_gusts_and_adds_up_its_batches(monkeypatch):
    def run(episodes, seed):
        settings = {"gusts": 0.5, "gust_mode": "hostile"}
        sizes = {"episodes": episodes, "steps": 60, "seed": seed}
        return stress.run("SingleIntegrator", "held", "ubf", {}, settings, **sizes)

    seen, step = [], judge.step
    monkeypatch.setattr(judge, "step", lambda *given: seen.append(given[5]) or step(*given))
    monkeypatch.setattr(stress.attack, "BATCH", 4)
    whole, first, second = run(6, 0), run(4, 0), run(2, 4)
    assert (np.abs(np.vstack(seen)).max(axis=1) == 0.5).all()
    assert whole.steps == 360
    assert 0 < whole.violating_episodes == first.violating_episodes + second.violating_episodes
    assert whole.correction == pytest.approx((2 * first.correction + second.correction) / 3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gusts": -1}, "gusts must be at least 0"),
        ({"gusts": [1, 1]}, "one number or 3"),
        ({"gusts": 1, "gust_mode": "evil"}, "random, hostile"),
        ({"gust_mode": "hostile"}, "needs a bound"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make("UBF/Quadrotor-v0", **settings)
