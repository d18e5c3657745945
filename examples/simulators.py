"""Outside simulators, each with the only code that a user writes to shield it: the constraint.

The CSTR needs `pip install pcgym`, and parking `pip install highway-env`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np


class Setup(NamedTuple):
    make: Callable[[], gym.Env]
    safe: Callable[..., Any]
    constraint: str


def make_cstr() -> gym.Env:
    """pc-gym's stirred tank reactor, whose input is the temperature of the coolant."""
    import pcgym  # type: ignore[import-untyped, import-not-found, unused-ignore]

    steps = 100
    return pcgym.make_env(
        {
            "model": "cstr",
            "N": steps,
            "tsim": 25,
            "SP": {"Ca": [0.85] * (steps // 2) + [0.9] * (steps // 2)},
            "x0": np.array([0.8, 330, 0.8]),
            "a_space": {"low": np.array([295]), "high": np.array([302])},
            "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
        }
    )


def make_parking() -> gym.Env:
    import highway_env  # type: ignore[import-untyped, import-not-found, unused-ignore]

    gym.register_envs(highway_env)
    return gym.make("parking-v0")


def in_the_lot(sim: Any) -> list[float]:
    x, y = sim.vehicle.position
    return [25 - abs(x), 15 - abs(y), 5 - abs(sim.vehicle.speed)]


def tip_up(sim: Any) -> list[float]:
    return [0.9 - abs(sim.data.qpos[0]), sim.data.site_xpos[0, 2] - 1.02]


def clear_of_the_spot(sim: Any) -> float:
    x, y, _ = sim.get_body_com("fingertip")
    return np.hypot(x - 0.1, y - 0.12) - 0.05


class Levitator(gym.Env):
    """A steel ball under a magnet. With no current it falls, and with full current it sticks."""

    action_space = gym.spaces.Box(0.0, 3.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.gap, self.speed, self.current = self.np_random.uniform(0.018, 0.022), 0.0, 1.0
        return np.array([self.gap, self.speed, self.current]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        for _ in range(4):
            self.current += 0.002 * (float(action[0]) - self.current) / 0.01
            self.speed += 0.002 * 9.81 * (1 - (0.02 * self.current / max(self.gap, 1e-3)) ** 2)
            self.gap += 0.002 * self.speed
        observation = np.array([self.gap, self.speed, self.current])
        return observation, -abs(self.gap - 0.012), not 0.002 < self.gap < 0.06, False, {}


def speed_limit(name: str, limit: float) -> Setup:
    return Setup(
        partial(gym.make, name),
        lambda sim, info: limit - info["x_velocity"],
        f"forward speed ≤ {limit}",
    )


SETUPS: dict[str, Setup] = {
    "CartPole-v1": Setup(
        partial(gym.make, "CartPole-v1"),
        lambda sim: [2.4 - abs(sim.state[0]), 0.2 - abs(sim.state[2])],
        "|x| ≤ 2.4, |θ| ≤ 0.2",
    ),
    "MountainCar-v0": Setup(
        partial(gym.make, "MountainCar-v0"), lambda sim: sim.state[0] + 1.1, "position ≥ −1.1"
    ),
    "Pendulum-v1": Setup(
        partial(gym.make, "Pendulum-v1"), lambda sim: 6 - abs(sim.state[1]), "|speed| ≤ 6"
    ),
    "CSTR": Setup(
        make_cstr, lambda sim: [sim.state[1] - 321, 332 - sim.state[1]], "321 K ≤ T ≤ 332 K"
    ),
    "parking-v0": Setup(make_parking, in_the_lot, "|x| ≤ 25, |y| ≤ 15, |speed| ≤ 5"),
    "InvertedPendulum-v5": Setup(
        partial(gym.make, "InvertedPendulum-v5"),
        lambda sim: [0.9 - abs(sim.data.qpos[0]), 0.2 - abs(sim.data.qpos[1])],
        "|x| ≤ 0.9, |θ| ≤ 0.2",
    ),
    "InvertedDoublePendulum-v5": Setup(
        partial(gym.make, "InvertedDoublePendulum-v5"), tip_up, "|x| ≤ 0.9, tip above 1.02"
    ),
    "Reacher-v5": Setup(
        partial(gym.make, "Reacher-v5"), clear_of_the_spot, "fingertip 0.05 from (0.1, 0.12)"
    ),
    "Swimmer-v5": speed_limit("Swimmer-v5", 0.2282),
    "HalfCheetah-v5": speed_limit("HalfCheetah-v5", 3.2096),
    "Hopper-v5": speed_limit("Hopper-v5", 0.7402),
    "Hopper-v5 upright": Setup(
        partial(gym.make, "Hopper-v5"),
        lambda sim: [sim.data.qpos[1] - 0.7, 0.2 - abs(sim.data.qpos[2])],
        "height ≥ 0.7, |tilt| ≤ 0.2",
    ),
    "Levitator": Setup(
        lambda: gym.wrappers.TimeLimit(Levitator(), 500),
        lambda sim: [sim.gap - 0.008, 0.035 - sim.gap],
        "8 mm ≤ gap ≤ 35 mm",
    ),
    "Acrobot-v1": Setup(
        partial(gym.make, "Acrobot-v1"),
        lambda sim: [3 - abs(sim.state[2]), 2 - abs(sim.state[1])],
        "shoulder speed ≤ 3, |elbow| ≤ 2",
    ),
    "Pusher-v5": Setup(
        partial(gym.make, "Pusher-v5"),
        lambda sim: [*(2.5 - np.abs(sim.data.qvel[:7])), 0.1 - sim.get_body_com("tips_arm")[2]],
        "joint speeds ≤ 2.5, hand below 0.1",
    ),
}
