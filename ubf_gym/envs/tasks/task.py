"""What all built-in tasks share: reach a goal, among obstacles, inside an arena."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint, from_tree
from ubf_gym.barriers.shapes import Box, InputNorm, length
from ubf_gym.barriers.stability import Stability
from ubf_gym.envs.guides.balls import AmongBalls
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.guides.roadmap import Roadmap
from ubf_gym.envs.tasks.steering import less
from ubf_gym.filters.guided import Guide
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Point
from ubf_gym.validation import Numbers

ROOM = 1e-3
"""What every guard keeps clear of its constraint, against rounding and solver tolerances."""
A = TypeVar("A", Array, np.ndarray)


class Random(Protocol):
    """The part of NumPy's generator that layouts are drawn with, which JAX can stand in for."""

    def uniform(self, low: Any, high: Any, size: int | tuple[int, ...]) -> Any: ...

    def normal(self, loc: float, scale: float, size: int) -> Any: ...


class Task(Shared, ABC):
    """A task in pure JAX. Positions come first in the state.

    The layout is data, not code: `params` holds the goal and then one row per obstacle (centre,
    radius), so every layout with the same number of obstacles runs the same compiled code.

    Each specification comes in two forms. The exact one judges trajectories. The *guarded* one is
    what filters enforce at the samples: it is smaller by as much as a path can stray between them.
    """

    dt: float
    episode_steps: int
    state_scale: tuple[float, ...]
    """Typical sizes of the state's components, which observations are divided by."""
    angles: tuple[int, ...] = ()
    """Components that are observed modulo 2π."""
    input_scale: tuple[float, ...] = (5.0, 5.0)
    """The same for the input, less its resting value."""
    state_names: tuple[str, ...]
    """Each with its unit."""
    input_names: tuple[str, ...]
    input_units: tuple[str, ...]
    rate_limit: tuple[float, ...]
    rest_input: tuple[float, ...] = (0.0, 0.0)
    input_limit: float = math.sqrt(120)
    arena: tuple[tuple[float, ...], tuple[float, ...]] = ((-1, -1), (6, 6))
    start: tuple[float, ...] = (0.5, 1.0)
    goal: tuple[float, ...] = (4.5, 4.5)
    goal_radius: float = 0.25
    obstacles: tuple[tuple[float, ...], ...] = ((3, 3, math.sqrt(0.4)), (1.5, 1.5, 0.5))
    free_layout: bool = True
    """Whether obstacles and goal may be moved."""
    windy: tuple[int, ...]
    """The components of ẋ that wind adds to."""
    forces: tuple[int, ...] = (0, 1)
    """The inputs that a wrong mass divides."""
    top_speed: float
    top_acceleration: float
    backup_seconds: float
    gains: Any
    """Those of the backup, as a named tuple. `manoeuvres.py` lists others."""
    gamma = 0.7
    """The default under manoeuvres, whose reserve lets the filter act late."""
    flow: tuple[float, float]
    """The horizon T and the gain η of the Newton-Raphson flow."""
    stability_decay: float
    pace: Pace

    def __init__(self, obstacle_count: int | None = None, dt: float | None = None) -> None:
        self.obstacle_count = len(self.obstacles) if obstacle_count is None else obstacle_count
        self.dt = dt or type(self).dt
        self.name, self.dims = type(self).__name__, len(self.goal)
        self.state_dim, self.input_dim = len(self.state_scale), len(self.rate_limit)

    @abstractmethod
    def dynamics(self, x: Array, u: Array) -> Array:
        """ẋ."""

    @abstractmethod
    def manoeuvre(self, x: Array, u: Array, gains: Any) -> Array:
        """A rate that brings the system to rest, for a record like `self.gains`."""

    @abstractmethod
    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        """A bound on the path left to the backup, and the largest bound that is still valid.

        In each step of the backup it falls by at least the distance moved.
        """

    @abstractmethod
    def energy(self, x: Array, goal: Array) -> Array:
        """A control Lyapunov function that is about ‖position − goal‖² at rest."""

    @abstractmethod
    def guide(self) -> Guide:
        """What `stability=True` follows."""

    @cached_property
    def model(self) -> Model:
        return Model(self.dynamics, state_dim=self.state_dim, input_dim=self.input_dim, dt=self.dt)

    @cached_property
    def cbf_model(self) -> Model:
        """The model that the CLF-CBF-QP baseline differentiates along."""
        return self.model

    # The layout

    def pack(self, goal: Numbers, obstacles: Numbers) -> np.ndarray:
        return np.concatenate([goal, np.ravel(obstacles)], dtype=np.float64)

    def obstacle_rows(self, params: A) -> A:
        return params[self.dims :].reshape(self.obstacle_count, -1 if self.obstacle_count else 0)

    def obstacle_center(self, row: Array | np.ndarray, t: ArrayLike) -> Array | np.ndarray:
        return row[: self.dims]

    def vary(self, params: np.ndarray, random: Random) -> np.ndarray:
        """The parameters of one episode."""
        return params

    @property
    def default_params(self) -> np.ndarray:
        width = len(self.obstacles[0]) if self.obstacles else 0
        return self.pack(self.goal, np.resize(self.obstacles, (self.obstacle_count, width)))

    # The specification

    @property
    def sag(self) -> float:
        """How far a path can bend away from the chord between two samples."""
        return self.top_acceleration * self.dt**2 / 8 + ROOM

    def guard_radius(self, radius: Array | float, speed: Array | float | None = None) -> Array:
        """If both ends of a step's chord are this far from a centre, the path misses the ball.

        `speed` bounds the chord's length over dt. By default it is the top speed.
        """
        half = (self.top_speed if speed is None else speed) * self.dt / 2
        return jnp.sqrt((radius + self.sag) ** 2 + half**2)

    @property
    def rooms(self) -> Sequence[tuple[Sequence[float], Sequence[float]]]:
        """The boxes, as (low, high), whose union is the space to move in."""
        return [self.arena]

    @property
    def wall_margin(self) -> float:
        return self.sag

    def walls(self, guarded: bool) -> Constraint:
        inset = self.wall_margin * guarded
        rooms = np.array(self.rooms, float)
        boxes = [Box(low + inset, high - inset, name="arena") for low, high in rooms]
        return reduce(operator.or_, boxes)

    def among_obstacles(
        self,
        walls: Constraint,
        guarded: bool,
        distance: Callable[[Array], Array] = length,
        speed: Callable[[Array], Array | float | None] = lambda x: None,
    ) -> Constraint:
        """Inside the walls, and for each obstacle further than its radius from its centre."""

        def obstacle(row: Array) -> tree.Leaf:
            def clearance(z: Point) -> Array:
                offset = z.x[: self.dims] - self.obstacle_center(row, z.t)
                radius = row[self.dims]
                if guarded:
                    radius = self.guard_radius(radius, speed(z.x))
                return distance(offset) - radius

            return tree.Leaf("obstacle", clearance)

        each = tree.Family(False, self.obstacle_rows, obstacle)
        return walls & from_tree(each) if self.obstacle_count else walls

    def free_space(self, guarded: bool) -> Constraint:
        """The constraints on the position, each a distance in metres."""
        return self.among_obstacles(self.walls(guarded), guarded)

    def state_spec(self, guarded: bool) -> Constraint:
        return self.free_space(guarded)

    def input_spec(self, guarded: bool) -> Constraint:
        return InputNorm(self.input_limit - ROOM * guarded)

    def input_polytope(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b such that A·u ≤ b lies inside the input set, for a QP in u."""
        sides = 16
        angles = 2 * np.pi * np.arange(sides) / sides
        reach = (self.input_limit - ROOM) * np.cos(np.pi / sides)
        return np.column_stack([np.cos(angles), np.sin(angles)]), np.full(sides, reach)

    def rollout_spec(self) -> Constraint:
        """The guarded constraints on the state, for a filter that also has to bound the speed."""
        return self.state_spec(guarded=True)

    def tracked_spec(self) -> Constraint:
        """The same for plans that have to be tracked under model error."""
        return self.rollout_spec()

    # What `filtering.py` builds the filter from

    evidence = "proved"
    """For the terminal set. That is so where the backup is linear near rest."""

    @property
    def backup_rate_limit(self) -> np.ndarray:
        return self.gains.effort * np.array(self.rate_limit)

    def pressure(self, position: Array, velocity: Array) -> Array:
        """Along each axis, twice the deceleration that stops at the wall ahead."""
        low, high = np.array(self.arena)
        room = jnp.where(velocity > 0, high - position, position - low)
        return velocity * jnp.abs(velocity) / jnp.maximum(room, 0.01)

    def is_slow(self, z: Point) -> Array | bool:
        """A quick test that every point of the terminal set passes."""
        return True

    def aligned(self, z: Point, error: Array) -> Array:
        """See `Backup.aligned`."""
        return error

    def room_to_stop(self) -> Constraint:
        """More clearance than the backup will still travel."""
        return less(self.free_space(guarded=True), lambda x, u: self.travel(x, u)[0])

    def terminal(self) -> Constraint:
        def settled(x: Array, u: Array) -> Array:
            travel, most = self.travel(x, u)
            return 1 - travel / most

        return Constraint(settled) & self.room_to_stop()

    def roadmap(self) -> Roadmap | None:
        def balls(params: Array) -> tuple[Array, Array]:
            rows = self.obstacle_rows(params)
            return rows[:, :-1], self.guard_radius(rows[:, -1])

        if not self.obstacle_count:
            return None
        inset = self.wall_margin * np.array([[1], [-1]])
        return AmongBalls(self.obstacle_count, balls, np.array(self.arena) + inset)

    def lyapunov(self, x: Array, u: Array, params: Array) -> Array:
        """√(1 + energy) − 1, which grows linearly far away and so asks for bounded speeds."""
        return jnp.sqrt(1 + self.energy(x, params[: self.dims])) - 1

    @cached_property
    def stability(self) -> Constraint:
        """What `stability=True` adds to the barrier of the paper's QP, which has no guide."""
        return self.convergence()

    def convergence(self) -> Stability:
        """Convergence to V ≤ ε/c, which lies within half the goal's radius."""
        epsilon = self.stability_decay * (math.hypot(1, self.goal_radius / 2) - 1)
        return Stability(self.model, self.lyapunov, decay=self.stability_decay, epsilon=epsilon)

    # The agent's view

    def output(self, x: Array) -> Array:
        """What the Newton-Raphson flow steers: one component per input, the position first."""
        return x[: self.dims]

    def distance(self, position: Array, goal: Array) -> Array:
        """The distance whose decrease is rewarded."""
        return length(position - goal)

    def features(self, z: Point) -> list[Array]:
        """Observations beyond the state and the way to the goal."""
        return []

    @property
    def state_center(self) -> np.ndarray:
        return np.pad(np.mean(self.arena, axis=0), (0, self.state_dim - self.dims))

    def observe(self, z: Point, with_obstacles: bool) -> Array:
        x, position, size = z.x, z.x[: self.dims], self.state_scale[0]
        for i in self.angles:
            x = x.at[i].add(-2 * np.pi * jnp.round(x[i] / (2 * np.pi)))
        state = (x - self.state_center) / np.array(self.state_scale)
        parts = [state, (z.params[: self.dims] - position) / size, *self.features(z)]
        if with_obstacles:
            for row in self.obstacle_rows(z.params):
                parts += [(row[:-1] - position) / size, row[-1:]]
        return jnp.concatenate(parts)

    def decode(self, observation: A) -> tuple[A, A]:
        """The state and the goal that an observation shows."""
        n, d = self.state_dim, self.dims
        x = observation[:n] * np.array(self.state_scale) + self.state_center
        return x, x[:d] + observation[n : n + d] * self.state_scale[0]
