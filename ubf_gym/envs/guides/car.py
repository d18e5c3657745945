"""The guide of a vehicle that cannot move sideways: turn to the way, and back up where it must."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.pace import Paced
from ubf_gym.filters.guided import Advice
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Point

LAG = 0.15
"""The seconds by which the speed follows the one that it is bound for."""
STEERING_GAIN, TRACKING_GAIN = 1.5, 20.0
LEEWAY, TIGHT_LEEWAY = 0.15, 0.03
"""Of the steering, in rad: on the way (up to three times that if fast), and at full lock."""
CREEP, SPEED_LEEWAY = 0.7, 0.4
"""The pace of a manoeuvre, and how far any tight turn may exceed its pace, in m/s."""
PROBES = np.array([0.1, 0.25, 0.45, 0.7, 1.0, 1.35, 1.75, 2.2])
"""The distances at which a turn is tested, in m. The first is the room that is needed to stop."""
CLEARANCE, SPARE = 0.02, 0.06
"""What a turn must clear, and what more it must before backing ends, or the gears would chatter."""
NOSE = 0.5
"""How far ahead two ways are compared, in m."""


class _Move(NamedTuple):
    gear: Array
    """1 forwards, −1 backwards."""
    steering: Array
    """It may exceed the lock."""
    is_clear: Array
    """Whether it leads onto the way without another change of gear."""


@dataclass(eq=False)
class Car(Paced):
    """Its margins bound the speed and the steering round those of its own move.

    The state is (x, y, heading, speed) midway between the axles, the input (push, steering).
    """

    wheelbase: float
    lock: float
    """The most steering that the guide uses."""
    acceleration: float
    space: tree.Tree
    """Its value is the distance from the position to the nearest obstacle or wall."""

    def __post_init__(self) -> None:
        self._slip = math.atan(math.tan(self.lock) / 2)
        self._radius = self.wheelbase / (2 * math.sin(self._slip))
        super().__post_init__()

    def advise(self, z: Point, chart: Array) -> Advice:
        lock, pace = self.lock, self.pace
        position, sine, cosine = z.x[:2], jnp.sin(z.x[2]), jnp.cos(z.x[2])
        frame = jnp.array([[cosine, sine], [-sine, cosine]])
        way = self.way(position, position + NOSE * frame[0], z.params, chart)
        aim = frame @ (way.aim - position)

        def clearance(offset: Array) -> Array:
            return tree.exact(self.space, z._replace(x=position + offset @ frame))

        gear, steering, is_clear = self._move(z, aim, way.is_last, clearance)
        left = length(aim) + way.beyond
        # A turn runs where it was tested only if the wheels turn before the car is under way.
        possible = jnp.clip(steering, -lock, lock)
        readiness = jnp.clip(1.3 - jnp.abs(possible - z.u[1]) / lock, 0.15, 1)
        least = jnp.minimum(self.least(left), readiness * jnp.where(is_clear, pace.cruise, CREEP))
        is_aligned = is_clear & (jnp.abs(aim[1]) < jnp.abs(aim[0]))
        most = jnp.minimum(self.most(left), jnp.where(is_aligned, jnp.inf, least + SPEED_LEEWAY))
        excess = jnp.clip(gear * z.x[3] - pace.cruise, 0, 1)
        leeway = jnp.where(is_clear, LEEWAY * (1 + 2 * excess), TIGHT_LEEWAY)
        low = jnp.minimum(steering - leeway, lock - TIGHT_LEEWAY)
        high = jnp.maximum(steering + leeway, TIGHT_LEEWAY - lock)

        def margins(x: Array, u: Array) -> Array:
            speed = gear * _bound_for(x, u)
            return jnp.stack([speed - least, most - speed, u[1] - low, high - u[1]])

        speed = gear * jnp.clip(gear * z.x[3], least, most)
        push = jnp.clip((speed - z.x[3]) / LAG, -self.acceleration, self.acceleration)
        return Advice(margins, pace.recovery, TRACKING_GAIN * (jnp.stack([push, possible]) - z.u))

    def _move(
        self, z: Point, aim: Array, is_goal: Array, clearance: Callable[[Array], Array]
    ) -> _Move:
        """Turn towards `aim`, which is given as (ahead, left), if nothing is in the way of that.

        Otherwise go to and fro, turning the nose towards it, each time as far as there is room.
        """
        lock, radius, speed = self.lock, self._radius, _bound_for(z.x, z.u)
        bearing = jnp.arctan2(aim[1], aim[0])
        side, spare = jnp.where(bearing < 0, -1.0, 1.0), jnp.where(speed < 0, SPARE, 0.0)
        # Here, a little way back with the wheels turned the other way, and along the turn.
        travels = jnp.append(np.array([0, -PROBES[0]]), jnp.minimum(PROBES, radius * abs(bearing)))
        rooms = jax.lax.map(lambda s: clearance(self._on_arc(s, side * jnp.sign(s))), travels)
        here, behind, ahead = rooms[0] - 1e-3, rooms[1], rooms[2:]
        center = radius * jnp.stack([-math.sin(self._slip), side * math.cos(self._slip)])
        can_hit = ~is_goal | (length(aim - center) >= radius - self.goal_radius / 2 + 2 * spare)
        is_clear = can_hit & (ahead.min() >= jnp.minimum(CLEARANCE + spare, here))
        needed = jnp.minimum(CLEARANCE, here)
        rolls_on = can_hit & (speed > 0) & (ahead[0] >= needed)
        cannot_back = (behind < needed) & (ahead[0] >= behind)
        gear = jnp.where(is_clear | rolls_on | cannot_back, 1.0, -1.0)
        # The nose swings on for as long as the wheels take to straighten.
        swing = z.x[3] * z.u[1] / (radius * lock) * abs(z.u[1]) / (2 * self.pace.recovery)
        steering = jnp.where(is_clear, STEERING_GAIN * (bearing - swing), gear * side * lock)
        # Close to the goal the bearing says little, and rolling straight on or back will do.
        is_there = is_goal & (jnp.abs(aim) < self.goal_radius * np.array([2, 0.6])).all()
        straight = _Move(jnp.where(aim[0] < 0, -1.0, 1.0), jnp.zeros(()), jnp.asarray(True))
        return choose(is_there, straight, _Move(gear, steering, is_clear))

    def _on_arc(self, travel: Array, side: Array) -> Array:
        """Where it comes to at full lock, as (ahead, left)."""
        half = travel / (2 * self._radius)
        course = side * (self._slip + half)
        return 2 * self._radius * jnp.sin(half) * jnp.stack([jnp.cos(course), jnp.sin(course)])


def _bound_for(x: Array, u: Array) -> Array:
    return x[3] + LAG * u[0]
