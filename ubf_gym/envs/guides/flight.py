"""The quadrotor's guide. Its attitude is treated as a spring, which the torques pull to a tilt."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.shapes import length
from ubf_gym.envs.guides.cone import Cone

STIFFNESS, DAMPING = 30.0, 10.0
MOST_PULL = np.array([0.5, 0.5, 1.0])
"""Beyond this roll, pitch (rad) and yaw rate (rad/s), the rate limit cannot follow the guide."""
LEAD = 0.2
"""The seconds in which the guide means to remove an error of the velocity."""
PULL_GAIN, THRUST_GAIN = 10.0, 20.0


@dataclass(eq=False)
class ByTilt(Cone):
    """The tilt that is pulled for acts as the acceleration of a double integrator, but later.

    The mass is 1. The state is (position, angles, velocity, ω), the input (thrust, torques).
    """

    dynamics: Callable[[Array, Array], Array]
    inertia: np.ndarray
    gravity: float

    lag, turning, straying = LEAD + DAMPING / STIFFNESS, 0.4, 0.9

    def velocity(self, x: Array, u: Array) -> Array:
        return x[6:9]

    def bound_for(self, x: Array, u: Array) -> Array:
        swing = (x[9:11] + DAMPING * x[3:5]) / STIFFNESS + LEAD * self._pull(x, u)[:2]
        gained = self.gravity * _pushes(x[5]) @ swing
        return x[6:9] + jnp.append(gained, self.lag * self.dynamics(x, u)[8])

    def track(self, x: Array, u: Array, velocity: Array) -> Array:
        change = self.dynamics(x, u)
        pull, drift = jax.jvp(lambda x: self._pull(x, u), (x,), (change,))
        error = (velocity - self.bound_for(x, u)) / LEAD
        tilt = pull[:2] + error[:2] @ _pushes(x[5]) / self.gravity
        climb = (error[2] + change[8] * self.lag / LEAD) / self.gravity
        wanted = jnp.append(tilt, climb)
        wanted /= jnp.maximum(length(wanted) / MOST_PULL[0], 1)
        pulling = PULL_GAIN * (wanted.at[2].set(0.0) - pull) - drift
        torques = self.inertia * np.array([STIFFNESS, STIFFNESS, DAMPING]) * pulling
        return jnp.append(THRUST_GAIN * (self.gravity * wanted[2] - change[8]), torques)

    def poise(self, x: Array, u: Array) -> list[Array]:
        return list(2 * (1 - jnp.square(self._pull(x, u) / MOST_PULL)))

    def _pull(self, x: Array, u: Array) -> Array:
        """The roll, the pitch and the yaw rate at which the spring would rest."""
        force = u[1:] / self.inertia + DAMPING * x[9:]
        return jnp.append(x[3:5] + force[:2] / STIFFNESS, force[2] / DAMPING)


def _pushes(yaw: Array) -> Array:
    """Its columns are the directions in which rolling and pitching accelerate."""
    sine, cosine = jnp.sin(yaw), jnp.cos(yaw)
    return jnp.array([[sine, cosine], [-cosine, sine]])
