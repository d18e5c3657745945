"""The paper's quadrotor: angle rates equal ω, and R = Rz(ψ)·Ry(θ)·Rx(φ)."""

import math
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import Box, length
from ubf_gym.envs.tasks.axis import settling_axis
from ubf_gym.envs.tasks.task import ROOM, Task, capped
from ubf_gym.model import Model, Point

GRAVITY = 9.81
INERTIA = np.array([0.01, 0.01, 0.02])
MAX_TILT = 1.0
TILT_MARGIN = 0.02
"""Covers the states between samples for angular accelerations up to 400 rad/s²."""
MAX_COUPLED_SPIN = 100.0
"""Only a crashed quadrotor yaws faster (rad/s). Beyond it, the integration would diverge."""
TOP_SPEED = 10.0

BRAKING_GAIN, BRAKING_LIMIT = 2.5, 5.0
ATTITUDE_GAINS = 70.0, 14.0
CLIMB_GAIN, YAW_GAIN, TRACKING_GAIN = 4.0, 8.0, 30.0
BACKUP_THRUST = 2.0, 13.2


def thrust_axis(angles: Array) -> Array:
    """R·e₃."""
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(angles), jnp.cos(angles)
    return jnp.stack([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])


def in_heading_frame(vector: Array, yaw: Array) -> Array:
    """A horizontal vector as (forward, left)."""
    sine, cosine = jnp.sin(yaw), jnp.cos(yaw)
    return jnp.stack([cosine * vector[0] + sine * vector[1], cosine * vector[1] - sine * vector[0]])


def gyroscopic_torque(omega: Array) -> Array:
    """ω × Iω, for Ixx = Iyy."""
    coupling = (INERTIA[2] - INERTIA[0]) * jnp.clip(omega[2], -MAX_COUPLED_SPIN, MAX_COUPLED_SPIN)
    return jnp.stack([coupling * omega[1], -coupling * omega[0], jnp.zeros_like(coupling)])


