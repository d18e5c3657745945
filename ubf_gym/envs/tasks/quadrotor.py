"""The paper's quadrotor: angle rates equal ω, and R = Rz(ψ)·Ry(θ)·Rx(φ)."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.shapes import Box, length
from ubf_gym.envs.guides.flight import ByTilt
from ubf_gym.envs.guides.pace import Pace
from ubf_gym.envs.tasks.axis import settling_axis
from ubf_gym.envs.tasks.steering import EFFORT, capped, less, mixed, steep
from ubf_gym.envs.tasks.task import ROOM, Task
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Point

GRAVITY = 9.81
INERTIA = np.array([0.01, 0.01, 0.02])
MAX_TILT = 1.0
TILT_MARGIN = 0.02
"""Covers the states between samples for angular accelerations up to 400 rad/s²."""
MAX_COUPLED_SPIN = 100.0
"""Only a crashed quadrotor yaws faster (rad/s). Beyond it, the integration would diverge."""
TOP_SPEED = 10.0
TRACKED_SPIN = 1.5
"""Yawing faster (rad/s) turns a tilt away from the push that it is there to cancel."""
TRACKED_THRUST = 2.8
"""With less thrust (N), a tilt cancels too little of a push."""

TRACKING_GAIN = 40.0
CLF_GAINS, CLF_INNER_WEIGHT = (1.5, 4.0, 6.0), 0.01
ENVELOPE_DAMPING, ENVELOPE_STIFFNESS, ENVELOPE_WIDTH = 10.0, 30.0, 10.0
SETTLED_TRAVEL = 0.035
"""The terminal level in metres. The model is not linear, so it is confirmed by sampling."""


class Gains(NamedTuple):
    """Each loop's gain (1/s), and the limit on what it asks of the next."""

    xx: float = 3.2
    xy: float = 0.0
    yx: float = 0.0
    yy: float = 3.2
    urgency: float = 0.0
    braking: float = 6.0
    most_tilt: float = MAX_TILT
    tilt: float = 6.5
    most_spin: float = 1.8
    spin: float = 17.0
    most_spin_up: float = 18.0
    foresight: float = 1 / (2 * INERTIA[0] * EFFORT * 3.0)
    yaw: float = 7.0
    climb: float = 6.5
    lift: float = 0.0
    """The climb that is asked for each (m/s)² of level speed."""
    thrusting: float = 0.0
    """How much thrust is added where it already points the right way."""
    least_thrust: float = 2.0
    most_thrust: float = 13.2
    effort: float = EFFORT


