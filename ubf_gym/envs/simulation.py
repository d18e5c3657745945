"""A built-in task as a pure function on one record, for Gymnasium and for JAX alike."""

from collections.abc import Iterable
from functools import cache, cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers import tree
from ubf_gym.barriers.shapes import length
from ubf_gym.envs.gusts import GUST_MODES, Gust
from ubf_gym.envs.tasks import Task
from ubf_gym.runtime.program import Program
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Field, Point

SUBSTEPS = 10
"""Violations are judged this many times per step."""
GOAL_BONUS, STEP_COST = 5.0, 0.005
OBSERVATION_BOUND = 20.0


class Rules(NamedTuple):
    """The settings that are data, so that all values of them run the same code."""

    wind: ArrayLike
    gusts: ArrayLike
    """The bound for each windy component."""
    gain: ArrayLike
    """What each input is multiplied by, under a wrong mass."""
    ends_on_goal: bool
    ends_on_violation: bool


class Score(NamedTuple):
    """Of the latest step or reset."""

    reward: Array | float = 0.0
    terminated: Array | bool = False
    cost: Array | float = 0.0
    is_success: Array | bool = False
    state_margin: Array | float = 0.0
    input_margin: Array | float = 0.0


TaskInfo = dict[str, Array | np.ndarray | float]


def task_info(score: Iterable[Array | np.ndarray | float]) -> TaskInfo:
    """From the fields of a `Score`."""
    _, _, cost, success, state, input = score
    return {"cost": cost, "is_success": success > 0, "state_margin": state, "input_margin": input}


class Counts(NamedTuple):
    """What has happened to a task since it was made. A placement is a state that was assigned."""

    steps: Field = 0.0
    violations: Field = 0.0
    resets: Field = 0.0
    placements: Field = 0.0


class Scene(NamedTuple):
    """Everything about one environment. The caller sets `point.u` and `sensor_error` for a step."""

    point: Point
    sensor_error: Field
    """Of the position."""
    gust: Gust
    rules: Rules
    arrived: Field
    measured: Field
    observation: Field
    score: Score
    counts: Counts


class Simulation(Shared):
    def __init__(self, task: Task, with_obstacles: bool, gust_mode: str | None) -> None:
        self.task, self._with_obstacles, self.gust_mode = task, with_obstacles, gust_mode
        self._state_spec = task.state_spec(guarded=False).tree
        self._input_spec = task.input_spec(guarded=False).tree
        z = task.model.system.example(task.default_params)
        with jax.enable_x64(True):
            seen = np.zeros(jax.eval_shape(lambda z: task.observe(z, with_obstacles), z).shape)
        calm, error = np.zeros(len(task.windy)), np.zeros(task.dims)
        rules = Rules(z.x, calm, z.u, False, False)
        self.example = Scene(z, error, Gust(calm, 0.0), rules, False, z.x, seen, Score(), Counts())

    def step(self, scene: Scene) -> Scene:
        task, rules, counts = self.task, scene.rules, scene.counts
        z = scene.point
        z = z._replace(u=jnp.clip(z.u, -2 * task.input_limit, 2 * task.input_limit))
        wind = jnp.asarray(rules.wind)
        if self.gust_mode:
            scene = scene._replace(gust=GUST_MODES[self.gust_mode](task, z, scene.gust))
            wind = wind.at[np.array(task.windy)].add(rules.gusts * scene.gust.direction)

        def at(fraction: ArrayLike) -> Point:
            x = task.model.system.next_state(z._replace(u=z.u * rules.gain), wind, fraction)
            return z._replace(x=x, t=z.t + fraction * task.dt)

        def lowest(index: Array, margin: Array) -> Array:
            return jnp.minimum(margin, tree.exact(self._state_spec, at(index / SUBSTEPS)))

        state_margin = jax.lax.fori_loop(1, SUBSTEPS + 1, lowest, jnp.inf)
        input_margin, after = tree.exact(self._input_spec, z), at(1.0)
        violated = ~((state_margin >= 0) & (input_margin >= 0))
        goal, here, there = z.params[: task.dims], z.x[: task.dims], after.x[: task.dims]
        arrives = (length(there - goal) <= task.goal_radius) & ~scene.arrived
        arrived = arrives | scene.arrived
        progress = task.distance(here, goal) - task.distance(there, goal)
        reward = progress + GOAL_BONUS * arrives - STEP_COST
        terminated = (arrived & rules.ends_on_goal) | (violated & rules.ends_on_violation)
        cost = violated.astype(float)
        return self._sensed(scene, after)._replace(
            point=scene.point._replace(x=after.x, t=after.t),
            arrived=arrived,
            score=Score(reward, terminated, cost, arrived, state_margin, input_margin),
            counts=counts._replace(steps=counts.steps + 1, violations=counts.violations + cost),
        )

    def observe(self, scene: Scene) -> Scene:
        """Bring a scene up to date whose state has just been set."""
        z = scene.point._replace(u=jnp.array(self.task.rest_input, float))
        state, input = tree.exact(self._state_spec, z), tree.exact(self._input_spec, z)
        return self._sensed(scene, z)._replace(score=Score(state_margin=state, input_margin=input))

    def _sensed(self, scene: Scene, z: Point) -> Scene:
        measured = z.x + jnp.pad(scene.sensor_error, (0, len(z.x) - self.task.dims))
        seen = self.task.observe(z._replace(x=measured), self._with_obstacles)
        seen = jnp.clip(seen, -OBSERVATION_BOUND, OBSERVATION_BOUND)
        return scene._replace(measured=measured, observation=seen)

    @cached_property
    def stepping(self) -> Program[Scene]:
        return Program(self.step, self.example, "auto")

    @cached_property
    def observing(self) -> Program[Scene]:
        return Program(self.observe, self.example, "auto")


simulation_of = cache(Simulation)
"""One for each task in a process, so that all environments share its compiled code."""
