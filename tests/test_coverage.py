"""The viability search against closed forms and Hamilton-Jacobi reachability."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ubf_gym.benchmarks.coverage import Sizes, survey
from ubf_gym.benchmarks.coverage.cases import States, draw
from ubf_gym.benchmarks.coverage.search import comes_to_rest, find_viable
from ubf_gym.envs.tasks import TASKS, get_task

SINGLE, DOUBLE = get_task("SingleIntegrator", 2), get_task("DoubleIntegrator", 2)


def single_stop(speed):
    """Each step of 0.02 s first takes 1 m/s off the speed."""
    steps = np.floor(speed)
    return 0.02 * (steps * speed - steps * (steps + 1) / 2)


def double_stop(speed):
    """Four steps of 0.05 s brake at 2.5, 5, 7.5 and 10 m/s², and the rest at the limit."""
    return 0.2 * speed - 0.09375 + (speed - 1.25) ** 2 / (2 * np.sqrt(120))


@pytest.mark.parametrize(
    ("task", "fastest", "stop", "tolerance"),
    [(SINGLE, 10.9, single_stop, 0.01), (DOUBLE, 8, double_stop, 0.02)],
)
@pytest.mark.slow
def test_before_a_wall_the_search_finds_the_stopping_distance(task, fastest, stop, tolerance):
    speed = np.linspace(3, fastest, 16)
    points = np.zeros((2, 16, task.state_dim + 2))
    points[0, :, 0], points[1, :, 0] = 6 - stop(speed) - tolerance, 6 - stop(speed) + 0.001
    points[..., 1], points[..., 2] = 5, speed
    found = find_viable(task, States.at(task, points.reshape(32, -1)), seed=0)
    assert found.tolist() == [True] * 16 + [False] * 16


@pytest.mark.parametrize(
    ("start", "rates", "verdict"),
    [
        ([0, 5, 2, 0], [-1, -1], True),
        ([0, 5, 2, 0], [-1, -0.9], False),  # still moving
        ([0, 5, 2, 0], [-2, 0], False),  # beyond the rate limit
        ([5.99, 5, 2, 0], [-1, -1, -1, 1], False),  # through the wall and back
        ([0, 5, 10.5, 0], [1] + [-1] * 11 + [-0.5], False),  # beyond the input's bound
        ([2.9, 3.63, 10, 0], [0] + [-1] * 10, False),  # through an obstacle between two samples
        ([2.9, 3.64, 10, 0], [0] + [-1] * 10, True),
    ],
)
def test_only_a_lawful_sequence_that_ends_at_rest_counts(start, rates, verdict):
    states, along_x = States.at(SINGLE, np.array([start], float)), np.outer(rates, [1, 0])
    assert comes_to_rest(SINGLE, states, along_x[None]).tolist() == [verdict]


def test_rest_in_the_lane_of_a_moving_obstacle_does_not_count():
    task, points = get_task("MovingObstacles", 2), np.zeros((2, 6))
    points[:, :2] = [1.75, 5], [0.5, 5]
    assert comes_to_rest(task, States.at(task, points), np.zeros((2, 1, 2))).tolist() == [0, 1]


@pytest.mark.parametrize("name", TASKS)
def test_drawn_states_are_seeded_and_fill_the_arena(name):
    task = TASKS[name]()
    states = draw(task, 500, seed=1)
    np.testing.assert_array_equal(states.x, draw(task, 500, seed=1).x)
    position = states.x[:, : task.dims]
    np.testing.assert_allclose([position.min(axis=0), position.max(axis=0)], task.arena, atol=0.2)


@pytest.mark.slow
def test_a_more_timid_filter_covers_less_and_corrects_more_needlessly():
    variants = {"plain": {}, "timid": {"margin": 0.3}}
    plain, timid = survey("SingleIntegrator", variants, Sizes(300, 10, 200, 100), seed=0).variants
    assert timid.coverage[2] < 0.9 < plain.coverage[1]
    assert plain.missed == timid.missed == 0
    assert 0.4 < plain.corrections.needless[0] < 0.9 < timid.corrections.needless[0]


@pytest.mark.slow
def test_round_an_obstacle_the_search_agrees_with_hamilton_jacobi_reachability():
    """With y = x − dt·u/2, the single integrator's samples are those of ÿ = rate."""
    hj = pytest.importorskip("hj_reachability")

    class Glide(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state, time):
            return jnp.append(state[2:], jnp.zeros(2))

        def control_jacobian(self, state, time):
            return jnp.eye(4, 2, -2)

        def disturbance_jacobian(self, state, time):
            return jnp.zeros((4, 1))

    def box(low, high):
        return hj.sets.Box(jnp.array(low, float), jnp.array(high, float))

    domain = box([0.8, 1.8, -2, -8], [4, 4.2, 12, 8])
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, (41, 31, 21, 21))
    y, u = grid.states[..., :2], grid.states[..., 2:]
    distance = jnp.linalg.norm(y + 0.01 * u - 3, axis=-1) - np.sqrt(0.4)
    margin = jnp.minimum(distance, (np.sqrt(120) - jnp.linalg.norm(u, axis=-1)) / 4)
    settings = hj.SolverSettings.with_accuracy(
        "very_high", value_postprocessor=lambda time, value: jnp.minimum(value, margin)
    )
    glide = Glide("max", "min", box([-50, -50], [50, 50]), box([0], [0]))
    values = hj.step(settings, glide, grid, 0.0, margin, -0.25, progress_bar=False)

    points = np.random.default_rng(0).uniform([1.4, 2.3, 4, -3], [2.8, 3.7, 10, 3], (2000, 4))
    points = points[np.linalg.norm(points[:, :2] - 3, axis=1) > np.sqrt(0.4)]
    shifted = points - 0.01 * np.pad(points[:, 2:], [(0, 0), (0, 2)])
    value = np.array(jax.vmap(lambda point: grid.interpolate(values, point))(shifted))
    task = get_task("SingleIntegrator", 1)
    found = find_viable(task, States.at(task, points), seed=0)
    differs = found != (value >= 0)
    print(
        f"{len(points)} states, {found.sum()} found, {(differs & found).sum()} only by the search, "
        f"{(differs & ~found).sum()} only by HJ, all within {np.abs(value[differs]).max():.3f} m"
    )
    assert 0.1 < found.mean() < 0.9
    assert differs.mean() < 0.01
    assert np.abs(value[differs]).max() < 0.01
