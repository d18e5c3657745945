"""The shortest vector that meets many linear constraints, by OSQP."""

import threading

import numpy as np

TOLERANCE = 1e-5
_RHO = 2.0


class LeastNorm:
    """Minimises ‖w‖² subject to A·w ≥ b, for matrices of one sparsity pattern.

    Each result depends on its own problem alone: there is no warm start, and the scaling and step
    size that OSQP would carry over are fixed or restored.
    """

    def __init__(self, pattern: np.ndarray) -> None:
        import osqp  # both are slow to import
        from scipy import sparse

        self._entries = np.flatnonzero(pattern.T)  # the order of compressed columns
        rows, size = pattern.shape
        self._solver, self._lock = osqp.OSQP(), threading.Lock()
        self._solver.setup(
            sparse.csc_matrix(np.eye(size)),
            np.zeros(size),
            sparse.csc_matrix(pattern.astype(float)),
            np.full(rows, -1.0),
            np.full(rows, np.inf),
            eps_abs=TOLERANCE,
            eps_rel=0.0,
            eps_prim_inf=1e-7,
            max_iter=4000,
            check_termination=10,
            adaptive_rho_interval=50,
            check_dualgap=False,
            rho=_RHO,
            scaling=0,
            warm_starting=False,
            verbose=False,
        )

    def __call__(self, matrix: np.ndarray, bound: np.ndarray) -> np.ndarray | None:
        """The solution, or None if there is none or OSQP did not find it."""
        norms = np.maximum(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)), 1e-9)
        matrix, bound = matrix / norms[:, None], bound / norms
        if not np.isfinite(bound.sum() + norms.sum()) or bound.max() > 1e12:
            return None  # OSQP would ignore the update and solve the previous problem
        # Far-off bounds cannot be active; beyond 1e26 OSQP would treat their rows differently.
        bounded = np.maximum(bound, -1e12)
        with self._lock:
            self._solver.update(Ax=matrix.T.ravel()[self._entries], l=bounded)
            result = self._solver.solve(raise_error=False)
            if result.info.rho_updates:
                self._solver.update_settings(rho=_RHO)
        solved = result.info.status.startswith("solved")
        return result.x if solved and (matrix @ result.x - bound).min() >= -10 * TOLERANCE else None
