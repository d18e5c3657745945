"""The scenes of the single and the vector environment, in memory."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ubf_gym import validation
from ubf_gym.envs.gusts import MODULUS
from ubf_gym.envs.settings import Settings
from ubf_gym.runtime.program import Row, Table
from ubf_gym.validation import Numbers


class Gauges(NamedTuple):
    """What a task shows to wrappers. In a vector environment each has one row per copy."""

    measured: np.ndarray
    params: np.ndarray
    t: np.ndarray
    received: np.ndarray
    """The input of the latest step."""
    counts: np.ndarray
    """The fields of `Counts`, side by side."""


class World:
    """One environment (`rows=None`) or many."""

    def __init__(self, rows: int | None, settings: Settings) -> None:
        self.settings, self.task = settings, settings.task
        self.table = Table(settings.simulation.example, rows)
        self.table.write(settings.simulation.example._replace(rules=settings.rules))

    def __getstate__(self) -> dict[str, object]:
        # A copy of a view would no longer follow the table.
        return {name: vars(self)[name] for name in ("settings", "task", "table")}

    @cached_property
    def score(self) -> np.ndarray:
        """The fields of `Score`, side by side."""
        return self.table.block(lambda scene: scene.score)

    @cached_property
    def gauges(self) -> Gauges:
        """Read-only views, which follow the simulation."""
        scene, counts = self.table.view, self.table.block(lambda scene: scene.counts)
        parts = scene.measured, scene.point.params, scene.point.t, scene.point.u, counts
        return Gauges(*(np.broadcast_to(part, part.shape) for part in parts))

    @property
    def wind(self) -> np.ndarray:
        """What blew in the latest step, steady wind and gust together."""
        rules, gust = self.settings.rules, self.table.view.gust
        return rules.wind[list(self.task.windy)] + rules.gusts * gust.direction

    def requested_state(self, options: dict[str, Numbers] | None) -> np.ndarray | None:
        """The state that `reset` is asked for, checked before anything changes."""
        for key in options or ():
            validation.one_of("reset option", key, ["state"])
        if not options:
            return None
        return validation.array(
            "The reset option 'state'", options["state"], (self.task.state_dim,)
        )

    def reset(self, row: Row, random: np.random.Generator, state: np.ndarray | None) -> None:
        scene = self.table.view
        start, scene.point.params[row] = self.settings.layout.draw(random)
        scene.point.x[row] = start if state is None else state
        scene.point.t[row] = scene.arrived[row] = scene.gust.direction[row] = 0.0
        scene.counts.resets[row] += 1
        self.draw_noise(row, random)
        if self.settings.gust_mode == "random":
            scene.gust.seed[row] = random.integers(1, MODULUS)
        self.table.run(self.settings.simulation.observing, [row])

    def place(self, state: Numbers) -> None:
        """Move the only row to a state, within its episode."""
        scene = self.table.view
        scene.point.x[:] = validation.array("state", state, (self.task.state_dim,))
        scene.counts.placements[...] += 1
        self.table.run(self.settings.simulation.observing)

    def draw_noise(self, row: Row, random: np.random.Generator) -> None:
        if noise := self.settings.sensor_noise:
            dims = self.task.dims
            self.table.view.sensor_error[row][:dims] = random.uniform(-noise, noise, dims)
