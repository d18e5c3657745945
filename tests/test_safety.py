"""Short versions of `ubf-gym stress`, judged by an independent integration at dt/10."""

import gymnasium as gym
import numpy as np
import pytest
from systems import ALL_TASKS, MAIN_TASKS

from ubf_gym import SafetyWarning
from ubf_gym.benchmarks import stress
from ubf_gym.runtime.program import Program, Table
from ubf_gym.wrappers import UBFSafetyFilter

WINDS = {
    "SingleIntegrator": [0.5, -0.5],
    "DoubleIntegrator": [0.8, -0.8],
    "Quadrotor": [0.4, -0.4, -0.4],
}


def run(task, agent, filter="ubf", options=None, episodes=8, steps=300, **env_kwargs):
    return stress.run(
        task, agent, filter, options or {}, env_kwargs, episodes=episodes, steps=steps, seed=0
    )


@pytest.mark.parametrize("agent", stress.AGENTS)
@pytest.mark.parametrize("task", ALL_TASKS)
def test_no_violation_where_the_unfiltered_agent_has_some(task, agent):
    outcome = run(task, agent, episodes=64 if agent == "random" else 8)  # enough for a rate of 1%
    assert (outcome.violating_episodes, outcome.uncertified_steps) == (0, 0)
    assert run(task, agent, "none").violating_episodes >= 6
    if agent == "random":
        assert outcome.backup_rate <= (0.1 if task == "Quadrotor" else 0.01)


@pytest.mark.parametrize("task", ALL_TASKS)
@pytest.mark.slow
def test_xla_is_as_safe_and_agrees_with_native_code(task):
    for agent in stress.AGENTS:
        outcome = run(task, agent, options={"backend": "xla"}, episodes=2, steps=120)
        assert (outcome.violating_episodes, outcome.uncertified_steps) == (0, 0)
    native, xla = (
        gym.make_vec(f"UBF/{task}-v0", 2, filter="ubf", filter_options=o)
        for o in ({}, {"backend": "xla"})
    )
    assert (native.backend, xla.backend) == ("native", "xla")
    native.reset(seed=0), xla.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-0.5, 1, (25, *native.action_space.shape)):
        one, two = native.step(action)[4], xla.step(action)[4]
        np.testing.assert_allclose(one["input"], two["input"], atol=1e-6)
    assert one["episode_interventions"].sum() > 0


@pytest.mark.parametrize("task", MAIN_TASKS)
@pytest.mark.slow
def test_random_layouts(task):
    for agent in stress.AGENTS:
        outcome = run(task, agent, steps=150, layout="random")
        assert (outcome.violating_episodes, outcome.uncertified_steps) == (0, 0)


@pytest.mark.parametrize("task", MAIN_TASKS[:2])
@pytest.mark.slow
def test_stability_brings_a_random_agent_home(task):
    outcome = run(task, "random", "ubf-stable", episodes=20, steps=500)
    assert (outcome.violating_episodes, outcome.success) == (0, 1.0)


@pytest.mark.parametrize("task", MAIN_TASKS)
@pytest.mark.slow
def test_declared_wind_is_withstood_and_undeclared_wind_is_not(task):
    wind, size = WINDS[task], {"episodes": 3, "steps": 150} if task == "Quadrotor" else {}
    assert (
        run(task, "held", options={"disturbance": wind[0]}, wind=wind, **size).violating_episodes
        == 0
    )
    assert run(task, "held", wind=wind).violating_episodes > 0


@pytest.mark.parametrize(
    ("physics", "declared"),
    [
        ({"wind": [0.8, 0]}, {"disturbance": 0.8}),
        ({"mass": 1.07}, {"disturbance": 0.8}),
        ({"sensor_noise": 0.02}, {"noise": 0.02}),
    ],
)
def test_only_undeclared_model_error_warns_and_only_once(physics, declared, recwarn):
    def off_model(**options):
        env = UBFSafetyFilter(gym.make("UBF/DoubleIntegrator-v0", **physics), **options)
        env.reset(seed=0)
        recwarn.clear()
        assert max(env.step(np.ones(2))[4]["residual"] for _ in range(100)) > 0.01
        return [w.category for w in recwarn if "prediction" in str(w.message)]

    assert off_model() == [SafetyWarning]
    assert off_model(**declared) == []
    assert run("DoubleIntegrator", "held", options=declared, **physics).violating_episodes == 0


@pytest.mark.parametrize("task", MAIN_TASKS[:2])
@pytest.mark.slow
def test_corrections_are_near_the_smallest_on_a_grid(task):
    env = UBFSafetyFilter(
        gym.make(f"UBF/{task}-v0", max_episode_steps=10_000, terminate_on_goal=False)
    )
    filter, grid = (
        env.safety.certifier,
        np.stack(np.meshgrid(*[np.linspace(-1, 1, 161)] * 2), axis=-1),
    )
    grid, example = grid.reshape(-1, 2), (filter.example, np.zeros(2), False)

    def meets_the_condition(row):
        z, rate, _ = row
        after = filter.design.problem.system.advance(z, z.u + env.safety.model.dt * rate)
        (_, future, now), then = filter.afresh(z), filter.afresh(after)[2]
        keeps_barrier = then.barrier >= (1 - env.unwrapped.task.gamma) * now.barrier
        return z, rate, then.certified & keeps_barrier & (then.ease >= future.least_ease)

    table, program = Table(example, len(grid)), Program(meets_the_condition, example, "native")
    (_, info), ratios, random = env.reset(seed=0), [], np.random.default_rng(0)
    while len(ratios) < 60:
        x, u, action = env.unwrapped.state, info["input"], random.uniform(-1, 1, 2)
        info = env.step(action)[4]
        if info["correction"] and random.random() < 0.3:
            table.write((filter.example._replace(x=x, u=u), 50 * grid, False))
            table.run(program)
            smallest = np.linalg.norm(grid[table.read()[2]] - action, axis=1).min(initial=np.inf)
            ratios.append(info["correction"] / smallest)
    print(
        f"{task}: median {np.median(ratios):.3f}, 90th percentile {np.percentile(ratios, 90):.3f}"
    )
    assert 0.95 < np.median(ratios) <= 1.1
