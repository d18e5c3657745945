"""Gather steps where they teach most: agents push the current barrier, and the backup recovers."""

import numpy as np

from ubf_gym.backups.learned import Units
from ubf_gym.backups.networks import ActorCritic
from ubf_gym.synthesis.learning.agents import Agents
from ubf_gym.synthesis.learning.practice import GOES_ON, TRUNCATED, PracticeEnv
from ubf_gym.synthesis.learning.replay import BACKUP, HOSTILE, SEEKER, Replay

TURN = 500
"""The mean steps of an agent's turn, if its episode lasts that long."""
LEVELS = -0.2, 1.0
"""The range of a turn's barrier, as shares of the critic's value at rest."""
UNFILTERED = 0.6
"""The share of the seeker's turns that have none. Held back, it would only learn to stand still."""
RECOVERIES = 1, 5, 25
"""The mean steps for which the backup acts, once the barrier has called it."""
DRILL_CHANCE, DRILL = 0.004, 80
"""It also takes over for no reason, for long enough to show where it comes to rest."""
BACKUP_NOISE = 0.3


class Gatherer:
    """Each round takes one step in every environment. `units` gives those of the inputs."""

    def __init__(self, envs: list[PracticeEnv], units: Units, random: np.random.Generator) -> None:
        self._envs, self._random, count = envs, random, len(envs)
        self._agents = Agents(count, envs[0].actions, units, random)
        self._level, self._recovery, self._noise = np.ones((3, count))
        self._left = np.zeros(count, int)
        """The steps for which the backup goes on."""
        for number in range(count):
            self._draw(number)

    def _draw(self, number: int) -> None:
        random = self._random
        self._agents.draw(number)
        is_free = self._agents.seeks[number] and random.random() < UNFILTERED
        self._level[number] = -np.inf if is_free else random.uniform(*LEVELS)
        self._recovery[number], self._left[number] = random.choice(RECOVERIES), 0
        self._noise[number] = random.uniform(0, BACKUP_NOISE)

    def explore(self, replay: Replay, row: int, units: Units) -> None:
        """A round before anything has been learned."""
        replay.actor[row] = HOSTILE
        self._step(self._agents.hostile(), replay, row, units)

    def push(
        self,
        replay: Replay,
        row: int,
        units: Units,
        backup: ActorCritic,
        seeker: ActorCritic,
        rest: float,
    ) -> None:
        """A round under the barrier. `rest` is the critic's value at rest."""
        agents, random, left = self._agents, self._random, self._left
        x = units.observed(np.array([env.observation for env in self._envs])).astype(np.float32)
        u = agents.act(seeker, x).astype(np.float32)
        is_low = backup.value(x, u) < self._level * max(rest, 0.1) + min(rest, 0.0)
        drills = random.geometric(1 / DRILL, len(left)) * (random.random(len(left)) < DRILL_CHANCE)
        begun = np.where(is_low, random.geometric(1 / self._recovery), drills)
        left = np.where(left > 0, left, begun)
        acts, self._left = left > 0, left - 1
        replay.actor[row] = np.where(acts, BACKUP, np.where(agents.seeks, SEEKER, HOSTILE))
        own = agents.noisy(backup.best(x), self._noise)
        self._step(np.where(acts[:, None], own, u), replay, row, units)

    def _step(self, u: np.ndarray, replay: Replay, row: int, units: Units) -> None:
        replay.u[row], replay.observation[row] = u, [env.observation for env in self._envs]
        steps = [env.step(one) for env, one in zip(self._envs, units.input(u), strict=True)]
        replay.margins[row], replay.reward[row], replay.ending[row] = zip(*steps, strict=True)
        for number, (step, luck) in enumerate(
            zip(steps, self._random.random(len(steps)), strict=True)
        ):
            if step.ending != GOES_ON:
                self._envs[number].reset()
            if step.ending != GOES_ON or luck < 1 / TURN:
                self._draw(number)

    @staticmethod
    def stop(replay: Replay, row: int) -> None:
        """The episodes of this round are not continued."""
        replay.ending[row][replay.ending[row] == GOES_ON] = TRUNCATED