BACKUP = Gains()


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
    """State (position, φ θ ψ, velocity, ω) in SI units; input (thrust, torques). Mass 1 kg.

    It hovers within ±0.3 of (0, 0, 0.5), and is to come within 0.5 of (5, 5, 5), in 400 steps of
    0.02 s. The arena is [−1, 7]² × [0, 7], with obstacles of r² = 0.4 at (3, 3, 3) and r² = 0.25 at
    (1.5, 1.5, 2). ‖u‖² ≤ 200, thrust ≥ 0, and |φ|, |θ| ≤ 1. The rate limits are 60, 3, 3 and 1.5.
    The backup hovers. Its pace is 2.2 m/s.

    I = diag(0.01, 0.01, 0.02) and g = 9.81. The gyroscopic coupling saturates at a yaw rate of 100
    rad/s, which keeps a crashed one finite. It also observes the way to the goal and the velocity,
    as (forward, left).
    """

    dt = 0.02
    episode_steps = 400
    state_scale = (4.0, 4.0, 4.0, 0.5, 0.5, math.pi, 3.0, 3.0, 3.0, 4.0, 4.0, 4.0)
    angles = (5,)
    input_scale = (4.0, 0.2, 0.2, 0.2)
    state_names = (
        *("x, m", "y, m", "z (up), m", "roll, rad", "pitch, rad", "yaw, rad"),
        *("vx, m/s", "vy, m/s", "vz, m/s", "roll, rad/s", "pitch, rad/s", "yaw, rad/s"),
    )
    input_names, input_units = ("thrust", "roll", "pitch", "yaw"), ("N", "N m", "N m", "N m")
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
    evidence = "sampled"
    gains = BACKUP
    flow = (2.0, 40.0)
    stability_decay = 0.4
    pace = Pace(cruise=2.2, gain=1.5, recovery=3.0)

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

        return Model(dynamics, state_dim=self.state_dim, input_dim=self.input_dim, dt=self.dt)

    def state_spec(self, guarded: bool) -> Constraint:
        tilt = np.full(2, MAX_TILT - TILT_MARGIN * guarded)
        return self.free_space(guarded) & Box(-tilt, tilt, dims=(3, 4), name="tilt")

    def input_spec(self, guarded: bool) -> Constraint:
        # Scaled like the distances, so that ordinary thrusts do not dominate the barrier.
        limit = self.input_limit - ROOM * guarded
        norm = Constraint(lambda x, u: 3 * (1 - u @ u * limit**-2), name="input norm")
        return norm & Constraint(lambda x, u: (u[0] - ROOM * guarded) / 4, name="thrust")

    def input_polytope(self) -> tuple[np.ndarray, np.ndarray]:
        torque = 1.5
        thrust = math.sqrt(self.input_limit**2 - 3 * torque**2) - ROOM
        high, low = [thrust, *[torque] * 3], [ROOM, *[-torque] * 3]
        return np.vstack([np.eye(4), -np.eye(4)]), np.append(high, np.negative(low))

    def rollout_spec(self) -> Constraint:
        speed = Constraint(lambda x, u: 1 - x[6:9] @ x[6:9] * TOP_SPEED**-2, name="speed")
        return super().rollout_spec() & speed

    def tracked_spec(self) -> Constraint:
        spin = Constraint(lambda x, u: 1 - (x[11] / TRACKED_SPIN) ** 2, name="spin")
        thrust = Constraint(lambda x, u: u[0] - TRACKED_THRUST, name="thrust")
        return self.rollout_spec() & spin & steep(thrust)

    def cascade(self, x: Array, u: Array, acceleration: Array, gains: Gains = BACKUP) -> Array:
        """The rate that realises a wanted acceleration: tilt, then attitude PD, then the inputs."""
        forward, left = capped(in_heading_frame(acceleration, x[5]), gains.braking) * (1 / GRAVITY)
        # A large torque takes time to undo. Feedback on the spin that it will lead to, not on the
        # present one, keeps the rate limit from setting off an oscillation.
        spin = x[9:11] + u[1:3] * jnp.abs(u[1:3]) * gains.foresight
        tilt = jnp.clip(jnp.stack([-left, forward]), -gains.most_tilt, gains.most_tilt)
        wanted = jnp.clip(gains.tilt * (tilt - x[3:5]), -gains.most_spin, gains.most_spin)
        tilting = jnp.clip(gains.spin * (wanted - spin), -gains.most_spin_up, gains.most_spin_up)
        torque = INERTIA * jnp.append(tilting, -gains.yaw * x[11]) + gyroscopic_torque(x[9:])
        axis = thrust_axis(x[3:6])
        level = (GRAVITY + acceleration[2]) / jnp.maximum(axis[2], 0.5)
        thrust = level + gains.thrusting * (axis[:2] @ acceleration[:2])
        thrust = jnp.clip(thrust, gains.least_thrust, gains.most_thrust)
        rate = TRACKING_GAIN * (jnp.concatenate([thrust[None], torque]) - u)
        limit = gains.effort * np.array(self.rate_limit)
        return jnp.clip(rate, -limit, limit)

    def manoeuvre(self, x: Array, u: Array, gains: Gains) -> Array:
        """Hover."""
        climb = gains.lift * (x[6:8] @ x[6:8]) - gains.climb * x[8]
        braking = jnp.append(-mixed(gains, x[6:8]), climb)
        return self.cascade(x, u, braking - gains.urgency * self.pressure(x[:3], x[6:9]), gains)

    def aligned(self, z: Point, error: Array) -> Array:
        """Position and velocity along the body's axes."""
        (sr, sp, _), (cr, cp, _) = jnp.sin(z.x[3:6]), jnp.cos(z.x[3:6])

        def along_body(vector: Array) -> Array:
            forward, left = in_heading_frame(vector, z.x[5])
            up = sp * forward + cp * vector[2]
            return jnp.stack(
                [cp * forward - sp * vector[2], cr * left + sr * up, cr * up - sr * left]
            )

        return jnp.concatenate(
            [along_body(error[:3]), error[3:6], along_body(error[6:9]), error[9:]]
        )

    @cached_property
    def hovering(self) -> list[np.ndarray]:
        """The travel norms of the level, vertical and yaw axes, in units of acceleration."""
        stiffness, damping = BACKUP.tilt * BACKUP.spin, BACKUP.spin
        lever, rates = GRAVITY / INERTIA[0], self.backup_rate_limit
        axes = [
            ((0, stiffness * BACKUP.xx, stiffness, damping), (1, 3, 20, 200), lever * rates[1]),
            ((0, BACKUP.climb), (1, 3), rates[0]),
            ((0, BACKUP.yaw), (1, 50), rates[3] / INERTIA[2]),
        ]
        return [
            settling_axis(self.dt, g, TRACKING_GAIN, limits, rate)[0] for g, limits, rate in axes
        ]

    def is_slow(self, z: Point) -> Array:
        speeds = [np.linalg.norm(np.linalg.inv(norm)[0]) for norm in self.hovering[:2]]
        return z.x[6:9] @ z.x[6:9] <= (SETTLED_TRAVEL * np.linalg.norm(speeds)) ** 2

    def _travels(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The bound on the whole path, and one on its vertical part."""
        level, vertical, yaw = self.hovering
        # Pitching accelerates forwards, rolling to the right.
        tilts = jnp.stack([x[3:5], x[9:11], u[1:3] / INERTIA[:2]])[:, ::-1] * np.array([1, -1])
        horizontal = jnp.vstack([in_heading_frame(x[6:8], x[5]), GRAVITY * tilts])
        sideways = length((level @ horizontal).ravel())
        sideways += length(yaw @ jnp.stack([x[11], u[3] / INERTIA[2]]))
        upwards = length(vertical @ jnp.stack([x[8], u[0] - GRAVITY]))
        # Tilting disturbs the height, to second order.
        return sideways + upwards, upwards + sideways**2

    def travel(self, x: Array, u: Array) -> tuple[Array, float]:
        return self._travels(x, u)[0], SETTLED_TRAVEL

    def room_to_stop(self) -> Constraint:
        """The floor and the ceiling only have to clear the vertical part of the path."""
        low, high = np.add(self.arena[0], self.sag), np.subtract(self.arena[1], self.sag)
        sides, ends = Box(low[:2], high[:2]), Box(low[2], high[2], dims=[2])
        whole = less(self.among_obstacles(sides, guarded=True), lambda x, u: self._travels(x, u)[0])
        return whole & less(ends, lambda x, u: self._travels(x, u)[1])

    def guide(self) -> ByTilt:
        return ByTilt(self.roadmap(), self.pace, self.goal_radius, self.dynamics, INERTIA, GRAVITY)

    def energy(self, x: Array, goal: Array) -> Array:
        """Backstepping along each chain of integrators, down to the one that an input drives.

        The last term, the error of the point where the quadrotor would come to rest, carries
        nearly all the weight. Its slope in the torques keeps its sign, which the rate limit needs.
        """

        def backstep(chain: list[Array], gains: tuple[float, ...]) -> Array:
            terms = []
            for gain in gains:
                terms.append(chain[0])
                chain = [part + slope / gain for part, slope in itertools.pairwise(chain)]
            return (
                jnp.square(chain[0]).sum() + CLF_INNER_WEIGHT * jnp.square(jnp.stack(terms)).sum()
            )

        error = x[:3] - goal
        push, jerk = jax.jvp(lambda a: GRAVITY * thrust_axis(a)[:2], (x[3:6],), (x[9:],))
        horizontal = backstep([error[:2], x[6:8], push, jerk], CLF_GAINS)
        return horizontal + backstep([error[2], x[8]], CLF_GAINS[:1]) + (x[11] / 30) ** 2

    @cached_property
    def stability(self) -> Constraint:
        """The CLF condition, within an envelope on the attitude.

        One scalar condition leaves three of the four inputs to the agent, and a random one spins
        the quadrotor up until the rate limit can no longer meet that condition.
        """

        def calm(axis: int) -> Constraint:
            def envelope(x: Array, u: Array) -> Array:
                tilt = x[3 + axis] if axis < 2 else 0.0
                restoring = ENVELOPE_DAMPING * x[9 + axis] + ENVELOPE_STIFFNESS * tilt
                return 1 - ((u[1 + axis] / INERTIA[axis] + restoring) / ENVELOPE_WIDTH) ** 2

            return Constraint(envelope)

        return self.convergence() & calm(0) & calm(1) & calm(2)

    def output(self, x: Array) -> Array:
        return jnp.append(x[:3], x[5])

    def features(self, z: Point) -> list[Array]:
        """The way to the goal and the velocity, as seen from the quadrotor's heading."""
        way = (z.params[:2] - z.x[:2]) / self.state_scale[0]
        return [in_heading_frame(v, z.x[5]) for v in (way, z.x[6:8] / self.state_scale[6])]
