"""The shortest way to the goal, in straight legs between waypoints."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers.shapes import length
from ubf_gym.runtime.staging import choose

BERTH = 0.08
"""The room that a way keeps beyond the filter's own margins, in m."""
TOLL = 1000.0
"""The metres that a leg counts for each metre of its intrusion, so that there is always a way."""
UNREACHED = 1e9


class Way(NamedTuple):
    aim: Array
    """The waypoint to head for, or the goal."""
    beyond: Array
    """The distance from there to the goal."""

    @classmethod
    def to_goal(cls, params: Array, dims: int) -> "Way":
        return cls(params[:dims], jnp.zeros(()))

    @property
    def is_last(self) -> Array:
        return self.beyond == 0


_Best = tuple[Array, Way]


class Roadmap(ABC):
    """Its chart is the distance from each of `size` waypoints to the goal."""

    size: int
    dims: int

    @abstractmethod
    def waypoint(self, index: Array, params: Array) -> Array: ...

    @abstractmethod
    def intrusion(self, a: Array, b: Array, params: Array) -> Array:
        """How far the leg from a to b cuts into what it should keep clear of."""

    def is_open(self, waypoint: Array, params: Array) -> Array:
        return jnp.asarray(True)

    def chart(self, params: Array) -> Array:
        """Dijkstra's algorithm, from the goal."""
        indices = jnp.arange(self.size)
        is_open = jax.lax.map(lambda i: self.is_open(self.waypoint(i, params), params), indices)

        def settle(_: Array, state: tuple[Way, Array]) -> tuple[Way, Array]:
            latest, distances = state

            def relax(nearest: Way, row: tuple[Array, Array, Array]) -> tuple[Way, Array]:
                here, old = self.waypoint(row[0], params), row[1]
                new = self._through(latest, here, here, old, params)
                # The waypoints are settled by distance. A tie is broken by the hair that each adds.
                new = jnp.where(row[2] & (new < old), new + 1e-9 * (1 + row[0]), old)
                is_next = (latest.beyond < new) & (new < nearest.beyond)
                return choose(is_next, Way(here, new), nearest), new

            none = latest._replace(beyond=jnp.asarray(UNREACHED))
            return jax.lax.scan(relax, none, (indices, distances, is_open))

        first = Way.to_goal(params, self.dims), jnp.full(self.size, UNREACHED)
        return jax.lax.fori_loop(0, self.size, settle, first)[1]

    def way(self, position: Array, ahead: Array, params: Array, chart: Array) -> Way:
        """Of the ways that begin in sight of `position`, the shortest from the point `ahead`.

        So a system that is bound for one side of an obstacle is led round that side.
        """

        def compare(best: _Best, row: tuple[Array, Array]) -> tuple[_Best, None]:
            way = Way(self.waypoint(row[0], params), row[1])
            total = self._through(way, position, ahead, best[0], params)
            return choose(total < best[0], (total, way), best), None

        goal = Way.to_goal(params, self.dims)
        blocked = self.intrusion(position, goal.aim, params)
        direct = length(goal.aim - ahead) + TOLL * blocked, goal
        rows = jnp.arange(self.size), chart
        return jax.lax.cond(
            blocked > 0, lambda: jax.lax.scan(compare, direct, rows)[0][1], lambda: goal
        )

    def _through(
        self, way: Way, position: Array, ahead: Array, best: Array, params: Array
    ) -> Array:
        """The length of a way, with its toll unless it is no shorter than `best` without."""
        total = length(way.aim - ahead) + way.beyond
        return jax.lax.cond(
            total < best,
            lambda: total + TOLL * self.intrusion(position, way.aim, params),
            lambda: total,
        )
