"""The gain that settles a linear system, and how far it can then still drift."""

import numpy as np

_ROUNDNESS = 0.7
_SAFETY_FACTOR = 1.1
"""Room for the terms that a linearisation leaves out."""


def lqr_gain(
    plain: np.ndarray, driven: np.ndarray, weights: np.ndarray, effort: np.ndarray
) -> np.ndarray | None:
    """For x⁺ = plain·x + driven·u. It is None if Riccati's equation has no solution."""
    from scipy.linalg import solve_discrete_are  # slow to import

    try:
        cost = solve_discrete_are(plain, driven, weights, effort)
        return np.linalg.solve(effort + driven.T @ cost @ driven, driven.T @ cost @ plain)
    except (np.linalg.LinAlgError, ValueError):
        return None


def travel_norm(
    closed_loop: np.ndarray, drift: np.ndarray, limited: np.ndarray
) -> tuple[np.ndarray, float]:
    """A matrix L such that ‖Le‖ falls by at least ‖drift·e‖ in each step of e⁺ = closed_loop·e.

    So ‖Le‖ bounds the whole distance still to be travelled, and `clearance − ‖Le‖` never falls.
    That is the core of an invariant terminal set.
    With P = Σₖ (A/ρ)ᵏᵀ·CᵀC·(A/ρ)ᵏ, Cauchy-Schwarz gives ‖e‖_P − ‖Ae‖_P ≥ √(1−ρ²)·‖Ce‖.

    Also returns the largest level c such that ‖Le‖ ≤ c keeps each row of `limited·e` in [−1, 1].
    """
    radius = np.abs(np.linalg.eigvals(closed_loop)).max()
    if radius >= 1:
        raise ValueError("The backup does not settle: its linearisation is not stable.")
    rho_squared, size = max(radius, 0.1), len(closed_loop)
    scaled = closed_loop.T / np.sqrt(rho_squared)
    # The drift alone sees few directions, and would give a needle that fits the limits badly.
    weight = _ROUNDNESS * np.linalg.norm(drift @ np.linalg.pinv(limited)) if drift.size else 1.0
    cost = drift.T @ drift + weight**2 * limited.T @ limited
    gramian = np.linalg.solve(np.eye(size**2) - np.kron(scaled, scaled), cost.ravel())
    gramian = gramian.reshape(size, size)
    norm = _SAFETY_FACTOR * np.linalg.cholesky((gramian + gramian.T) / (2 - 2 * rho_squared)).T
    return norm, float(1 / np.linalg.norm(limited @ np.linalg.inv(norm), axis=1).max())
