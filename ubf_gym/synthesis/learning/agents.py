"""Who acts in practice: agents that heed nothing, and one that learns to seek the reward."""

from collections.abc import Iterator

import numpy as np

from ubf_gym.backups.learned import Units
from ubf_gym.backups.networks import ActorCritic
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.attacker import AGENTS, Attacker

SEEKING = 0.5
"""The share of turns that go to the seeker. Only it finds the gaits that a user's agent will."""
SEEKER_NOISE = 0.05, 0.4


class Agents:
    """One for each environment. Their inputs are scaled, as the networks take them."""

    def __init__(
        self, count: int, actions: Actions, units: Units, random: np.random.Generator
    ) -> None:
        self._attacker, self._units, self._random = Attacker(actions, random), units, random
        self._choices = choices_of(actions)
        self._inputs: list[Iterator[np.ndarray]] = [iter(())] * count
        self.seeks, self._noise = np.zeros(count, bool), np.zeros(count)

    def draw(self, number: int) -> None:
        """Let another take its turn in one environment."""
        random = self._random
        self._inputs[number] = self._attacker.agent(AGENTS[random.integers(len(AGENTS))])
        self.seeks[number] = random.random() < SEEKING
        self._noise[number] = random.uniform(*SEEKER_NOISE)

    def hostile(self) -> np.ndarray:
        return self._units.scaled(np.array([next(inputs) for inputs in self._inputs]))

    def act(self, seeker: ActorCritic, x: np.ndarray) -> np.ndarray:
        sought = self.noisy(seeker.best(x), self._noise)
        return np.where(self.seeks[:, None], sought, self.hostile())

    def noisy(self, u: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """With that deviation in each row. A choice is drawn anew with half that chance."""
        random, noise = self._random, noise[:, None]
        if self._choices:
            anew = random.random(u.shape) < noise / 2
            return np.where(anew, random.integers(self._choices, size=u.shape), u)
        return np.clip(u + noise * random.standard_normal(u.shape), -1, 1)


def choices_of(actions: Actions) -> int:
    """0 if they are continuous."""
    return int(actions.high[0] - actions.low[0]) + 1 if actions.is_discrete else 0
