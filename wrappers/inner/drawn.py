"""A stand-in for a plant, which is another draw of its model in each episode."""

from typing import Any

import gymnasium as gym

from ubf_gym.systems.actions import Action
from ubf_gym.systems.scenarios.family import SEEDS, Draws
from ubf_gym.wrappers.info import is_costly
from ubf_gym.wrappers.inner import protocol
from ubf_gym.wrappers.inner.protocol import Info, Observation, Transition


class DrawnPlant(gym.Env):
    """Its `cost` is by `safe` on the true state. A reset without a seed keeps the draw."""

    def __init__(self, family: Draws) -> None:
        self._family, self._sim = family, family.draw(SEEDS)
        self.action_space, self.observation_space = (
            self._sim.action_space,
            self._sim.observation_space,
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, Info]:
        if seed is not None:
            self._sim = self._family.draw(SEEDS + seed)
        return protocol.reset(self._sim, seed, options)

    def step(self, action: Action) -> Transition:
        observation, reward, terminated, truncated, info = protocol.step(self._sim, action)
        margins = self._family.lead.margins(self._sim.unwrapped, info)
        cost = float(min(margins) < 0 or is_costly(info.get("cost")))
        return observation, reward, terminated, truncated, info | {"cost": cost}
