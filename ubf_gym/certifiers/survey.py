"""What a tube needs to know of a problem: its slopes where a backup rests, and all round there."""

from collections.abc import Iterator
from functools import partial
from itertools import tee
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup, backup_step
from ubf_gym.backups.level_set import level_sets
from ubf_gym.barriers import tree
from ubf_gym.barriers.problem import Problem
from ubf_gym.certifiers.tube import Linear, Tube, tubes
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Motion, Point

SAMPLES = 200
"""Random points, from 0.001 to 100 away from rest."""
PATIENCE = 4.0
"""For how many horizons a backup is followed, to find where it rests."""
AT_REST = 1e-3
"""How far a step may still move a point of rest, relative to 1 + |x|."""


class _Slopes(NamedTuple):
    """With respect to (x, u), at one point."""

    point: Motion
    drift: Array | np.ndarray
    of_drift: Array | np.ndarray
    of_velocity: Array | np.ndarray
    of_spec: Array | np.ndarray
    of_policies: Array | np.ndarray
    drift_without_motion: Array | np.ndarray
    """The drift at x = 0 and u = 0, for the same time and parameters."""
    turn: Array | np.ndarray
    """The matrix of the first backup's `aligned`."""


class Survey(NamedTuple):
    tubes: Iterator[Tube]
    """Each is designed when it is first asked for. Iterate over a `copy.copy`, which keeps them."""
    rests: np.ndarray
    """Where each backup ends, as a row of (x, u)."""
    weights: np.ndarray
    """How much the constraints care about an error in each component of (x, u)."""
    is_neutral: np.ndarray
    """The components of (x, u) that may have any value at rest, such as a position or a heading."""
    is_free: np.ndarray
    """Those of them that neither the model nor a backup ever looks at."""


def survey(
    problem: Problem,
    backups: list[Backup],
    actuator: Actuator,
    errors: tuple[np.ndarray, np.ndarray],
    backend: str,
) -> Survey | None:
    """`errors` bound the disturbance and the noise. None if a backup does not come to rest."""
    from scipy.linalg import expm  # slow to import

    system, n, m = problem.system, problem.system.state_dim, problem.system.input_dim
    found = _sample(problem, backups, actuator, backend)
    points, slope = np.hstack(found.point[:2]), found.of_drift[0]
    rests, drifts = points[: len(backups)], found.drift[: len(backups)]
    affine = points @ slope.T + found.drift_without_motion
    is_exact = np.allclose(found.of_drift, slope, 1e-9, 1e-12)
    is_exact &= np.allclose([system.wrap(miss) for miss in found.drift - affine], 0.0, atol=1e-7)
    is_neutral = (np.abs(slope) <= AT_REST * system.dt).all(axis=0) & (np.arange(n + m) < n)
    is_resting = (np.abs(drifts) <= AT_REST * (1 + np.abs(rests[:, :n]))) | is_neutral[:n]
    if not (np.isfinite(slope).all() and is_resting.all()):
        return None
    # Within a step the disturbance may vary too, so each term of its series counts in full.
    growth = np.zeros((n + 1, n + 1))
    growth[:n] = np.c_[np.abs(found.of_velocity[0][:, :n]) * system.continuous, errors[0]]
    push = expm(system.dt * growth)[:n, n]
    push, noise = (np.pad(part, (0, m)) for part in (push * (push > 1e-14), errors[1]))
    step = np.eye(n + m) + np.pad(slope, ((0, m), (0, 0)))
    model = Linear(step, system.dt, system.delay, push, noise, bool(is_exact), np.abs(found.turn))
    weights = np.nan_to_num(found.of_spec[0], posinf=0.0).round(6)
    is_seen = found.of_drift.any(axis=(0, 1)) | found.of_policies.any(axis=0)
    return Survey(
        tee(tubes(model, actuator.rate_limit))[0], rests, weights, is_neutral, is_neutral & ~is_seen
    )


def _sample(problem: Problem, backups: list[Backup], actuator: Actuator, backend: str) -> _Slopes:
    """The first rows are where each backup ends, from its own equilibrium or else from 0."""
    system, example, n = problem.system, problem.example, problem.system.state_dim

    def policies(z: Point) -> Array:
        return jnp.stack([backup.law(z) for backup in backups]).astype(float)

    def slopes(z: Point, number: Array, steps: Array) -> _Slopes:
        def follow(_: Array, motion: Motion) -> Motion:
            at = z.moved(motion)
            return backup_step(system, actuator, at, policies(at)[number.astype(int)]).motion

        z = z.moved(jax.lax.fori_loop(0, steps.astype(int), follow, z.motion))

        def drift(z: Point) -> Array:
            return system.wrap(system.next_state(z) - z.x)

        def along(direction: Array) -> tuple[Array, ...]:
            def parts(x: Array, u: Array) -> tuple[Array, ...]:
                at = z._replace(x=x, u=u)
                values = tree.values(problem.spec, at).astype(float)
                return drift(at), system.function(at).astype(float), values, policies(at)

            change = jax.jvp(parts, (z.x, z.u), (direction[:n], direction[n:]))[1]
            return *change[:2], jnp.abs(change[2]).sum(), jnp.abs(change[3]).sum()

        of_drift, of_velocity, of_spec, of_policies = jax.lax.map(along, np.eye(n + len(z.u)))
        origin = z._replace(x=0 * z.x, u=0 * z.u)
        turn = jax.lax.map(partial(backups[0].aligned, z), np.eye(n + len(z.u))).T
        found = of_drift.T, of_velocity.T, of_spec, of_policies
        return _Slopes(z.motion, drift(z), *found, drift(origin), turn)

    def equilibrium(backup: Backup) -> np.ndarray:
        sets = level_sets(backup.terminal_set, example)
        return sets[0].norm.center if sets else np.zeros(n + len(example.u))

    random = np.random.default_rng(0)
    sizes = np.append(np.zeros(len(backups)), np.geomspace(1e-3, 1e2, SAMPLES))

    def around(middle: np.ndarray) -> np.ndarray:
        return middle + sizes[:, None] * random.normal(size=(len(sizes), middle.shape[-1]))

    numbers = np.arange(len(sizes)) % len(backups)
    centers = np.array([equilibrium(backup) for backup in backups])[numbers]
    x, u = np.split(around(centers), [n], axis=1)
    points = Point.at(x, u, sizes, around(example.params))
    steps = PATIENCE * max(backup.horizon for backup in backups) * (sizes == 0)
    return map_rows(slopes, backend=backend, z=points, number=1.0 * numbers, steps=steps)
