"""A point mass whose drag is a neural network, filtered natively and under XLA."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup
from ubf_gym.barriers.shapes import Ball, Box, InputNorm
from ubf_gym.benchmarks.speed.timing import interleave, timed
from ubf_gym.filters.result import Status
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Field

DT, RATE_LIMIT, STEPS = 0.05, 50.0, 100


class Case(NamedTuple):
    """Two hidden layers of `units`."""

    units: int
    activation: Callable[[Array], Array] = jnp.tanh
    in_params: bool = False
    in_backup: bool = False
    """Whether the network sets the backup's gains instead."""
    dtype: type = np.float32


CASES = {
    "Model, 64 tanh": Case(64),
    "Model, 64 tanh, float64 weights": Case(64, dtype=np.float64),
    "Model, 64 relu": Case(64, jax.nn.relu),
    "Model, 64 gelu": Case(64, jax.nn.gelu),
    "Model, 64 tanh, weights in params": Case(64, in_params=True),
    "Model, 128 tanh": Case(128),
    "Model, 256 tanh": Case(256),
    "Backup, 64 tanh": Case(64, in_backup=True),
}


def _filter(case: Case, backend: str) -> SafetyFilter:
    """The weights are random: what they have learned has no bearing on the time."""
    random = np.random.default_rng(0)
    shapes = [(m + 1, n) for m, n in pairwise([6, case.units, case.units, 2])]
    drawn = [random.normal(0, m**-0.5, m * n) for m, n in shapes]
    weights: Field = np.concatenate(drawn, dtype=case.dtype)
    ends = np.cumsum(list(map(len, drawn)))

    def network(x: Array, u: Array, params: Array) -> Array:
        flat = params if case.in_params else weights
        units = jnp.concatenate([x, u / 10])
        for number, ((m, n), end) in enumerate(zip(shapes, ends, strict=True)):
            layer = flat[end - m * n : end].reshape(m, n)
            units = (case.activation(units) if number else units) @ layer[1:] + layer[0]
        return jax.nn.sigmoid(units)

    def dynamics(x: Array, u: Array, params: Field = ()) -> Array:
        drag = 0.1 if case.in_backup else 0.2 * network(x, u, params)
        return jnp.concatenate([x[2:], u - drag * x[2:]])

    def brake(x: Array, u: Array, params: Field = ()) -> Array:
        gain = 4.5 + network(x, u, params) if case.in_backup else 5.0
        return 15 * (-gain * x[2:] - u)

    return SafetyFilter(
        Model(dynamics, state_dim=4, input_dim=2, dt=DT),
        ~Ball([2, 2], 0.6) & Box([-1, -1], [5, 5]) & InputNorm(10),
        RATE_LIMIT,
        Backup(brake, 40, lambda x, u: 0.05 - x[2:] @ x[2:] - 0.01 * u @ u),
        params=weights if case.in_params else (),
        backend=backend,
    )


def _drive(safety: SafetyFilter) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], float]:
    """The calls of a closed loop under random rates, and the share that were corrected."""
    random, x, u = np.random.default_rng(0), np.zeros(4), np.zeros(2)
    params = safety.params
    calls, corrected = [], 0
    for _ in range(STEPS):
        calls.append((x, u, random.uniform(-RATE_LIMIT, RATE_LIMIT, 2)))
        result = safety(*calls[-1])
        u = u + DT * result.rate
        x = safety.model.step(x, u, params=params)
        corrected += result.status != Status.PASSED
    return calls, corrected / STEPS


def measure() -> dict[str, list[float]]:
    """By case: the share corrected, and for both back ends seconds per call and to compile."""
    results = {}
    for name, case in CASES.items():
        filters = {backend: _filter(case, backend) for backend in ("native", "xla")}
        at_rest = [(np.zeros(4), np.zeros(2), np.zeros(2))]
        compiling = [timed(safety, at_rest)() for safety in filters.values()]
        calls, corrected = _drive(filters["native"])
        times = interleave({key: (timed(f, calls), STEPS // 10) for key, f in filters.items()})
        results[name] = [corrected, *(t.mean() for t in times.values()), *compiling]
    return results
