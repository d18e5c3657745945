"""How far a stable linear system can still drift: the core of an invariant terminal set."""

from typing import Any

import numpy as np

_SAFETY_FACTOR = 1.25
"""Room for the terms that a linearisation leaves out."""


def travel_norm(closed_loop: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """A matrix L such that ‖Le‖ falls by at least ‖drift·e‖ in each step of e⁺ = closed_loop·e.

    So ‖Le‖ bounds the whole distance still to be travelled, and `clearance − ‖Le‖` never falls.
    With P = Σₖ (A/ρ)ᵏᵀ·CᵀC·(A/ρ)ᵏ, Cauchy-Schwarz gives ‖e‖_P − ‖Ae‖_P ≥ √(1−ρ²)·‖Ce‖.
    """
    radius = np.abs(np.linalg.eigvals(closed_loop)).max()
    if radius >= 1:
        raise ValueError("The backup does not settle: its linearisation is not stable.")
    rho_squared, size = max(radius, 0.1), len(closed_loop)
    scaled = closed_loop.T / np.sqrt(rho_squared)
    cost = drift.T @ drift + 1e-9 * np.square(drift).sum() * np.eye(size)
    gramian = np.linalg.solve(np.eye(size**2) - np.kron(scaled, scaled), cost.ravel())
    gramian = gramian.reshape(size, size)
    return _SAFETY_FACTOR * np.linalg.cholesky((gramian + gramian.T) / (2 - 2 * rho_squared)).T


def largest_level(norm: np.ndarray, rows: Any, limits: Any) -> float:
    """The largest c such that ‖norm·e‖ ≤ c implies |rowᵢ·e| ≤ limitᵢ for each i."""
    return float((limits / np.linalg.norm(np.atleast_2d(rows) @ np.linalg.inv(norm), axis=1)).min())
