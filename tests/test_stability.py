"""`stability=True` on the built-in tasks, judged on the real trajectory."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra
from systems import ALL_TASKS

from ubf_gym.agents.scripted import SCRIPTED
from ubf_gym.benchmarks.evaluation.episodes import run_episodes
from ubf_gym.benchmarks.evaluation.metrics import measure
from ubf_gym.envs.guides.balls import GRAZE
from ubf_gym.envs.guides.roadmap import BERTH
from ubf_gym.envs.tasks import TASKS, get_task
from ubf_gym.wrappers import UBFSafetyFilter

DIAGONAL = np.pi / 4
CUP = [(2 + 1.3 * np.array([np.cos(a), np.sin(a)]), 0.45) for a in np.linspace(-0.9, 2.5, 8)]
"""Overlapping obstacles that open away from the goal."""


def make(task, **options):
    return UBFSafetyFilter(gym.make(f"UBF/{task}-v0", **options), stability=True)


def episode(env, state, policy=None):
    """The states and the infos, of an idle agent by default."""
    env.reset(seed=0, options=None if state is None else {"state": state})
    states, infos, done = [env.unwrapped.state.copy()], [], False
    while not done:
        action = policy(states[-1], infos) if policy else np.zeros(env.action_space.shape)
        *_, terminated, truncated, info = env.step(action)
        states.append(env.unwrapped.state.copy())
        infos.append(info)
        done = terminated or truncated
    assert infos[-1]["episode_cost"] == infos[-1]["episode_uncertified"] == 0
    return np.array(states), infos


@pytest.mark.parametrize(
    ("task", "layout"), [*((task, "fixed") for task in ALL_TASKS), ("DoubleIntegrator", "random")]
)
@pytest.mark.slow
def test_an_idle_agent_arrives_within_the_episode(task, layout):
    episodes = run_episodes(task, "ubf-stable", {}, SCRIPTED["idle"], 10, 0, layout=layout)
    found = measure(episodes, TASKS[task]())
    assert (sum(found["success"]), sum(found["violated"]), sum(found["failures"])) == (10, 0, 0)


def head_on(task, place, speed):
    """On the line from the goal through the centres of the obstacles, and moving along it."""
    return {
        "SingleIntegrator": [place] * 2,
        "DoubleIntegrator": [place] * 2 + [speed / 2**0.5] * 2,
        "Bicycle": [place, place, DIAGONAL, speed],
        "Quadrotor": [place] * 3 + [0] * 3 + [speed / 3**0.5] * 3 + [0] * 3,
    }[task]


@pytest.mark.parametrize("task", ["SingleIntegrator", "DoubleIntegrator", "Bicycle", "Quadrotor"])
def test_it_arrives_from_a_head_on_start(task):
    flies = task == "Quadrotor"
    env = make(task, obstacles=[((3,) * 3, 0.6), ((1.5,) * 3, 0.5)]) if flies else make(task)
    for place, speed in [(0.3, 0), (0.8, 0), (1.1, 0), (2.4, 0), (0.2, 2), (0.7, 1), (2.1, 0.5)]:
        assert episode(env, head_on(task, place, speed))[1][-1]["is_success"], (place, speed)


def test_it_leads_out_of_a_cup_of_overlapping_obstacles():
    states, infos = episode(make("SingleIntegrator", obstacles=CUP), [2, 2])
    assert infos[-1]["is_success"]
    assert np.linalg.norm(states - 4.5, axis=1).max() > np.linalg.norm(states[0] - 4.5) + 0.5


def test_a_goal_that_is_walled_off_is_reported_and_safe():
    env = make("SingleIntegrator", obstacles=[((3, 6), 2.2), ((6, 3), 2.2)], goal=(5.5, 5.5))
    infos = episode(env, [0, 0])[1]
    assert not infos[-1]["is_success"]
    assert np.mean([info["stability_relaxed"] for info in infos[-50:]]) > 0.5


@pytest.mark.parametrize("side", [-1, 1])
def test_a_fast_agent_is_left_alone_on_either_side(side):
    """It starts nearer to one side, and follows an arc at twice the pace."""
    env, across = make("SingleIntegrator", obstacles=[((2, 2), 0.4), ((5.5, 0), 0.1)]), [1, -1]

    def policy(x, infos):
        bulge = side * 0.5 * np.clip((3.6 - x.mean()) / 1.5, 0, 1) * np.array(across)
        way = min(x.mean() + 1.2, 4.5) + bulge - x
        u = infos[-1]["input"] if infos else np.zeros(2)
        change = 7 * way / np.linalg.norm(way) - u
        return change / max(np.abs(change).max(), 1)

    states, infos = episode(env, [0.1, -0.1], policy)
    assert infos[-1]["is_success"]
    assert side * states[np.abs(states.mean(axis=1) - 2).argmin()] @ across > 0
    assert {info["filter_status"] for info in infos[:-2]} == {"passed"}


def test_a_step_that_is_not_relaxed_keeps_the_pace():
    env, random = make("SingleIntegrator"), np.random.default_rng(0)
    states, infos = episode(env, [-0.5, 5], lambda x, infos: random.uniform(-1, 0.5, 2) * [1, -1])
    task, distances = env.unwrapped.task, np.linalg.norm(states - 4.5, axis=1)
    is_far = distances[:-1] > 0.5
    assert not any(info["stability_relaxed"] for info in infos[: is_far.sum()])
    under_way = int(np.ceil(task.pace.cruise / task.pace.recovery / task.dt)) + 10
    speeds = -np.diff(distances)[is_far][under_way:] / task.dt
    assert len(speeds) > 20
    assert speeds.min() > 0.98 * task.pace.cruise


@pytest.mark.parametrize("task", ALL_TASKS)
def test_it_stays_at_the_goal(task):
    env = make(task, terminate_on_goal=False, max_episode_steps=2 * TASKS[task].episode_steps)
    kind, states = TASKS[task], episode(env, None)[0]
    last = states[-kind.episode_steps // 3 :, : len(kind.goal)]
    assert np.linalg.norm(last - kind.goal, axis=1).max() < kind.goal_radius


def test_the_chart_is_that_of_scipy_on_sampled_legs():
    task = get_task("SingleIntegrator", len(CUP))
    roadmap, params = task.roadmap(), task.pack(task.goal, [[*c, r] for c, r in CUP])
    with jax.enable_x64(True):
        chart = np.array(jax.jit(roadmap.chart)(params))
        locate = jax.jit(jax.vmap(roadmap.waypoint, (0, None)))
        points = np.vstack([task.goal, locate(np.arange(roadmap.size), params)])
        radius = float(task.guard_radius(0.45))
    centers = np.array([center for center, _ in CUP])
    is_open = (np.linalg.norm(points[:, None] - centers, axis=2) > radius + BERTH / 2).all(axis=1)
    points, chart = points[is_open], chart[is_open[1:]]
    legs = np.linspace(points[:, None], points[None], 200)
    rooms = np.linalg.norm(legs[..., None, :] - centers, axis=-1)
    wanted = np.minimum(radius + BERTH, np.minimum(rooms[0], rooms[-1]) - GRAZE)
    lengths = np.linalg.norm(points[:, None] - points, axis=2)
    shortest = dijkstra(lengths * (rooms.min(axis=0) >= wanted).all(axis=-1), indices=0)[1:]
    assert (shortest > lengths[0, 1:] + 1).any()
    np.testing.assert_allclose(chart, shortest, atol=0.02)
