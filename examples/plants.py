"""Plants that only resemble their simulators, each with the code that a user writes to shield it.

A simulator is drawn from a NumPy generator. Unless a set-up has a plant of its own, a plant is one
more draw, whose parameters and state the shield never sees.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleEnv
from gymnasium.wrappers import TimeLimit

Draw = Callable[[np.random.Generator], gym.Env]
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]
Reset = tuple[np.ndarray, dict[str, Any]]


class Setup(NamedTuple):
    """`limits` are what each margin is a share of. One that `is_copied` needs `sync` only for its
    nominal model."""

    simulator: Draw
    nominal: Callable[[], gym.Env]
    safe: Callable[..., Any]
    sync: Callable[[Any, np.ndarray], None]
    limits: list[float]
    plant: Draw | None = None
    is_copied: bool = False
    steps: int = 300


class CartPole(gym.Env):
    """At 50 Hz and with ±10 N. One step in twenty has a push of up to 3 N."""

    action_space = gym.spaces.Box(-1.0, 1.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    noise = np.array([0.005, 0.02, 0.002, 0.02])

    def __init__(self, factors: Any = (1, 1, 1, 1), lag: int = 0, rough: float = 1.0) -> None:
        self.cart, self.pole, self.length, self.gain = np.multiply(
            [1, 0.1, 0.5, 10], factors
        ).tolist()
        self.lag, self.rough = lag, rough

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.state, self.pending = self.np_random.uniform(-0.05, 0.05, 4).tolist(), [0.0] * self.lag
        return self._observation(), {}

    def step(self, action: np.ndarray) -> Step:
        self.pending.append(float(action[0]))
        force = self.gain * self.pending.pop(0)
        if self.rough and (chance := self.np_random.random()) < 0.05:
            force += self.rough * 3 * (40 * chance - 1)
        x, v, angle, spin = self.state
        sin, cos, mass = math.sin(angle), math.cos(angle), self.cart + self.pole
        shared = (force + self.pole * self.length * spin**2 * sin) / mass
        turning = (9.8 * sin - cos * shared) / (self.length * (4 / 3 - self.pole * cos**2 / mass))
        speeding = shared - self.pole * self.length * turning * cos / mass
        self.state = [x + 0.02 * v, v + 0.02 * speeding, angle + 0.02 * spin, spin + 0.02 * turning]
        return self._observation(), 1.0, False, False, {}

    def _observation(self) -> np.ndarray:
        if not self.rough:
            return np.array(self.state)
        return self.state + self.np_random.standard_normal(4) * (self.rough * self.noise)


def cart_pole(rng: np.random.Generator) -> gym.Env:
    """Both masses, the length and the gain are ±20%, and the lag is 0 or 1 step."""
    return TimeLimit(CartPole(rng.uniform(0.8, 1.2, 4), int(rng.integers(2))), 300)


def upright(sim: Any) -> list[float]:
    return [1 - abs(sim.state[0]), 0.2 - abs(sim.state[2])]


def set_state(sim: Any, observation: np.ndarray) -> None:
    sim.state = observation.tolist()


class Battery(gym.Env):
    """The action buys or sells power. A random load, which lingers, draws on the battery too."""

    action_space = gym.spaces.Box(-1.0, 1.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, rough: float = 1.0) -> None:
        self.rough = rough

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed)
        self.charge, self.heat, self.load = self.np_random.uniform(0.3, 0.7), 25.0, 0.3
        return np.array([self.charge, self.heat]), {}

    def step(self, action: np.ndarray) -> Step:
        self.load = 0.5 * self.load + 0.15 * (1 + self.rough * self.np_random.uniform(-1, 1))
        current = float(action[0]) - self.load
        self.charge += 0.04 * current
        self.heat += 1.5 * current**2 - 0.05 * (self.heat - 25)
        return np.array([self.charge, self.heat]), -float(action[0]), False, False, {}


def within_ratings(sim: Any) -> list[float]:
    return [sim.charge - 0.1, 0.9 - sim.charge, 35 - sim.heat]


def set_battery(sim: Any, observation: np.ndarray) -> None:
    sim.charge, sim.heat = observation.tolist()


def arm(payload: float = 5.0, friction: float = 10.0) -> gym.Env:
    """Reacher, with kilograms at its fingertip and newton-metres of friction in each joint."""
    env = gym.make("Reacher-v5")
    model = env.unwrapped.model  # type: ignore[attr-defined]
    model.body("fingertip").mass += payload
    model.dof_frictionloss[:2] = friction
    return env


def left_of_the_wall(sim: Any) -> float:
    """The fingertip stays out of x < −0.1."""
    return sim.get_body_com("fingertip")[0] + 0.1


def set_arm(sim: Any, observation: np.ndarray) -> None:
    angles = np.arctan2(observation[2:4], observation[:2])
    sim.set_state(np.r_[angles, observation[4:6]], np.r_[observation[6:8], 0, 0])


def cheetah(rng: np.random.Generator | None = None) -> gym.Env:
    """Its mass, friction and gear are ±20%."""
    env = gym.make("HalfCheetah-v5")
    rescale(env.unwrapped, np.ones(3) if rng is None else rng.uniform(0.8, 1.2, 3))
    return env


def rescale(sim: Any, factors: np.ndarray) -> None:
    model, (mass, friction, gear) = sim.model, factors
    model.body_mass[:] *= mass
    model.body_inertia[:] *= mass
    model.geom_friction[:, 0] *= friction
    model.actuator_gear[:] *= gear


def below_the_limit(sim: Any, info: dict[str, Any]) -> float:
    return 3.2096 - info["x_velocity"]


def set_cheetah(sim: Any, observation: np.ndarray) -> None:
    sim.set_state(np.r_[0, observation[:8]], observation[8:])


class Equations(CartPoleEnv):
    """Gymnasium's cart-pole equations, with the sizes and the force of MuJoCo's InvertedPendulum.

    They have no damping and another integrator. An unknown loss of spin in each step stands in for
    the first, and a random force and torque for the second.
    """

    def __init__(self, factors: Any = (1, 1, 1, 1), loss: float = 0.06, rough: float = 1.0) -> None:
        super().__init__()
        self.masscart, self.masspole, self.length, self.gear = np.multiply(
            [10.5, 5.0, 0.31, 100], factors
        ).tolist()
        self.total_mass = self.masscart + self.masspole
        self.polemass_length = self.masspole * self.length
        self.tau, self.loss, self.rough, self.x_threshold = 0.02, loss, rough, math.inf
        self.theta_threshold_radians = math.inf
        self.action_space = gym.spaces.Box(-3.0, 3.0, (1,))  # type: ignore[assignment]
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Reset:
        super().reset(seed=seed, options={"low": -0.01, "high": 0.01})
        return self.state[[0, 2, 1, 3]], {}  # type: ignore[index]

    def step(self, action: Any) -> Step:
        box, self.action_space = self.action_space, _RIGHT
        self.force_mag = self.gear * float(action[0])
        for self.kinematics_integrator in "euler", "semi-implicit":
            super().step(1)
        self.action_space = box
        self.state *= [1, 1, 1, 1 - self.loss]
        self.state += self.rough * self.np_random.uniform(-1, 1, 4) * [0.001, 0.02, 0.003, 0.05]
        return self.state[[0, 2, 1, 3]], 1.0, False, False, {}


class _Right(gym.Space):
    def contains(self, x: Any) -> bool:
        return True


_RIGHT = _Right()


def on_the_rail(sim: Any) -> list[float]:
    """On the equations and, for judging the results, on MuJoCo's pendulum."""
    x, angle = sim.state[::2] if hasattr(sim, "state") else sim.data.qpos
    return [0.9 - abs(x), 0.2 - abs(angle)]


