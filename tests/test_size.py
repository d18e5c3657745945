"""Large specifications share their code, and those beyond the limits are refused."""

import operator
from functools import reduce

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from systems import BRAKE, DT, POINT_MASS, point_mass_filter

from ubf_gym import Backup, Ball, Box, Constraint, HalfSpace, SafetyFilter
from ubf_gym.barriers import tree
from ubf_gym.barriers.blame import violated

REST = np.zeros(2)
ANGLES = np.linspace(0, 2 * np.pi, 40, endpoint=False)
NORMALS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
OFFSETS = np.linspace(2, 3, 40)


def all_of(parts):
    return reduce(operator.and_, parts)


def faces(x):
    return OFFSETS - NORMALS @ x


SPECIFICATIONS = {
    "half-spaces": (lambda i: HalfSpace(NORMALS[i], OFFSETS[i], name=f"part {i}"), faces),
    "functions": (
        lambda i: Constraint(lambda x, u: OFFSETS[i] - NORMALS[i] @ x[:2], name=f"part {i}"),
        faces,
    ),
    "named balls": (
        lambda i: ~Ball(2 * NORMALS[i], 0.5, name=f"part {i}"),
        lambda x: np.linalg.norm(2 * NORMALS - x, axis=1) - 0.5,
    ),
    "boxes": (
        lambda i: ~Box(2 * NORMALS[i] - 0.5, 2 * NORMALS[i] + 0.5, name=f"part {i}"),
        lambda x: np.abs(2 * NORMALS - x).max(axis=1) - 0.5,
    ),
}


@pytest.mark.parametrize("kind", SPECIFICATIONS)
def test_constraints_of_one_form_share_a_table_and_keep_their_values_and_names(kind):
    part, reference = SPECIFICATIONS[kind]
    safety = SafetyFilter(POINT_MASS, all_of(map(part, range(40))), 50, BRAKE)
    problem, points = safety.design.problem, np.random.default_rng(0).uniform(-3, 3, (200, 2))
    assert len(tree.leaves(problem.spec, problem.example)) <= 4
    inside = [reference(point).min() >= 0 for point in points]
    assert safety.certifies(np.pad(points, [(0, 0), (0, 2)]), REST).tolist() == inside
    point = points[inside.index(False)]
    names = violated(problem.spec, problem.example._replace(x=np.pad(point, (0, 2))))
    expected = [f"'part {i}'" for i in np.flatnonzero(reference(point) < 0)]
    assert names.replace("outside ", "") == ", ".join(expected)


def test_a_gathered_barrier_is_the_intersection_lemma():
    spec = all_of(map(SPECIFICATIONS["functions"][0], range(40)))
    problem, x = (
        SafetyFilter(POINT_MASS, spec, 50, BRAKE).design.problem,
        np.array([1.0, 0.5, 0, 0]),
    )
    with jax.enable_x64(True):
        value = jax.jit(lambda z: tree.smooth(problem.spec, z, 5.0))(problem.example._replace(x=x))
    assert float(value) == pytest.approx(-logsumexp(-5 * faces(x[:2])) / 5)


def test_gathered_constraints_keep_their_own_relative_degrees():
    walls = [HalfSpace([*normal, 0, 0], 2) for normal in NORMALS[::2]]
    speeds = [HalfSpace([0, 0, *normal], 0.6) for normal in NORMALS[::2]]
    safety = SafetyFilter(POINT_MASS, all_of(walls + speeds), 50)
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (300, 6)) * [3, 3, 1, 1, 1, 1]
    p, v, a = (part @ NORMALS[::2].T for part in np.split(points, 3, axis=1))
    chains = [2 - p, 2 * (2 - p) - v, 4 * (2 - p) - 4 * v - a, 0.6 - v, 2 * (0.6 - v) - a]
    expected = np.min(chains, axis=(0, 2)) >= 0
    assert 20 < expected.sum() < 280
    np.testing.assert_array_equal(safety.certifies(points[:, :4], points[:, 4:]), expected)


def test_a_thousand_substeps_find_a_grain():
    grain, x = ~Ball([1.1234, 0], 3e-4), np.array([0, 0, 4.0, 0])
    coast = Backup(lambda x, u: -u / DT, 10, lambda x, u: 1.0)
    assert SafetyFilter(POINT_MASS, grain, 50, coast, substeps=20).certifies(x, REST)
    assert not SafetyFilter(POINT_MASS, grain, 50, coast, substeps=1000).certifies(x, REST)


def nested(levels):
    wall = HalfSpace([1, 0], 1)
    return reduce(lambda spec, i: spec | wall if i % 2 else spec & wall, range(levels), wall)


def power(exponent):
    return Constraint(lambda x, u: 1 - x[0] ** exponent)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Backup(BRAKE.policy, 10**10, BRAKE.terminal), "horizon .* 1 to 100,000"),
        (lambda: point_mass_filter(substeps=1001), "substeps .* 1 to 1,000"),
        (lambda: SafetyFilter(POINT_MASS, nested(1000), 50), "1,000 levels deep"),
        (lambda: SafetyFilter(POINT_MASS, all_of([power(2)] * 5001), 50), "5,001 separate"),
        (lambda: SafetyFilter(POINT_MASS, all_of(map(power, range(2, 303))), 50), "their own code"),
        (lambda: Backup(BRAKE.policy, 5, BRAKE.terminal, invariant="no"), "True or False"),
    ],
)
def test_what_is_too_large_is_refused(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
