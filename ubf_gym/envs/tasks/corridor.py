"""A U-shaped corridor and a cross-shaped input set: both are unions, and neither is convex."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import Box, length
from ubf_gym.envs.guides.block import UnderBlock
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.single_integrator import SingleIntegrator
from ubf_gym.envs.tasks.task import ROOM

CORNERS = np.array([[1.5, 1.5], [3.5, 1.5]])
FAST, SLOW = 4.0, 1.0


class Corridor(SingleIntegrator):
    """A single integrator that may be fast along one axis at a time.

    It moves in [0, 1.5] × [0, 5] ∪ [0, 5] × [0, 1.5] ∪ [3.5, 5] × [0, 5], from (0.75, 4.25) to
    (4.25, 4.25), in 200 steps of 0.04 s. One input may be within ±4 while the other is within ±1.
    The rate limit is 20. Its pace is 1.5 m/s.
    """

    dt = 0.04
    episode_steps = 200
    state_scale = (2.5, 2.5)
    input_scale = (2.0, 2.0)
    rate_limit = (20.0, 20.0)
    input_limit = top_speed = math.hypot(FAST, SLOW)
    arena = ((0, 0), (5, 5))
    rooms = (((0, 0), (1.5, 5)), ((0, 0), (5, 1.5)), ((3.5, 0), (5, 5)))
    start = (0.75, 4.25)
    goal = (4.25, 4.25)
    obstacles = ()
    free_layout = False
    pace = Pace(cruise=1.5, gain=6.0, recovery=10.0)

    @property
    def wall_margin(self) -> float:
        """A step can cut a corner, but it stays within half its length of one of its ends."""
        return self.top_speed * self.dt / 2 + ROOM

    def input_spec(self, guarded: bool) -> Constraint:
        reach = np.array([FAST, SLOW]) - ROOM * guarded
        wide, tall = (Box(-r, r, of="input", name="input cross") for r in (reach, reach[::-1]))
        return wide | tall

    def roadmap(self) -> UnderBlock:
        return UnderBlock(CORNERS, self.wall_margin)

    def distance(self, position: Array, goal: Array) -> Array:
        """The shortest way round the two inner corners."""
        left, right = CORNERS
        via_right = length(position - right) + length(goal - right)
        via_left = length(position - left) + length(right - left) + length(goal - right)
        (across, up), (goal_across, goal_up) = position - right, goal - right
        sees_goal = (across >= 0) | ((up < 0) & (across * goal_up >= up * goal_across))
        return jnp.where(sees_goal, length(position - goal), jnp.where(up < 0, via_right, via_left))
