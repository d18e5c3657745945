"""Where the start, the goal and the obstacles are in an episode."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.envs.tasks import TASKS, Task, get_task
from ubf_gym.envs.tasks.task import Random
from ubf_gym.validation import Numbers

START_SPREAD = 0.3
RANDOM_OBSTACLES = 3
RADII = 0.3, 0.7
GAP = 0.5
"""The least room in a random layout between any two of obstacles, walls, start and goal."""
Obstacles = Sequence[tuple[Numbers, float]]
Draw = tuple[np.ndarray, np.ndarray, ArrayLike]
"""A start, the parameters, and whether they count. Inside JAX they are its arrays."""


class Layout:
    """Draws the start and the task's `params` for each episode."""

    def __init__(
        self, task: str, layout: str, obstacles: Obstacles | None, goal: Numbers | None
    ) -> None:
        kind = TASKS[validation.one_of("task", task, TASKS)]
        self.random = validation.one_of("layout", layout, ["fixed", "random"]) == "random"
        custom = obstacles is not None or goal is not None
        if (self.random or custom) and not kind.free_layout:
            raise ValueError(
                f"{task} has one layout only: leave out layout=, obstacles= and goal=."
            )
        if self.random and custom:
            raise ValueError("layout='random' draws the obstacles and the goal: leave them out.")
        dims = len(kind.goal)
        rows = kind.obstacles if obstacles is None else _obstacle_rows(obstacles, dims)
        goal = kind.goal if goal is None else validation.array("goal", goal, (dims,))
        self.task: Task = get_task(task, RANDOM_OBSTACLES if self.random else len(rows))
        self._params = self.task.pack(goal, rows)
        if custom:
            _check_goal(self.task, self._params)

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A starting state and the parameters."""
        while True:
            start, params, is_valid = self.attempt(random, np)
            if is_valid:
                return start, params

    def attempt(self, random: Random, xp: ModuleType) -> Draw:
        """One draw, with `xp` as NumPy or as `jax.numpy`."""
        task = self.task
        if self.random:
            position, params, is_valid = _random_layout(task, random, xp)
        else:
            offset = START_SPREAD * (2 * random.uniform(0, 1, task.dims) - 1)
            position = np.array(task.start) + offset
            params, is_valid = task.vary(self._params, random), True
        return xp.concatenate([position, np.zeros(task.state_dim - task.dims)]), params, is_valid


def _obstacle_rows(obstacles: Obstacles, dims: int) -> np.ndarray:
    try:
        flat = [np.hstack(obstacle) for obstacle in obstacles]
        rows = np.array(flat, float).reshape(len(obstacles), dims + 1)
    except (TypeError, ValueError):
        raise ValueError(
            f"obstacles must be a list of (centre, radius), each centre with {dims} coordinates."
        ) from None
    if not (validation.array("obstacles", rows)[:, -1] > 0).all():
        raise ValueError(f"Each obstacle's radius must be above 0, but they are {rows[:, -1]}.")
    return rows


def _check_goal(task: Task, params: np.ndarray) -> None:
    goal, (low, high) = params[: task.dims], task.arena
    if not ((low < goal) & (goal < high)).all():
        raise ValueError(
            f"The goal {goal} lies outside the arena, {low} to {high}. Move it inside."
        )
    for number, row in enumerate(task.obstacle_rows(params), 1):
        if np.linalg.norm(goal - row[:-1]) < row[-1]:
            raise ValueError(f"The goal {goal} lies inside obstacle {number}. Move one of them.")


def _random_layout(task: Task, random: Random, xp: ModuleType) -> Draw:
    """Separate balls that touch no wall never cut the arena in two, so every layout is solvable.

    The first obstacle is put in the way, and the rest anywhere.
    """
    low, high = np.add(task.arena[0], GAP), np.subtract(task.arena[1], GAP)
    start, goal, _, *others = random.uniform(low, high, (2 + RANDOM_OBSTACLES, task.dims))
    radii = random.uniform(*RADII, RANDOM_OBSTACLES)
    first = start + random.uniform(0.3, 0.7, ()) * (goal - start) + random.normal(0, 0.2, task.dims)
    balls, reach = xp.stack([first, *others]), radii[:, None]
    points, sizes = xp.vstack([balls, start, goal]), xp.append(radii, np.zeros(2))
    gaps = xp.linalg.norm(points[:, None] - points, axis=2) - sizes - sizes[:, None]
    apart = (gaps[np.triu_indices(len(points), 1)] >= GAP).all() & (gaps[-1, -2] >= 3)
    inside = ((balls - reach >= low) & (balls + reach <= high)).all()
    return start, xp.concatenate([goal, xp.column_stack([balls, radii]).ravel()]), apart & inside
