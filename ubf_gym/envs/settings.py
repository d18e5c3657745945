"""The options of a built-in task, checked. `TaskEnv` documents them."""

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.envs.gusts import GUST_MODES
from ubf_gym.envs.layout import Layout, Obstacles
from ubf_gym.envs.simulation import OBSERVATION_BOUND, Rules, simulation_of
from ubf_gym.validation import Numbers

NAMES = (
    *("layout", "obstacles", "goal", "terminate_on_goal", "terminate_on_violation"),
    *("wind", "gusts", "gust_mode", "mass", "sensor_noise", "render_mode", "max_episode_steps"),
)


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
        **unknown: object,
    ) -> None:
        validation.options("environment option", unknown, NAMES)
        self.layout = Layout(task, layout, obstacles, goal)
        self.task = own = self.layout.task
        bound = validation.bounds("gusts", 0 if gusts is None else gusts, len(own.windy), zero=True)
        validation.one_of("gust_mode", gust_mode, GUST_MODES)
        if gusts is None and gust_mode != "random":
            raise ValueError(f"gust_mode={gust_mode!r} needs a bound: pass gusts=0.5, for example.")
        self.gust_mode = gust_mode if bound.any() else None
        self.simulation = simulation_of(own, self.layout.random, self.gust_mode)
        self.sensor_noise = validation.number("sensor_noise", sensor_noise, zero=True)
        self.rules = Rules(
            np.zeros(own.state_dim),
            bound,
            np.ones(own.input_dim),
            validation.flag("terminate_on_goal", terminate_on_goal),
            validation.flag("terminate_on_violation", terminate_on_violation),
        )
        if wind is not None:
            self.rules.wind[list(own.windy)] = validation.array("wind", wind, (len(own.windy),))
        self.rules.gain[list(own.forces)] = 1 / validation.number("mass", mass)
        reach, seen = 2 * own.input_limit, self.simulation.example.observation.shape
        self.action_space = gym.spaces.Box(-reach, reach, (own.input_dim,), np.float64)
        self.observation_space = gym.spaces.Box(
            -OBSERVATION_BOUND, OBSERVATION_BOUND, seen, np.float32
        )


def step_limit(max_episode_steps: float | None) -> float:
    """`gym.make` takes −1 for no limit."""
    if max_episode_steps in (None, -1, np.inf):
        return np.inf
    return validation.number("max_episode_steps", max_episode_steps)
