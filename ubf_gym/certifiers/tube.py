"""A feedback that holds a linear system near a plan, and the tube that its error stays in.

With z = (x, u), the error e between the measured and the planned point obeys e⁺ = (A + B·K)·e + s,
where the surprise s comes from the disturbance and the noise. `docs/method.md` has the proof.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.settling import lqr_gain

MOST_ROOM = 0.5
"""The largest share of the rate limit, and of the input's range, that tracking may take."""
SLACK = 1.05
"""Room for rounding, and for the terms of a sum that are left out."""
NONLINEAR_SLACK = 1.5
"""Room for what a linearisation leaves out."""
NONLINEAR_RESERVE = 2.5, 2.0
"""The same in the radius, of the state and of the input. It leaves time to act on an excess."""
SPEEDS = 0.5 / 1.15 ** np.arange(36)
"""The error's rates of decay that are tried, per step."""
NEGLIGIBLE, MOST_TERMS = 1e-9, 2**14


class Linear(NamedTuple):
    """A model near a point of rest, and what is wrong with it."""

    slope: np.ndarray
    """A: of z⁺ with respect to z, with u held."""
    dt: float
    delay: int
    push: np.ndarray
    """How far the disturbance can move each component of z in one step."""
    noise: np.ndarray
    """For each component of z."""
    is_exact: bool
    """Whether the slope is the same everywhere."""
    turns: np.ndarray
    """The sizes of the entries of matrices that turn an error into the frame of that slope."""


class Tube(NamedTuple):
    """Each size has one entry for each component of z."""

    gain: np.ndarray
    """K: the rate that is added to the plan's, for each unit of error."""
    room: np.ndarray
    """The largest such rate, for each input."""
    surprise: np.ndarray
    """How far a measured point can lie from its prediction."""
    error: np.ndarray
    """How far it can lie from the planned one."""
    reach: np.ndarray
    """How far the true point can lie from its prediction."""
    radius: np.ndarray
    """How far it can lie from the planned one."""
    is_exact: bool


def tubes(model: Linear, rate_limit: np.ndarray) -> Iterator[Tube]:
    """From the stiffest feedback to the softest."""
    return filter(None, (_tube(model, gain) for gain in _gains(model, rate_limit)))


def best_tube(
    offered: Iterable[Tube],
    rate_limit: np.ndarray,
    input_range: np.ndarray | float,
    weights: np.ndarray,
) -> Tube | None:
    """The best trade of the state's weighted radius against the actuator's room, if any fits."""
    best, lowest, n = None, np.inf, len(weights) - len(rate_limit)
    weights = weights[:n] + 1e-3 * max(weights[:n].max(), 1.0)
    for tube in offered:
        shares = tube.room / rate_limit, 2 * tube.radius[n:] / input_range
        if (share := np.max(shares)) <= MOST_ROOM:
            if (cost := weights @ tube.radius[:n] / (1 - share) ** 2) > lowest:
                break
            best, lowest = tube, cost
    return best


def _gains(model: Linear, rate_limit: np.ndarray) -> Iterator[np.ndarray]:
    """From stiff to soft, the least effort that makes every mode that can be steered decay so."""
    m = len(rate_limit)
    unit = np.where(np.isfinite(rate_limit), rate_limit, 1 / model.dt)
    driven = model.dt * model.slope[:, -m:] * unit
    basis = _steerable((model.slope - np.eye(len(driven))) / model.dt, driven)
    plain, driven = basis.T @ model.slope @ basis, basis.T @ driven
    for speed in SPEEDS:
        a, b = plain * np.exp(speed / 2), driven * np.exp(speed / 2)
        if (gain := lqr_gain(a, b, NEGLIGIBLE * np.eye(len(a)), np.eye(m))) is not None:
            yield -unit[:, None] * gain @ basis.T


def _steerable(change: np.ndarray, driven: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the controllable subspace."""
    basis = np.linalg.qr(driven)[0]
    while True:
        new = change @ basis
        directions, sizes, _ = np.linalg.svd(new - basis @ (basis.T @ new), full_matrices=False)
        if not (found := sizes > 1e-7 * max(1.0, np.abs(change).max())).any():
            return basis if len(basis.T) < len(basis) else np.eye(len(basis))
        basis = np.hstack([basis, directions[:, found]])


def _tube(model: Linear, gain: np.ndarray) -> Tube | None:
    """None if the error can grow without bound."""
    plain, push, noise, (m, size) = model.slope, model.push, model.noise, gain.shape
    closed = plain + model.dt * plain[:, -m:] @ gain
    # Under a delay the filter works at a prediction, which has carried each surprise forward.
    waits = [np.linalg.matrix_power(plain, k) for k in range(model.delay + 2)]
    carried, stale = waits[-2:]
    # The quantities to bound, k steps after a surprise: the error, the next prediction's, the rate.
    rows, leap = np.vstack([np.eye(size), closed, gain])[None], closed
    while True:
        terms = np.abs(rows @ carried) @ push + np.abs(rows @ (closed @ carried - stale)) @ noise
        if terms[len(terms) // 2 :].sum() <= NEGLIGIBLE * terms.sum() and len(terms) > size:
            break
        if len(rows) >= MOST_TERMS or not np.abs(leap).max() < 1e100:
            return None
        rows, leap = np.concatenate([rows, rows @ leap]), leap @ leap
    oldest = np.abs(rows @ carried) @ push + np.abs(rows @ stale) @ noise
    bounds = (terms.cumsum(axis=0) - terms + oldest).max(axis=0) + np.abs(rows[0] @ carried) @ noise
    error, ahead, room = np.split(bounds, [size, 2 * size])
    reach = np.abs(stale) @ noise + sum(np.abs(wait) for wait in waits[:-1]) @ push
    surprise = np.abs(carried) @ (push + noise) + np.abs(stale) @ noise
    radius = (np.maximum(ahead + reach, noise) @ model.turns).max(axis=0)
    error, is_moved = (error @ model.turns).max(axis=0), radius > 1e-6 * radius.max()
    if model.is_exact:
        sizes = SLACK * error * is_moved, reach, SLACK * radius * is_moved
        return Tube(gain, SLACK * room, surprise, *sizes, True)
    slack, reserve = NONLINEAR_SLACK * is_moved, np.repeat(NONLINEAR_RESERVE, (size - m, m))
    sizes = slack * error, slack * reach, reserve * radius * is_moved
    return Tube(gain, NONLINEAR_SLACK * room, slack * surprise, *sizes, False)
