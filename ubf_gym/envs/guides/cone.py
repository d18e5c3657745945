"""The guides of systems that can move in any direction: the velocity stays within a cone."""

from abc import abstractmethod

import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.pace import Paced
from ubf_gym.filters.guided import Advice
from ubf_gym.systems.point import Point

ROUNDING = 0.3
"""Of the cone's tip, in m/s."""
FORESIGHT = 0.3
"""The seconds by which the velocity decides between two ways."""
MOST_LEAD = 0.15
"""The seconds by which a system with a lag begins a turn early."""
LENIENCE = 3.0
"""So many times more gently than it recovers may a system slow down that nears the goal fast."""
KEPT = 0.85
"""The share of a speed above the most that the guide itself steers for, outside the goal."""
SLACK = 1e3
"""The margin of what does not apply."""


class Cone(Paced):
    """The cone opens along the way, and its tip is the least speed."""

    lag: float
    """The seconds by which the velocity follows the one that it is bound for."""
    turning: float
    """The sideways speed that is left to mend later, for each second to the goal."""
    straying = 0.4
    """The progress that is asked for in return for each m/s sideways."""

    @abstractmethod
    def velocity(self, x: Array, u: Array) -> Array: ...

    @abstractmethod
    def bound_for(self, x: Array, u: Array) -> Array:
        """The velocity settles at this while it is held. It depends on the input."""

    @abstractmethod
    def track(self, x: Array, u: Array, velocity: Array) -> Array:
        """The rate that leads to a velocity."""

    def poise(self, x: Array, u: Array) -> list[Array]:
        """Margins that keep the system able to follow."""
        return []

    def advise(self, z: Point, chart: Array) -> Advice:
        velocity, bound_for = self.velocity(z.x, z.u), self.bound_for(z.x, z.u)
        radius, dims = self.goal_radius, len(velocity)
        position = z.x[:dims]
        soon = position + min(self.lag, MOST_LEAD) * velocity
        way = self.way(soon, position + FORESIGHT * bound_for, z.params, chart)
        leg = way.aim - jnp.where(way.is_last, position, soon)
        direction, left = leg / length(leg), length(way.aim - position) + way.beyond
        least = self.least(jnp.maximum(left - self.lag * direction @ velocity, 0))
        most, is_outside = self.most(left), left > radius
        reach = jnp.maximum(left, radius)
        seconds = reach / jnp.maximum(length(velocity), 1.0)
        urgency = 2 * self.lag / seconds
        mendable = self.turning * seconds + urgency * radius / (2 * seconds)

        def margins(x: Array, u: Array) -> Array:
            # The direction follows the goal. That to a point about to be passed is held instead.
            offset = way.aim - x[:dims]
            ahead = jnp.where(way.is_last & is_outside, offset / length(offset), direction)

            def across(vector: Array) -> Array:
                sideways = vector - (ahead @ vector) * ahead
                return jnp.sqrt(sideways @ sideways + ROUNDING**2) - ROUNDING

            bound_for = self.bound_for(x, u)
            along, astray = ahead @ bound_for, across(bound_for)
            # The last term is the part of `along` that would only bend the path round the goal.
            progress = along - self.straying * astray - self.lag * astray**2 / reach
            # By how far the present acceleration would miss the goal, times urgency / seconds.
            miss = across(bound_for + (urgency - 1) * self.velocity(x, u))
            on_target = jnp.where(way.is_last, (mendable - miss) / 2, SLACK)
            # Inside the goal, it must be able to stop at the centre.
            stopping = self.most(ahead @ (offset - self.lag * self.velocity(x, u)))
            braking = jnp.where(is_outside, LENIENCE * (most - along), stopping - along)
            return jnp.stack([progress - least, braking, on_target, *self.poise(x, u)])

        along = direction @ bound_for
        speed = jnp.clip(along, least, jnp.maximum(most, KEPT * along * is_outside))
        return Advice(margins, self.pace.recovery, self.track(z.x, z.u, speed * direction))


class ByVelocity(Cone):
    """For a single integrator."""

    lag, turning = 0.05, 10.0

    def velocity(self, x: Array, u: Array) -> Array:
        return u

    def bound_for(self, x: Array, u: Array) -> Array:
        return u

    def track(self, x: Array, u: Array, velocity: Array) -> Array:
        return (velocity - u) / self.lag


class ByAcceleration(Cone):
    """For a double integrator."""

    lag, turning = 0.2, 1.2
    acceleration, gain = 9.0, 20.0

    def velocity(self, x: Array, u: Array) -> Array:
        return x[len(u) :]

    def bound_for(self, x: Array, u: Array) -> Array:
        return self.velocity(x, u) + self.lag * u

    def track(self, x: Array, u: Array, velocity: Array) -> Array:
        wanted = (velocity - self.velocity(x, u)) / self.lag
        return self.gain * (wanted / jnp.maximum(length(wanted) / self.acceleration, 1) - u)
