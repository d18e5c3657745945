"""The simulation behind both the single and the vector environment."""

from functools import cache, cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.shapes import length
from ubf_gym.envs.layout import Layout
from ubf_gym.envs.tasks import Task
from ubf_gym.model import Point
from ubf_gym.program import Program, Record, Table

SUBSTEPS = 10
"""Violations are judged this many times per step."""
GOAL_BONUS, STEP_COST = 5.0, 0.005
OBSERVATION_BOUND = 20.0
REPORT = ("reward", "terminated", "cost", "is_success", "state_margin", "input_margin")
COUNTS = ("steps", "violations", "resets", "placements")
"""What has happened to a task since it was made. A placement is a state that was assigned."""
SETTINGS = (
    *("layout", "obstacles", "goal", "terminate_on_goal", "terminate_on_violation"),
    *("wind", "mass", "sensor_noise", "render_mode", "max_episode_steps"),
)


class Gauges(NamedTuple):
    """What a task shows to wrappers. In a vector environment each has one row per copy."""

    measured: np.ndarray
    params: np.ndarray
    t: np.ndarray
    received: np.ndarray
    """The input of the latest step."""
    counts: np.ndarray
    """One for each of `COUNTS`."""


def task_info(report: Any) -> dict[str, Any]:
    """A task's `info`, from one number for each of `REPORT`, or from one array for each."""
    _, _, cost, success, state_margin, input_margin = report
    return {
        "cost": cost,
        "is_success": success > 0,
        "state_margin": state_margin,
        "input_margin": input_margin,
    }


class _Programs(NamedTuple):
    step: Program
    observe: Program


@cache
def _programs(task: Task, with_obstacles: bool) -> _Programs:
    state_spec, input_spec = task.state_spec(False)._tree, task.input_spec(False)._tree

    def sense(z: Point, row: Record) -> Record:
        measured = z.x + row["sensor_error"]
        seen = task.observe(z._replace(x=measured), with_obstacles)
        return {
            "measured": measured,
            "observation": jnp.clip(seen, -OBSERVATION_BOUND, OBSERVATION_BOUND),
        }

    def step(row: Record) -> Record:
        u = jnp.clip(row["u"], -2 * task.input_limit, 2 * task.input_limit)
        z = Point(row["x"], u, row["t"], row["params"])

        def at(fraction: Any) -> Point:
            x = task.model._advance(z._replace(u=u * row["gain"]), row["wind"], fraction)
            return z._replace(x=x, t=z.t + fraction * task.dt)

        def lowest(index: jax.Array, margin: jax.Array) -> jax.Array:
            return jnp.minimum(margin, tree.exact(state_spec, at(index / SUBSTEPS)))

        state_margin = jax.lax.fori_loop(1, SUBSTEPS + 1, lowest, jnp.inf)
        input_margin, after = tree.exact(input_spec, z), at(1.0)
        violated = ~((state_margin >= 0) & (input_margin >= 0))
        goal, here, there = z.params[: task.dims], z.x[: task.dims], after.x[: task.dims]
        arrives = (length(there - goal) <= task.goal_radius) & (row["arrived"] == 0)
        arrived = arrives | (row["arrived"] > 0)
        progress = task.distance(here, goal) - task.distance(there, goal)
        reward = progress + GOAL_BONUS * arrives - STEP_COST
        terminated = (arrived & (row["ends_on"][0] > 0)) | (violated & (row["ends_on"][1] > 0))
        report = [reward, terminated, violated, arrived, state_margin, input_margin]
        return sense(after, row) | {
            "x": after.x,
            "t": after.t,
            "arrived": arrived,
            "report": report,
            "counts": row["counts"] + jnp.array([1, violated, 0, 0], float),
        }

    def observe(row: Record) -> Record:
        z = Point(row["x"], jnp.array(task.rest_input, float), row["t"], row["params"])
        margins = tree.exact(state_spec, z), tree.exact(input_spec, z)
        return sense(z, row) | {"report": [0.0, 0.0, 0.0, 0.0, *margins]}

    example, n, m = task.model._example(task.default_params), (task.state_dim,), (task.input_dim,)
    with jax.enable_x64(True):
        seen = jax.eval_shape(lambda z: task.observe(z, with_obstacles), example).shape
    fields = {"x": n, "u": m, "t": (), "params": example.params.shape, "arrived": (), "measured": n}
    fields |= {"observation": seen, "report": (len(REPORT),), "counts": (len(COUNTS),)}
    fields |= {"sensor_error": n, "wind": n, "gain": m, "ends_on": (2,)}
    return _Programs(Program(step, fields, "auto"), Program(observe, fields, "auto"))


