"""What the tasks' guides share: a roadmap, and bounds on the speed along it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ubf_gym.envs.guides.roadmap import Roadmap, Way
from ubf_gym.filters.guided import Guide


class Pace(NamedTuple):
    cruise: float
    """The least speed along the way, far from the goal, in m/s."""
    gain: float
    """Near the goal, the least speed for each metre that is left to half the goal's radius."""
    recovery: float
    """How fast a speed that is out of bounds must return, in m/s²."""


@dataclass(eq=False)
class Paced(Guide):
    """Without a roadmap, the way is straight. The goal comes first in `params`."""

    roadmap: Roadmap | None
    pace: Pace
    goal_radius: float

    def __post_init__(self) -> None:
        self.chart_size = self.roadmap.size if self.roadmap else 0

    def chart(self, params: Array) -> Array:
        return self.roadmap.chart(params) if self.roadmap else jnp.zeros(0)

    def way(self, position: Array, ahead: Array, params: Array, chart: Array) -> Way:
        if self.roadmap is None:
            return Way.to_goal(params, len(position))
        return self.roadmap.way(position, ahead, params, chart)

    def least(self, distance: Array) -> Array:
        return jnp.minimum(self.pace.cruise, self.pace.gain * (distance - self.goal_radius / 2))

    def most(self, distance: Array) -> Array:
        """Without this bound on the speed, a system could swing through the goal for ever."""
        return self.pace.gain * distance
