import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from systems import ALL_TASKS, MAIN_TASKS

from ubf_gym.barriers import tree
from ubf_gym.benchmarks.stress import judge
from ubf_gym.envs.rendering import APPLIED, PROPOSED
from ubf_gym.envs.tasks import TASKS
from ubf_gym.envs.tasks.filtering import task_backup
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import InputRate, UBFSafetyFilter


def make(task, **settings):
    return gym.make(f"UBF/{task}-v0", **settings)


@pytest.mark.parametrize("task", ALL_TASKS)
@pytest.mark.filterwarnings("ignore:.*recommend using a symmetric and normalized")
def test_gymnasium_accepts_the_bare_task(task):
    assert check_env(make(task).unwrapped) is None


@pytest.mark.parametrize("task", ALL_TASKS)
def test_steps_and_costs_agree_with_the_judge(task):
    physics = {"wind": np.full(len(TASKS[task].windy), 0.2), "mass": 1.1}
    env = InputRate(make(task, terminate_on_goal=False, **physics))
    base, costs = env.unwrapped, set()
    env.action_space.seed(0)
    for episode in range(12):
        env.reset(seed=episode)
        for step in range(25):
            x = base.state[None]
            info = env.step(np.clip(env.action_space.sample() + (-0.6, 0.6)[episode % 2], -1, 1))[4]
            time, u = step * base.task.dt, info["input"][None]
            expected, safe = judge.step(task, x, u, time, base.params[None], **physics)
            np.testing.assert_allclose(base.state, expected[0], rtol=1e-3, atol=1e-3)
            assert info["cost"] == 1 - safe[0]
            costs.add(info["cost"])
    assert costs == {0.0, 1.0}