class Quadrotor(Task):
    """State (position, φ θ ψ, velocity, ω) in SI units; input (thrust, three torques). Mass 1 kg."""

    dt = 0.02
    episode_steps = 400
    state_scale = (4.0, 4.0, 4.0, 0.5, 0.5, math.pi, 3.0, 3.0, 3.0, 4.0, 4.0, 4.0)
    angles = (5,)
    input_scale = (4.0, 0.2, 0.2, 0.2)
    input_names = ("thrust", "roll", "pitch", "yaw")
    rate_limit = (60.0, 3.0, 3.0, 1.5)
    rest_input = (GRAVITY, 0.0, 0.0, 0.0)
    input_limit = math.sqrt(200)
    arena = ((-1, -1, 0), (7, 7, 7))
    start = (0.0, 0.0, 0.5)
    goal = (5.0, 5.0, 5.0)
    goal_radius = 0.5
    obstacles = ((3, 3, 3, math.sqrt(0.4)), (1.5, 1.5, 2, 0.5))
    windy = (6, 7, 8)
    forces = (0,)
    top_acceleration = input_limit + GRAVITY
    top_speed = TOP_SPEED + top_acceleration * dt / 2
    backup_seconds = 3.0
    flow = (1.5, 40.0)
    stability_decay = 0.4

    def dynamics(self, x: Array, u: Array) -> Array:
        acceleration = (u[0] * thrust_axis(x[3:6])).at[2].add(-GRAVITY)
        spin_up = (u[1:] - gyroscopic_torque(x[9:])) * (1 / INERTIA)
        return jnp.concatenate([x[6:], acceleration, spin_up])

    @cached_property
    def cbf_model(self) -> Model:
        """Hover thrust in the horizontal equations, as is usual for CBFs on a quadrotor.

        The side walls then have relative degree 4, through the torques. With the true model they
        would have degree 2, through a thrust that cannot push sideways when level.
        """

        def dynamics(x: Array, u: Array) -> Array:
            return self.dynamics(x, u).at[6:8].set(GRAVITY * thrust_axis(x[3:6])[:2])

        return self._model(dynamics)

    def state_spec(self, guarded: bool) -> Constraint:
        tilt = np.full(2, MAX_TILT - TILT_MARGIN * guarded)
        return self.free_space(guarded) & Box(-tilt, tilt, dims=(3, 4), name="tilt")

    def input_spec(self, guarded: bool) -> Constraint:
        # Scaled like the distances, so that ordinary thrusts do not dominate the barrier.
        limit = self.input_limit - ROOM * guarded
        norm = Constraint(lambda x, u: 3 * (1 - u @ u / limit**2), name="input norm")
        return norm & Constraint(lambda x, u: (u[0] - ROOM * guarded) / 4, name="thrust")

    def input_polytope(self) -> tuple[np.ndarray, np.ndarray]:
        torque = 1.5
        thrust = math.sqrt(self.input_limit**2 - 3 * torque**2) - ROOM
        return np.vstack([np.eye(4), -np.eye(4)]), np.array([thrust, *[torque] * 3, -ROOM, *[torque] * 3])

    def speed_limit(self) -> Constraint:
        return Constraint(lambda x, u: 1 - x[6:9] @ x[6:9] / TOP_SPEED**2, name="speed")

    def cascade(self, x: Array, u: Array, acceleration: Array) -> Array:
        """The rate that realises a wanted acceleration: tilt, then attitude PD, then the inputs."""
        forward, left = capped(in_heading_frame(acceleration, x[5]), BRAKING_LIMIT) / GRAVITY
        stiffness, damping = ATTITUDE_GAINS
        tilting = stiffness * (jnp.stack([-left, forward]) - x[3:5]) - damping * x[9:11]
        torque = INERTIA * jnp.append(tilting, -YAW_GAIN * x[11]) + gyroscopic_torque(x[9:])
        upright = jnp.maximum(jnp.cos(x[3]) * jnp.cos(x[4]), 0.5)
        thrust = jnp.clip((GRAVITY + acceleration[2]) / upright, *BACKUP_THRUST)
        return TRACKING_GAIN * (jnp.concatenate([thrust[None], torque]) - u)

    def backup_rate(self, x: Array, u: Array) -> Array:
        """Hover."""
        return self.cascade(x, u, -np.array([BRAKING_GAIN, BRAKING_GAIN, CLIMB_GAIN]) * x[6:9])

    @cached_property
    def hovering(self) -> list[tuple[np.ndarray, float]]:
        """The level, vertical and yaw axes, in accelerations and their derivatives."""
        stiffness, damping = ATTITUDE_GAINS
        lever = GRAVITY / INERTIA[0]
        axes = [
            ((0, stiffness * BRAKING_GAIN, stiffness, damping), (1, 2.5, 20, lever), lever * 3.0),
            ((0, CLIMB_GAIN), (1, 2), self.rate_limit[0]),
            ((0, YAW_GAIN), (1, 50), self.rate_limit[3] / INERTIA[2]),
        ]
        return [settling_axis(self.dt, g, TRACKING_GAIN, limits, rate) for g, limits, rate in axes]

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        (level, most), (vertical, vertical_most), (yaw, yaw_most) = self.hovering
        # Pitching accelerates forwards, rolling to the right.
        tilts = jnp.stack([x[3:5], x[9:11], u[1:3] / INERTIA[:2]])[:, ::-1] * np.array([1, -1])
        horizontal = jnp.vstack([in_heading_frame(x[6:8], x[5]), GRAVITY * tilts])
        most = min(most, vertical_most)
        return (
            length((level @ horizontal).ravel())
            + length(vertical @ jnp.stack([x[8], u[0] - GRAVITY]))
            + length(yaw @ jnp.stack([x[11], u[3] / INERTIA[2]])) * most / yaw_most
        ), most

    def energy(self, x: Array, goal: Array) -> Array:
        """Backstepping along each chain of integrators, down to the one that an input drives."""

        def lags(chain: list[Array], gains: list[float]) -> Array:
            terms = [chain[0]]
            for index in range(1, len(chain)):
                weights = np.poly(-np.array(gains[:index]))[::-1] / math.prod(gains[:index])
                terms.append(sum(w * part for w, part in zip(weights, chain, strict=False)))
            return jnp.square(jnp.stack(terms)).sum()

        error = x[:3] - goal
        push, jerk = jax.jvp(lambda a: GRAVITY * thrust_axis(a)[:2], (x[3:6],), (x[9:],))
        horizontal = lags([error[:2], x[6:8], push, jerk], [0.8, 2.5, 6.0])
        return horizontal + lags([error[2], x[8]], [0.8]) + 0.1 * x[11] ** 2

    def output(self, x: Array) -> Array:
        return jnp.append(x[:3], x[5])

    def features(self, z: Point) -> list[Array]:
        """The way to the goal and the velocity, as seen from the quadrotor's heading."""
        way = (z.params[:2] - z.x[:2]) / self.state_scale[0]
        return [in_heading_frame(v, z.x[5]) for v in (way, z.x[6:8] / self.state_scale[6])]
