"""Agents that heed no constraint: random inputs, each held for a while, and rhythms."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ubf_gym.systems.actions import Actions

HOLDS = {"random": 1, "held": 20, "jerky": 4, "stubborn": 100}
"""The mean steps for which each holds an input. But for the first, that is a corner of the box."""
AGENTS = *HOLDS, "rhythmic"
"""The last swings each input to and fro, as a gait does, or whatever pumps up a resonance."""


class Attacker:
    """An unbounded input is explored within ±1 of where it starts."""

    def __init__(self, actions: Actions, random: np.random.Generator) -> None:
        low, high, self._random, self._actions = actions.low, actions.high, random, actions
        self.low = np.where(low > -1e6, low, np.minimum(high, 0) - 1)
        self.high = np.where(high < 1e6, high, np.maximum(low, 0) + 1)

    def any_input(self, full_scale: bool) -> np.ndarray:
        share = self._random.random(len(self.low))
        return self.low + (share.round() if full_scale else share) * (self.high - self.low)

    def held(self, hold: float, full_scale: bool) -> Iterator[np.ndarray]:
        while True:
            yield (u := self.any_input(full_scale))
            while self._random.random() >= 1 / hold:
                yield u

    def agent(self, name: str) -> Iterator[np.ndarray]:
        """The inputs of one of `AGENTS`. A lone Discrete's are names, and so have no corners."""
        if name in HOLDS:
            inputs = self.held(HOLDS[name], name != "random" and not self._actions.is_discrete)
        else:
            period, phases = 2 ** self._random.uniform(2, 5), self._random.random(len(self.low))
            waves = (np.sin(2 * np.pi * (step / period + phases)) for step in count())
            inputs = (self.low + np.clip(0.5 + x, 0, 1) * (self.high - self.low) for x in waves)
        return map(self._actions.rounded, inputs)
