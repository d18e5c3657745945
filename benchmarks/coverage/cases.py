"""For each task: which states count, what rest is, and how finely the search plans."""

import math
from typing import NamedTuple

import numpy as np

from ubf_gym.benchmarks.stress import judge
from ubf_gym.benchmarks.stress.equations import GRAVITY
from ubf_gym.envs.tasks import Task
from ubf_gym.envs.tasks.task import A

Range = tuple[float, float]


class Case(NamedTuple):
    """A point is the state and then the latest input."""

    ranges: tuple[Range, ...]
    """Of the point's components after the position, which ranges over the arena."""
    rest: dict[int, float]
    """The values of those components of a point that are fixed at rest."""
    shown: dict[int, float]
    """Where the slice in the picture differs from rest."""
    caption: str
    knots: int
    """How many rates a plan has."""
    hold: int
    """For how many steps each is held."""
    looks: int
    """How often in each step the search looks at the constraints. The judge looks ten times."""

    def unrest(self, point: A) -> A:
        """How far the point, or each row, is from rest in the components that are fixed there."""
        return point[..., np.array(list(self.rest))] - np.array(list(self.rest.values()))


def _around(*reaches: float) -> tuple[Range, ...]:
    return tuple((-reach, reach) for reach in reaches)


def _zero(*components: int) -> dict[int, float]:
    return dict.fromkeys(components, 0.0)


_BALL = _around(math.sqrt(120), math.sqrt(120))
_POINT_MASS = Case(_around(8, 8) + _BALL, _zero(2, 3, 4, 5), {2: 5}, "vx = 5 m/s", 44, 1, 3)
_FLIGHT = _around(0.5, 0.5, math.pi, 6, 6, 6, 3, 3, 3)
_ROTORS = (GRAVITY - 4, GRAVITY + 4), *_around(0.2, 0.2, 0.2)
_HOVER = _zero(3, 4, *range(6, 16)) | {12: GRAVITY}
_DRIVE = (-math.pi, math.pi), (-1, 3), *_around(4, 0.6)
CASES = {
    "SingleIntegrator": Case(_BALL, _zero(2, 3), {2: 9}, "vx = 9 m/s", 20, 1, 2),
    "DoubleIntegrator": _POINT_MASS,
    "Quadrotor": Case(_FLIGHT + _ROTORS, _HOVER, {2: 3, 6: 4}, "z = 3 m, vx = 4 m/s", 25, 4, 1),
    "Corridor": Case(_around(4, 4), _zero(2, 3), {2: 3.5}, "vx = 3.5 m/s", 12, 1, 4),
    "Bicycle": Case(_DRIVE, _zero(3, 4), {3: 2.5}, "along x at 2.5 m/s", 20, 2, 2),
    "MovingObstacles": _POINT_MASS._replace(knots=54),
}


class States(NamedTuple):
    """One per row, each with its latest input, its time and its layout."""

    x: np.ndarray
    u: np.ndarray
    t: np.ndarray
    params: np.ndarray

    @classmethod
    def at(cls, task: Task, points: np.ndarray) -> "States":
        """At time 0 in the task's fixed layout."""
        x, u = np.split(points, [task.state_dim], axis=1)
        return cls(x, u, np.zeros(len(x)), np.tile(task.default_params, (len(x), 1)))

    def take(self, rows: np.ndarray) -> "States":
        return States(*(column[rows] for column in self))


def draw(task: Task, count: int, seed: int) -> States:
    """Uniform over the part of the ranges that meets the exact constraints."""
    low, high = np.vstack([np.transpose(task.arena), CASES[task.name].ranges]).T
    random, points = np.random.default_rng(seed), np.zeros((0, len(low)))
    while len(points) < count:
        fresh = random.uniform(low, high, (count, len(low)))
        points = np.vstack([points, fresh[judge.is_safe(task.name, *States.at(task, fresh))]])
    return States.at(task, points[:count])
