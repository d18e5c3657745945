"""Choose a task's manoeuvres: each in turn certifies the most states that the others do not.

`python -m ubf_gym.benchmarks.coverage.tuning TASK` prints the rows of `envs/tasks/manoeuvres.py`.
"""

import sys
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

from ubf_gym.benchmarks.coverage import cases
from ubf_gym.envs.tasks import TASKS, Task
from ubf_gym.envs.tasks.filtering import task_backup, task_filter
from ubf_gym.envs.tasks.manoeuvres import COUNT
from ubf_gym.runtime.lanes import side_by_side
from ubf_gym.runtime.program import Program, Table
from ubf_gym.systems.point import Field, Point

LANES = 8
STATES, SEED = 20_000, 2024
"""`ubf-gym coverage` measures on other states."""
SCORED, POPULATION, GENERATIONS = 2000, 48, 70
HASTE = 0.3
"""A state counts this much less if its rollout takes the whole horizon, since that costs time."""

_EFFORT = {"effort": (0.8, 1.0), "apart": (0.0, 1.0)}


def _matrix(along: float, across: float) -> dict[str, tuple[float, float]]:
    return {"xx": (0, along), "yy": (0, along), "xy": (-across, across), "yx": (-across, across)}


_POINT = _matrix(1.5, 1.5) | _EFFORT
_MASS = _matrix(20, 15) | _EFFORT | {"braking": (8, 10.93), "urgency": (0, 15)}
RANGES = {
    "SingleIntegrator": _POINT,
    "Corridor": _POINT,
    "DoubleIntegrator": _MASS,
    "MovingObstacles": _MASS
    | {"stiffness": (4, 40), "damping": (3, 15), "lead": (-0.6, 1), "along": (1, 15)}
    | {"swerve": (-6, 6)},
    "Bicycle": _EFFORT | {"braking": (2, 3.98), "turning": (0, 20), "angle": (-0.59, 0.59)},
    "Quadrotor": _matrix(8, 4)
    | _EFFORT
    | {"braking": (5, 13), "most_tilt": (0.5, 0.97), "tilt": (4, 14), "most_spin": (2, 6)}
    | {"spin": (8, 30), "most_spin_up": (12, 60), "foresight": (5, 30), "yaw": (5, 16)}
    | {"urgency": (0, 4), "climb": (2, 14), "lift": (-0.5, 0.5), "thrusting": (0, 2)}
    | {"least_thrust": (0.1, 4), "most_thrust": (13, 14.1)},
}


class _Row(NamedTuple):
    point: Point
    gains: Field
    worth: Field


class _Judge:
    """What gains are worth on each of some states: 0 unless they certify it."""

    def __init__(self, task: Task) -> None:
        z = task.model.system.example(task.default_params)
        safety = task_filter(task, backup=task_backup(task, [task.gains]))
        design, actuator = safety.design, safety.certifier.actuator
        (barrier,) = design.prediction(actuator, design.backups).rollouts

        def worth(row: _Row) -> _Row:
            found = side_by_side(
                lambda gains: barrier.roll(row.point, None, jnp.zeros(()), gains), row.gains
            )
            return row._replace(worth=found.certified * (1 - HASTE * found.steps / barrier.last))

        self._example = _Row(z, np.zeros((LANES, len(task.gains))), np.zeros(LANES))
        self._program = Program(worth, self._example, "auto")

    def __call__(self, gains: np.ndarray, states: cases.States) -> np.ndarray:
        table, found = Table(self._example, len(states.x)), []
        table.write(self._example._replace(point=Point.at(*states)))
        for start in range(0, len(gains), LANES):
            table.view.gains[:] = np.resize(gains[start : start + LANES], self._example.gains.shape)
            table.run(self._program)
            found.append(table.view.worth.T.copy())
        return np.vstack(found)[: len(gains)]


def _best_addition(task: Task, judge: _Judge, others: list[np.ndarray], seed: int) -> np.ndarray:
    low, high = np.transpose([RANGES[task.name][name] for name in task.gains._fields])
    random, states = np.random.default_rng(seed), cases.draw(task, STATES, seed)
    states = states.take(judge(np.array(others), states).max(axis=0) == 0)
    # Most that are left are beyond saving. Those that some random gains save are scored.
    near = np.repeat(others, 6, axis=0)
    near = np.clip(near + (high - low) * random.normal(0, 0.2, near.shape), low, high)
    tries = np.vstack([near, random.uniform(low, high, (POPULATION // 2, len(low)))])
    scored = states.take(np.flatnonzero(judge(tries, states).any(axis=0))[:SCORED])
    return differential_evolution(
        lambda columns: -judge(columns.T, scored).sum(axis=1),
        np.c_[low, high],
        strategy="currenttobest1bin",
        maxiter=GENERATIONS,
        init=random.uniform(low, high, (POPULATION, len(low))),
        seed=random,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
    ).x.round(2)


def tune(task: Task) -> np.ndarray:
    """A row of gains for each manoeuvre after the backup."""
    judge, chosen = _Judge(task), [np.array(task.gains)]
    while len(chosen) < COUNT:
        chosen.append(_best_addition(task, judge, chosen, SEED + len(chosen)))
    return np.array(chosen[1:])


if __name__ == "__main__":
    print(*(f"{tuple(row)}," for row in tune(TASKS[sys.argv[1]]()).tolist()), sep="\n")