def test_the_quadrotor_follows_the_papers_equations():
    inertia, u = np.array([0.01, 0.01, 0.02]), np.array([11.0, 0.03, -0.02, 0.01])
    start = np.array([1, 2, 3, 0.3, -0.4, 0.9, 0.5, -1, 0.2, 1, -2, 1.5])

    def dynamics(t, x):
        thrust = Rotation.from_euler("ZYX", x[5:2:-1]).apply([0, 0, u[0]]) - [0, 0, 9.81]
        return [*x[6:], *thrust, *(u[1:] - np.cross(x[9:], inertia * x[9:])) / inertia]

    env = make("Quadrotor")
    env.reset(options={"state": start})
    env.step(u)
    expected = solve_ivp(dynamics, (0, 0.02), start, rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(env.unwrapped.state, expected, atol=1e-7)


def test_a_violation_between_samples_counts():
    env = make("SingleIntegrator", terminate_on_violation=True)
    env.reset(options={"state": [1.4, 1.005]})  # the step cuts the edge of the obstacle
    _, _, terminated, _, info = env.step(np.array([10.0, 0]))
    assert np.linalg.norm(env.unwrapped.state - 1.5) > 0.5
    assert (info["cost"], terminated) == (1.0, True)


@pytest.mark.parametrize("terminate", [True, False])
def test_the_goal_pays_once(terminate):
    env = make("SingleIntegrator", terminate_on_goal=terminate)
    env.reset(options={"state": [4.2, 4.5]})
    _, reward, terminated, _, info = env.step(np.array([5.0, 0]))
    assert (reward, terminated, info["is_success"]) == (pytest.approx(5.095), terminate, True)
    assert env.step(np.zeros(2))[1] == pytest.approx(-0.005)


def test_a_crashed_quadrotor_stays_finite():
    env = InputRate(make("Quadrotor", max_episode_steps=1000))
    env.reset(seed=0)
    observation, reward, *_ = [env.step(np.ones(4)) for _ in range(1000)][-1]
    assert observation in env.observation_space
    assert np.isfinite([reward, *env.unwrapped.state]).all()


@pytest.mark.parametrize("name", ALL_TASKS)
def test_the_terminal_set_is_invariant_and_safe(name):
    """Sampled along random rays from rest, out to the boundary that bisection finds on each."""
    task, random, count = TASKS[name](), np.random.default_rng(0), 20_000
    params, terminal, n = task.default_params, task_backup(task).terminal.tree, task.state_dim
    rest = np.tile(np.concatenate([np.zeros(n), task.rest_input]), (count, 1))
    rest[:, : task.dims] = random.uniform(*task.arena, (count, task.dims))
    rest[:, list(task.angles)] = random.uniform(-3, 3, (count, len(task.angles)))
    if name == "MovingObstacles":
        rest[:, 0] = random.choice([0.5, 2.625, 4.625], count)
    rays = random.standard_normal(rest.shape) * random.random(rest.shape) ** 4
    rays *= 3 * np.concatenate([task.state_scale, task.input_scale])
    spec = task.rollout_spec() & task.input_spec(guarded=True)

    def probe(rest, ray, t):
        def point(distance):
            z = rest + distance * ray
            return Point.at(z[:n], z[n:], t, params)

        distance = 0.0
        for k in range(1, 16):
            further = distance + 0.5**k
            distance = jnp.where(tree.exact(terminal, point(further)) >= 0, further, distance)
        z = point(distance)
        u = z.u + task.dt * task.manoeuvre(z.x, z.u, task.gains)
        after = z._replace(x=task.model.step(z.x, u), u=u, t=t + task.dt)
        return {
            "now": tree.exact(terminal, z),
            "next": tree.exact(terminal, after),
            "spec": tree.exact(spec.tree, z),
            "is_slow": jnp.asarray(task.is_slow(z)),
        }

    found = map_rows(probe, rest=rest, ray=rays, t=random.uniform(0, 10, count))
    inside = found["now"] >= 0
    assert (inside & (found["now"] < 0.01)).sum() > count / 10
    assert found["next"][inside].min() >= -1e-12
    assert found["spec"][inside].min() >= 0
    assert found["is_slow"][inside].all()


@pytest.mark.parametrize("task", MAIN_TASKS)
def test_random_layouts_are_solvable_and_observed(task):
    env, goals = make(task, layout="random"), set()
    dims = env.unwrapped.task.dims
    for seed in range(30):
        observation, _ = env.reset(seed=seed)
        start, params = env.unwrapped.state[:dims], env.unwrapped.params
        goal, balls = params[:dims], params[dims:].reshape(3, -1)
        for index, ball in enumerate(balls):
            others = np.vstack([balls[:index], [*start, 0], [*goal, 0]])
            assert (
                np.linalg.norm(others[:, :-1] - ball[:-1], axis=1) - others[:, -1] - ball[-1] >= 0.5
            ).all()
        assert observation[-1] == pytest.approx(balls[-1, -1])
        goals.add(tuple(goal))
    assert len(goals) == 30


@pytest.mark.parametrize("obstacles", [[], [((3, 1), 0.8)], [(3, 1, 0.8)] * 20])
def test_own_obstacles_and_goal(obstacles):
    env = UBFSafetyFilter(make("SingleIntegrator", obstacles=obstacles, goal=(5, 1)))
    env.reset(options={"state": [0, 1]})
    info = [env.step(np.array([1.0, 0]))[4] for _ in range(60)][-1]
    assert (info["episode_cost"], info["is_success"]) == (0, not obstacles)


def test_sensor_noise_is_bounded_and_leaves_the_true_state():
    env = make("DoubleIntegrator", sensor_noise=0.05)
    env.reset(seed=0, options={"state": [0, 0, 0, 0]})
    errors = np.array([env.step(np.zeros(2)) and env.unwrapped.measured_state for _ in range(50)])
    assert 0.04 < np.abs(errors).max() <= 0.05
    assert not env.unwrapped.state.any()


@pytest.mark.parametrize("task", ["DoubleIntegrator", "Quadrotor"])
def test_a_frame_shows_the_proposed_and_the_applied_action(task):
    def area(frame, color):
        return (frame == [int(color[i : i + 2], 16) for i in (1, 3, 5)]).all(axis=-1).sum()

    env = UBFSafetyFilter(make(task, render_mode="rgb_array"))
    env.reset(seed=0)
    before = env.render()
    for _ in range(10):
        env.step(-np.ones(env.action_space.shape))
    after = env.render()
    assert (after.dtype, after.shape[2]) == (np.uint8, 3)
    assert area(after, PROPOSED) > area(before, PROPOSED) + 1000
    assert area(after, APPLIED) > area(before, APPLIED)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: make("Quadrotor", layout="maze"), "Valid names: fixed, random"),
        (lambda: make("Corridor", layout="random"), "one layout only"),
        (lambda: make("Quadrotor", obstacles=[((1, 1), 1)]), "3 coordinates"),
        (lambda: make("SingleIntegrator", obstacles=[((1, 1), -1)]), "radius must be above 0"),
        (lambda: make("SingleIntegrator", goal=(3, 3)), "inside obstacle 1"),
        (lambda: make("SingleIntegrator", goal=(9, 3)), "outside the arena"),
        (lambda: make("SingleIntegrator", mass=0), "mass must be"),
        (lambda: make("Quadrotor", wind=[1, 0]), r"wind must have shape \(3,\)"),
        (lambda: make("SingleIntegrator").reset(options={"state": [1]}), "'state' must have shape"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
