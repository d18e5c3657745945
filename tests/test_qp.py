import jax
import numpy as np
import osqp
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize, nnls

from ubf_gym.filters import qp
from ubf_gym.filters.least_norm import LeastNorm
from ubf_gym.runtime.program import map_rows


def with_osqp(rows, low, high):
    size, solver = rows.shape[1], osqp.OSQP()
    settings = {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000, "verbose": False}
    solver.setup(
        sparse.csc_matrix(np.eye(size)),
        np.zeros(size),
        sparse.csc_matrix(rows),
        low,
        high,
        **settings,
    )
    return solver.solve(raise_error=False)


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_the_closed_form_agrees_with_osqp(size):
    random, outcomes = np.random.default_rng(size), set()
    solve = jax.jit(qp.solve_in_box)
    for _ in range(150):
        p = random.standard_normal(size) * (random.random(size) > 0.15)
        q, action = random.normal(-0.5, 1.5), random.uniform(-1.3, 1.3, size).clip(-1, 1)
        low, high = -1 - action, 1 - action
        with jax.enable_x64(True):
            v = np.array(solve(p, q, low, high))
        reference = with_osqp(
            np.vstack([p, np.eye(size)]), np.append(-q, low), np.append(np.inf, high)
        )
        outcomes.add(reference.info.status)
        closest = np.where(p > 0, high, np.where(p < 0, low, 0))
        expected = reference.x if reference.info.status == "solved" else closest
        np.testing.assert_allclose(v, expected, atol=1e-6)
    assert outcomes == {"solved", "primal infeasible"}


@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_numpy_form_agrees_with_osqp(count):
    random, low, high, solved = np.random.default_rng(count), -np.ones(4), np.ones(4), 0
    for _ in range(40):
        p, q = random.standard_normal((count, 4)), random.normal(-0.3, 0.4, count)
        p /= np.linalg.norm(p, axis=1, keepdims=True)
        bounds = np.append(-q, low), np.append(np.full(count, np.inf), high)
        if (reference := with_osqp(np.vstack([p, np.eye(4)]), *bounds)).info.status == "solved":
            *slope, offset = qp.blend(np.c_[p, q], count, low, high, 100)
            v = qp.solve_in_box(np.array(slope), offset, low, high)
            assert type(v) is np.ndarray
            np.testing.assert_allclose(v, reference.x, atol=0.02)
            solved += 1
    assert solved > 25


def test_the_unbounded_form_has_the_corrected_sign():
    p = np.array([3.0, 4.0])
    np.testing.assert_allclose(qp.solve(p, -5.0), [0.6, 0.8], rtol=1e-6)
    np.testing.assert_array_equal(qp.solve(p, 5.0), [0, 0])


def test_a_blend_solves_all_of_its_constraints():
    random, box = np.random.default_rng(0), (np.full(3, -1.0), np.full(3, 1.0))
    slopes = random.normal(size=(60, 4, 3))
    slopes /= np.linalg.norm(slopes, axis=-1, keepdims=True)
    offsets = 0.1 - slopes @ random.uniform(-0.8, 0.8, (60, 3, 1))  # each problem has a solution

    def solve(cuts):
        blended = qp.blend(cuts, 4, *box, 100)
        return qp.solve_in_box(blended[:-1], blended[-1], *box)

    found = map_rows(solve, cuts=np.concatenate([slopes, offsets], axis=-1))
    for v, p, q in zip(found, slopes, offsets[..., 0], strict=True):
        best = minimize(
            lambda v: v @ v, 0 * v, bounds=np.transpose(box), constraints=LinearConstraint(p, -q)
        )
        np.testing.assert_allclose(v, best.x, atol=0.01)


def test_least_norm_agrees_with_scipy_and_forgets_its_history():
    random, solve = np.random.default_rng(0), LeastNorm(np.ones((6, 3), bool))
    problems = []
    for _ in range(40):
        rows = random.standard_normal((6, 3)) * (random.random((6, 3)) > 0.2)
        problems.append((rows, rows @ random.standard_normal(3) - random.random(6)))
    solutions = [solve(*problem) for problem in problems]
    for (rows, bound), solution in zip(problems, solutions, strict=True):
        # Lawson and Hanson's reduction of a least-distance problem to non-negative least squares.
        matrix, target = np.vstack([rows.T, bound]), np.eye(4)[3]
        residual = matrix @ nnls(matrix, target)[0] - target
        np.testing.assert_allclose(solution, -residual[:3] / residual[3], atol=1e-3)
    assert solve(np.full((6, 3), np.nan), np.ones(6)) is None
    for problem, solution in reversed(list(zip(problems, solutions, strict=True))):
        np.testing.assert_array_equal(solve(*problem), solution)


def test_a_slightly_infeasible_problem_is_not_solved():
    assert (
        LeastNorm(np.ones((2, 1), bool))(np.array([[1.0], [-1]]), np.array([1.0, -0.9992])) is None
    )


def test_robinsons_counterexample_beside_the_ubf_qp():
    """Along x₂ = x₁²/2 against x₂ = 0, the many-constraint solution's slope grows like 1/x₁."""
    solve = LeastNorm(np.ones((4, 4), bool))

    def problem(x1, x2):
        rows = np.array([[0, -1, 1, 0], [0, 1, 1, 0], [-1, 0, 1, 0], [1, 0, 1, x1]], float)
        return rows, np.array([1, 1, 1, 1 + x2])

    def one_barrier(x1, x2):
        rows, bound = problem(x1, x2)
        weights = np.exp(20 * bound) / np.exp(20 * bound).sum()  # the soft minimum at u = 0
        with jax.enable_x64(True):
            return np.array(qp.solve(weights @ rows, -np.log(np.exp(20 * bound).sum()) / 20))

    def slope(solution, x1):
        return np.linalg.norm(solution(x1, x1**2 / 2) - solution(x1, 0.0)) / (x1**2 / 2)

    np.testing.assert_allclose(solve(*problem(0.4, 0.08)), [0, 0, 1, 0.2], atol=1e-3)
    for x1 in 0.4, 0.2, 0.1:
        assert slope(lambda *x: solve(*problem(*x)), x1) == pytest.approx(1 / x1, rel=0.05)
    slopes = [slope(one_barrier, x1) for x1 in (0.1, 0.01, 0.001)]
    assert slopes == pytest.approx([slopes[0]] * 3, rel=0.1)
