"""Interval bounds against brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ubf_gym import Ball, Constraint
from ubf_gym.barriers import intervals, tightening, tree
from ubf_gym.barriers.shapes import length
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.point import Point

MATRIX = np.array([[1.0, -2.0, 0.5], [0.3, 0.0, -1.0]])
RADIUS = np.array([0.7, 0.2, 0.0])
EXACT = {
    "outside a ball": lambda x: length(x[:2] - 0.3) - 1,
    "inside a ball": lambda x: 1 - x[:2] @ x[:2],
    "half-space": lambda x: MATRIX[0] @ x,
    "waves": lambda x: jnp.sin(3 * x[0]) - jnp.cos(5 * x[1]),
    "product": lambda x: x[0] * x[1] - jnp.abs(x[2]),
    "powers": lambda x: -(x[0] ** 2) + x[1] ** 3,
    "extremes": lambda x: jnp.maximum(jnp.abs(x[0]), -jnp.tanh(x[1])),
}
LOOSE = {
    "ellipse": lambda x: 2 - length(MATRIX @ x),
    "bilinear": lambda x: x[:2] @ (MATRIX @ x),
    "quotient": lambda x: x[0] / (x[1] + 0.1) + (x[0] + 3) ** -2,
    "branch": lambda x: jnp.where((x[0] < x[1]) & ~(x[1] >= 0.5), jnp.exp(x[1]), 2 - x[0]),
    "update": lambda x: jnp.linalg.norm(jnp.clip(x, -1, 1).at[0].add(-x[1])) + jax.nn.relu(x[0]),
}


def bound_and_minimum(function):
    centers = np.random.default_rng(0).normal(size=(60, 3))
    grid = np.array(list(itertools.product(*[np.linspace(-1, 1, 61)] * 2, [0]))) * RADIUS

    def both(x):
        sampled = jax.lax.map(lambda offset: function(x + offset), grid).min()
        return intervals.lowest(function, [x], [RADIUS]), sampled

    return map_rows(both, x=centers)


@pytest.mark.parametrize("name", [*EXACT, *LOOSE])
def test_the_bound_is_below_every_sample_and_tight_where_each_component_is_used_once(name):
    bound, sampled = bound_and_minimum((EXACT | LOOSE)[name])
    assert (bound <= sampled + 1e-12).all()
    assert np.isfinite(bound).mean() > 0.5
    if name in EXACT:
        assert bound == pytest.approx(sampled, abs=0.02)


def test_an_operation_without_a_rule_is_tightened_to_first_order_and_reported():
    z = Point.at(np.array([2.0, 1.0]), np.zeros(1), np.zeros(()), np.zeros(0))
    radius = np.array([0.1, 0.0, 0.0])
    unknown = Constraint(lambda x, u: jnp.arctan2(x[1], x[0])).tree
    assert tightening.shrinks_exactly((~Ball([0, 0], 1)).tree, radius, z)
    assert not tightening.shrinks_exactly(unknown, radius, z)
    with jax.enable_x64(True):
        value = tree.exact(tightening.shrunk(unknown, radius), jax.tree.map(jnp.asarray, z))
    assert float(value) == pytest.approx(np.arctan2(1, 2) - 0.1 / 5)
