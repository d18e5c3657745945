"""The options of a built-in task, checked. `TaskEnv` documents them."""

import inspect
import math
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.envs.gusts import GUST_MODES
from ubf_gym.envs.layout import Layout, Obstacles
from ubf_gym.envs.simulation import OBSERVATION_BOUND, Rules, simulation_of
from ubf_gym.envs.tasks.task import Random
from ubf_gym.validation import Numbers

Options = dict[str, Any]
"""Keyword arguments by name: those of an environment, of its reset, or of a filter."""


class Settings:
    def __init__(
        self,
        task: str,
        *,
        layout: str = "fixed",
        obstacles: Obstacles | None = None,
        goal: Numbers | None = None,
        terminate_on_goal: bool = True,
        terminate_on_violation: bool = False,
        wind: Numbers | None = None,
        gusts: Numbers | None = None,
        gust_mode: str = "random",
        mass: float = 1.0,
        sensor_noise: float = 0.0,
        max_episode_steps: float | None = None,
        **unknown: object,
    ) -> None:
        validation.options("environment option", unknown, NAMES)
        self.layout = Layout(task, layout, obstacles, goal)
        self.task = own = self.layout.task
        bound = validation.bounds("gusts", 0 if gusts is None else gusts, len(own.windy), zero=True)
        validation.one_of("gust_mode", gust_mode, GUST_MODES)
        if gusts is None and gust_mode != "random":
            raise ValueError(f"gust_mode={gust_mode!r} needs a bound: pass gusts=0.5, for example.")
        self.simulation = simulation_of(own, self.layout.random, gust_mode if bound.any() else None)
        self.sensor_noise = validation.number("sensor_noise", sensor_noise, zero=True)
        push, gain = np.zeros(own.state_dim), np.ones(own.input_dim)
        if wind is not None:
            push[list(own.windy)] = validation.array("wind", wind, (len(own.windy),))
        gain[list(own.forces)] = 1 / validation.number("mass", mass)
        on_goal = validation.flag("terminate_on_goal", terminate_on_goal)
        on_violation = validation.flag("terminate_on_violation", terminate_on_violation)
        self.rules = Rules(push, bound, gain, on_goal, on_violation)
        self.time_limit = math.inf
        """Half a step before an episode's end, so that rounding in the time does not matter."""
        if max_episode_steps not in (None, -1, math.inf):  # `gym.make` takes −1 for no limit
            steps = validation.number("max_episode_steps", max_episode_steps)
            self.time_limit = (math.ceil(steps) - 0.5) * own.dt
        reach, seen = 2 * own.input_limit, self.simulation.example.observation.shape
        self.action_space = gym.spaces.Box(-reach, reach, (own.input_dim,), np.float64)
        self.observation_space = gym.spaces.Box(
            -OBSERVATION_BOUND, OBSERVATION_BOUND, seen, np.float32
        )

    def sensor_error(self, random: Random) -> np.ndarray:
        """A draw for the position. Without noise, the generator is left as it is."""
        noise, dims = self.sensor_noise, self.task.dims
        return random.uniform(-noise, noise, dims) if noise else np.zeros(dims)


NAMES = (*inspect.getfullargspec(Settings).kwonlyargs, "render_mode")