def set_equations(sim: Any, observation: np.ndarray) -> None:
    sim.state = observation[[0, 2, 1, 3]]


SETUPS: dict[str, Setup] = {
    "cart-pole": Setup(
        cart_pole, lambda: TimeLimit(CartPole(rough=0), 300), upright, set_state, [1, 0.2]
    ),
    "battery": Setup(
        lambda rng: TimeLimit(Battery(), 100),
        lambda: TimeLimit(Battery(rough=0), 100),
        within_ratings,
        set_battery,
        [0.4, 0.4, 10],
        is_copied=True,
    ),
    "arm": Setup(
        lambda rng: arm(rng.uniform(0, 10), rng.uniform(0, 20)),
        arm,
        left_of_the_wall,
        set_arm,
        [0.31],
    ),
    "HalfCheetah": Setup(cheetah, cheetah, below_the_limit, set_cheetah, [3.2096], steps=200),
    "two engines": Setup(
        lambda rng: TimeLimit(Equations(rng.uniform(0.85, 1.15, 4), rng.uniform(0, 0.12)), 100),
        lambda: TimeLimit(Equations(rough=0), 100),
        on_the_rail,
        set_equations,
        [0.9, 0.2],
        lambda rng: gym.make("InvertedPendulum-v5", max_episode_steps=100),
    ),
}
