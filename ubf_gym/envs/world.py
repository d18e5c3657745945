"""The simulation behind both the single and the vector environment."""

from functools import cache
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
        }

    example, n, m = task.model._example(task.default_params), (task.state_dim,), (task.input_dim,)
    with jax.enable_x64(True):
        seen = jax.eval_shape(lambda z: task.observe(z, with_obstacles), example).shape
    fields = {"x": n, "u": m, "t": (), "params": example.params.shape, "arrived": (), "measured": n}
    fields |= {"observation": seen, "report": (len(REPORT),)}
    fields |= {"sensor_error": n, "wind": n, "gain": m, "ends_on": (2,)}
    observe = Program(
        lambda r: sense(Point(r["x"], r["u"], r["t"], r["params"]), r), fields, "auto"
    )
    return _Programs(Program(step, fields, "auto"), observe)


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
    ) -> None:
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
        table.ends_on[...] = bool(terminate_on_goal), bool(terminate_on_violation)
        reach, seen = 2 * self.task.input_limit, table.observation.shape[-1:]
        self.action_space = gym.spaces.Box(-reach, reach, (self.task.input_dim,), np.float64)
        self.observation_space = gym.spaces.Box(
            -OBSERVATION_BOUND, OBSERVATION_BOUND, seen, np.float32
        )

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
        table.x[row], table.t[row], table.arrived[row], table.report[row] = state, 0.0, 0.0, 0.0
        if self.sensor_noise:
            self.draw_noise(row, random)
        self.observe(row)

    def observe(self, row: Any) -> None:
        self.table.run(self._programs.observe, [row])

    def draw_noise(self, row: Any, random: np.random.Generator) -> None:
        dims = self.task.dims
        self.table.sensor_error[row][:dims] = random.uniform(
            -self.sensor_noise, self.sensor_noise, dims
        )