class World:
    """The state of one environment (`rows=None`) or of many. `TaskEnv` documents the settings."""

    def __init__(
        self,
        rows: int | None,
        task: str,
        *,
        layout: str = "fixed",
        obstacles: Any = None,
        goal: Any = None,
        terminate_on_goal: bool = True,
        terminate_on_violation: bool = False,
        wind: Any = None,
        mass: float = 1.0,
        sensor_noise: float = 0.0,
        **unknown: object,
    ) -> None:
        validation.options("environment option", unknown, SETTINGS)
        self._layout = Layout(task, layout, obstacles, goal)
        self.task = self._layout.task
        self._programs = _programs(self.task, self._layout.random)
        self.table = table = Table(self._programs.step, rows)
        self.sensor_noise = validation.number("sensor_noise", sensor_noise, zero=True)
        if wind is not None:
            table.wind[..., self.task.windy] = validation.array(
                "wind", wind, (len(self.task.windy),)
            )
        table.gain[...] = 1.0
        table.gain[..., self.task.forces] = 1 / validation.number("mass", mass)
        table.ends_on[...] = (
            validation.flag("terminate_on_goal", terminate_on_goal),
            validation.flag("terminate_on_violation", terminate_on_violation),
        )
        reach, seen = 2 * self.task.input_limit, table.observation.shape[-1:]
        self.action_space = gym.spaces.Box(-reach, reach, (self.task.input_dim,), np.float64)
        self.observation_space = gym.spaces.Box(
            -OBSERVATION_BOUND, OBSERVATION_BOUND, seen, np.float32
        )

    def __getstate__(self) -> dict[str, Any]:
        # A copy of a view would no longer follow the table.
        return {name: value for name, value in vars(self).items() if name != "gauges"}

    @cached_property
    def gauges(self) -> Gauges:
        """Read-only views, which follow the simulation."""
        table = self.table
        parts = table.measured, table.params, table.t, table.u, table.counts
        return Gauges(*(np.broadcast_to(part, part.shape) for part in parts))

    def requested_state(self, options: dict[str, Any] | None) -> np.ndarray | None:
        """The state that `reset` is asked for, checked before anything changes."""
        for key in options or ():
            validation.one_of("reset option", key, ["state"])
        if not options:
            return None
        return validation.array(
            "The reset option 'state'", options["state"], (self.task.state_dim,)
        )

    def reset(self, row: Any, random: np.random.Generator, state: np.ndarray | None) -> None:
        """Begin an episode in one row (`...` if there is only one)."""
        table = self.table
        position, table.params[row] = self._layout.draw(random)
        if state is None:
            state = np.zeros(self.task.state_dim)
            state[: self.task.dims] = position
        table.x[row], table.t[row], table.arrived[row] = state, 0.0, 0.0
        table.counts[row, COUNTS.index("resets")] += 1
        if self.sensor_noise:
            self.draw_noise(row, random)
        table.run(self._programs.observe, [row])

    def place(self, state: Any) -> None:
        """Move the only row to a state, within its episode."""
        table = self.table
        table.x[:] = validation.array("state", state, (self.task.state_dim,))
        table.counts[COUNTS.index("placements")] += 1
        table.run(self._programs.observe)

    def draw_noise(self, row: Any, random: np.random.Generator) -> None:
        dims = self.task.dims
        self.table.sensor_error[row][:dims] = random.uniform(
            -self.sensor_noise, self.sensor_noise, dims
        )
