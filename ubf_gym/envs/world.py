"""The scenes of the single and the vector environment in memory, and what both show of them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ubf_gym import validation
from ubf_gym.envs.gusts import MODULUS
from ubf_gym.envs.settings import Options, Settings
from ubf_gym.envs.simulation import Scene
from ubf_gym.runtime.program import Row, Table


class Gauges(NamedTuple):
    """What a task shows to wrappers. In a vector environment each has one row per copy."""

    measured: np.ndarray
    params: np.ndarray
    t: np.ndarray
    received: np.ndarray
    """The input of the latest step."""
    counts: np.ndarray
    """The fields of `Counts`, side by side."""


class Scenes(Table[Scene]):
    """Views are cached here and not on the environment, whose copies would hold stale ones."""

    @cached_property
    def score(self) -> np.ndarray:
        """The fields of `Score`, side by side."""
        return self.block(lambda scene: scene.score)

    @cached_property
    def gauges(self) -> Gauges:
        """Read-only views, which follow the simulation."""
        scene, counts = self.view, self.block(lambda scene: scene.counts)
        parts = scene.measured, scene.point.params, scene.point.t, scene.point.u, counts
        return Gauges(*(np.broadcast_to(part, part.shape) for part in parts))


class World:
    """One environment (`rows=None`), or many, whose arrays then have one row for each."""

    def __init__(self, settings: Settings, rows: int | None) -> None:
        self._settings, self.task = settings, settings.task
        self.has_random_layout = settings.layout.random
        self._scenes = Scenes(settings.simulation.example, rows)
        self._scenes.write(settings.simulation.example._replace(rules=settings.rules))

    @property
    def state(self) -> np.ndarray:
        """The true state, as float64."""
        return self._scenes.view.point.x.copy()

    @property
    def measured_state(self) -> np.ndarray:
        """The state with sensor noise: what the agent and the filter see."""
        return self.gauges.measured.copy()

    @property
    def params(self) -> np.ndarray:
        """This episode's layout: the goal, then each obstacle's centre and radius."""
        return self.gauges.params.copy()

    @property
    def wind(self) -> np.ndarray:
        """What blew in the latest step, steady wind and gust together."""
        rules, gust = self._settings.rules, self._scenes.view.gust
        return np.take(rules.wind, self.task.windy) + rules.gusts * gust.direction

    @property
    def gauges(self) -> Gauges:
        """For wrappers: what they read at each step, without a copy."""
        return self._scenes.gauges

    def _requested_state(self, options: Options | None) -> np.ndarray | None:
        """The state that `reset` is asked for, checked before anything changes."""
        if not options:
            return None
        for key in options:
            validation.one_of("reset option", key, ["state"])
        shape = (self.task.state_dim,)
        return validation.array("The reset option 'state'", options["state"], shape)

    def _begin(self, row: Row, random: np.random.Generator, state: np.ndarray | None) -> None:
        scene, settings = self._scenes.view, self._settings
        start, scene.point.params[row] = settings.layout.draw(random)
        scene.point.x[row] = start if state is None else state
        scene.point.t[row] = scene.arrived[row] = scene.gust.direction[row] = 0.0
        scene.counts.resets[row] += 1
        scene.sensor_error[row] = settings.sensor_error(random)
        if settings.simulation.gust_mode == "random":
            scene.gust.seed[row] = random.integers(1, MODULUS)
        self._scenes.run(settings.simulation.observing, [row])
