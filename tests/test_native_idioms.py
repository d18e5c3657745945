"""Everyday model code stays native, with its derivative, and matches NumPy and SciPy."""

import jax
import jax.numpy as jnp
import jax.scipy as jsp
import jax.scipy.spatial.transform
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.ndimage
import scipy.spatial.transform
import scipy.special

from ubf_gym import Backup, Box, Model, SafetyFilter
from ubf_gym.runtime.program import map_rows

RANDOM = np.random.default_rng(0)
KNOTS = np.linspace(-1.5, 1.5, 9)
GRID = np.linspace(-2, 2, 200_000)
TERRAIN = RANDOM.random((400, 300))
INERTIA = np.diag([2, 3, 4]).astype(np.float32)
WEIGHTS = RANDOM.normal(size=(64, 3)), RANDOM.normal(size=(64, 64)) / 8


def mass(n, x):
    return n.outer(x, n.cos(x)) @ n.outer(n.cos(x), x) + np.eye(3)


def cell(n, x):
    return n.floor(50 * x + 150).astype(int)


# Each takes NumPy and SciPy, or their counterparts in JAX, and a vector of length 3.
IDIOMS = {
    "solve": lambda n, s, x: n.linalg.solve(mass(n, x), x),
    "inv": lambda n, s, x: n.linalg.inv(mass(n, x)[::-1]),
    "inv of a float32 constant": lambda n, s, x: n.linalg.inv(INERTIA) @ x,
    "det": lambda n, s, x: n.linalg.det(n.outer(n.tile(x, 2), np.arange(6)) + np.eye(6)),
    "cholesky": lambda n, s, x: s.linalg.cho_solve((n.linalg.cholesky(mass(n, x)), True), x),
    "triangular": lambda n, s, x: s.linalg.solve_triangular(mass(n, x), x),
    "interp": lambda n, s, x: n.interp(x, KNOTS, KNOTS**3),
    "periodic interp": lambda n, s, x: n.interp(x[0], KNOTS, KNOTS**2, period=3.2),
    "large interp": lambda n, s, x: n.interp(x, GRID, np.sin(GRID).astype(np.float32)),
    "traced grid": lambda n, s, x: n.interp(x[0], n.linspace(-2, 2, len(GRID)), GRID**2),
    "searchsorted": lambda n, s, x: (
        n.asarray(GRID)[n.searchsorted(GRID, x)] + n.digitize(x, KNOTS) * x
    ),
    "height map": lambda n, s, x: n.asarray(TERRAIN)[cell(n, x[0]), cell(n, x[1])] * x,
    "bilinear": lambda n, s, x: s.ndimage.map_coordinates(TERRAIN, 9 * x[:2, None] + 99, order=1),
    "sort": lambda n, s, x: n.sort(x) + x[n.argsort(-x)] * n.median(x),
    "cumulative": lambda n, s, x: n.cumprod(x) + n.cumsum(x) + n.maximum.accumulate(x),
    "integer matrix": lambda n, s, x: n.array([[0, 1, 0], [0, 0, -2]]) @ x,
    "small integers": lambda n, s, x: n.eye(3, dtype="uint8") @ x + n.eye(3, dtype=bool) @ x,
    "friction": lambda n, s, x: n.copysign(n.hypot(x, 1), x) + n.sinc(x) + n.polyval(KNOTS, x),
    "angles": lambda n, s, x: n.unwrap(3 * x) + (x + np.pi) % (2 * np.pi) + n.log2(1 + x**2),
    "softmax": lambda n, s, x: s.special.softmax(x) + s.special.logsumexp(x),
    "rotation": lambda n, s, x: s.spatial.transform.Rotation.from_rotvec(x).as_matrix(),
    "network": lambda n, s, x: n.tanh(WEIGHTS[1] @ n.tanh(WEIGHTS[0] @ x)).sum(),
}


@pytest.mark.parametrize("name", IDIOMS)
def test_an_idiom_and_its_derivative_compile(name):
    points, direction = np.random.default_rng(1).uniform(-2, 2, (8, 3)), np.array([0.3, -0.5, 0.2])

    def with_slope(x):
        value, slope = jax.jvp(lambda x: IDIOMS[name](jnp, jsp, x), (x,), (direction,))
        return {"value": value, "slope": slope}

    def reference(step):
        return np.array([IDIOMS[name](np, scipy, x + step * direction) for x in points])

    found = map_rows(with_slope, backend="native", x=points)
    np.testing.assert_allclose(found["value"], reference(0), 1e-10, 1e-10)
    np.testing.assert_allclose(
        found["slope"], (reference(1e-8) - reference(-1e-8)) / 2e-8, 1e-4, 1e-4
    )


def test_a_filter_on_a_mass_matrix_and_a_friction_table_is_native_and_safe():
    def dynamics(x, u):
        inertia = jnp.array([[2 + jnp.cos(x[0]), 0.1], [0.1, 1.0]])
        force = u[0] - jnp.interp(x[1], GRID, 0.5 * GRID)
        return jnp.stack([x[1], jnp.linalg.solve(inertia, jnp.array([1, 0]) * force)[0]])

    model = Model(dynamics, state_dim=2, input_dim=1, dt=0.05)
    brake = Backup(
        lambda x, u: (jnp.clip(-10 * x[1], -6, 6) - u) / 0.05, 60, lambda x, u: 1e-6 - x[1] ** 2
    )
    safety = SafetyFilter(model, Box([-np.inf], [1.0]), 200, brake, backend="native")
    x, u, positions = np.zeros(2), np.zeros(1), []
    for _ in range(100):
        u = u + 0.05 * safety(x, u, (2 - u) / 0.05).rate
        x = model.step(x, u)
        positions.append(x[0])
    assert 0.9 < max(positions) <= 1
