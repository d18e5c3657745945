"""Gather and learn in turns, in stages each of which can be stored and taken up again."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ubf_gym.backups.learned import Units
from ubf_gym.backups.networks import ActorCritic
from ubf_gym.synthesis.learning import replay as replays
from ubf_gym.synthesis.learning.agents import choices_of
from ubf_gym.synthesis.learning.gathering import Gatherer
from ubf_gym.synthesis.learning.practice import PracticeEnv
from ubf_gym.synthesis.learning.replay import REWARD, SAFETY, Objective, Replay, Scales
from ubf_gym.synthesis.learning.updates import WIDTH, Learner, trained
from ubf_gym.systems.actions import Actions

CALIBRATION, EXPLORATION = 0.15, 0.025
"""The shares of the steps that come after the learning, and before it."""
UPDATES_PER_STEP, ENOUGH_UPDATES = (0.13, 0.5), 130_000
"""The least and the most, and what they aim at between those. They cost more than most steps."""
FEW_INPUTS = 28
"""A critic with more inputs gets fewer of them, for the same work."""
BATCH, UPDATES_AT_ONCE = 256, 25
RATE = 1e-3
"""Adam's, which falls to a tenth over the second half."""
RESCALING = 0.6
"""The scales follow the data for this share of the learning, since early episodes show little."""


class Schedule(NamedTuple):
    """A round is one step in each of the `copies`."""

    copies: int
    rounds: int
    explored: int
    stages: int
    spacing: int
    """The rounds between two calls for updates."""
    tested: int
    """The rounds of the calibration."""

    @classmethod
    def of(cls, steps: int, inputs: int) -> "Schedule":
        copies = int(np.clip(steps // 5000, 2, 16))
        tested = int(CALIBRATION * steps) // copies
        rounds = steps // copies - tested
        work = max((WIDTH + inputs) / (WIDTH + FEW_INPUTS), 1)
        least, most = (share * steps for share in UPDATES_PER_STEP)
        updates = min(most, max(ENOUGH_UPDATES, least) / work)
        spacing = max(round(rounds * UPDATES_AT_ONCE / updates), 1)
        stages = int(np.clip(rounds // 1000, 1, 10))
        return cls(copies, rounds, max(int(EXPLORATION * rounds), 50), stages, spacing, tested)

    def stage(self, number: int) -> range:
        return range(*(self.rounds * n // self.stages for n in (number, number + 1)))


class Knowledge(NamedTuple):
    """All that has been learned, in arrays."""

    backup: Learner
    seeker: Learner
    scales: Scales

    @classmethod
    def new(cls, actions: Actions, observed: int, margins: int, seed: int) -> "Knowledge":
        random, choices = np.random.default_rng(seed), choices_of(actions)
        sizes = observed, len(actions.low), choices
        middle, reach = (actions.high + actions.low) / 2, (actions.high - actions.low) / 2
        inputs = (actions.low, np.ones(1)) if choices else (middle, np.maximum(reach, 1e-30))
        units = Units(np.zeros(observed), np.ones(observed), *inputs)
        scales = Scales(units, np.ones(margins), np.ones(()))
        return cls(Learner.new(True, *sizes, random), Learner.new(False, *sizes, random), scales)


def value_at_rest(networks: ActorCritic, units: Units, replay: Replay) -> float:
    """Near the highest value in the latest tenth of practice."""
    recent = replay.observation[-len(replay.observation) // 10 :].reshape(-1, len(units.center))
    x = units.observed(recent[:: 1 + len(recent) // 1000 | 1]).astype(np.float32)
    return float(np.quantile(networks.value(x, networks.best(x)), 0.9))


def stage(
    knowledge: Knowledge,
    replay: Replay,
    rows: range,
    schedule: Schedule,
    envs: list[PracticeEnv],
    random: np.random.Generator,
    report: Callable[[int], None],
) -> Knowledge:
    """Fill these rows of the replay. The environments step while the next updates are computed."""
    backup, seeker, scales = knowledge
    gatherer, due = Gatherer(envs, scales.units, random), 0
    for row in rows:
        report(row)
        if row < schedule.explored:
            gatherer.explore(replay, row, scales.units)
            continue
        if not due % schedule.spacing:
            so_far, done = replay.first(row), row / schedule.rounds
            acting, seeking = jax.device_get((backup.networks, seeker.networks))
            if not due % (16 * schedule.spacing):
                scales = Scales.of(so_far, scales.units) if done < RESCALING else scales
                rest = value_at_rest(acting, scales.units, so_far)
            rate = RATE * min(1, 2.1 - 2 * done)
            backup = _updated(backup, SAFETY, so_far, scales, rate, random)
            seeker = _updated(seeker, REWARD, so_far, scales, rate, random)
        gatherer.push(replay, row, scales.units, acting, seeking, rest)
        due += 1
    gatherer.stop(replay, rows[-1])
    return jax.device_get(Knowledge(backup, seeker, scales))


def _updated(
    learner: Learner,
    objective: Objective,
    replay: Replay,
    scales: Scales,
    rate: float,
    random: np.random.Generator,
) -> Learner:
    """The seeker only has to get about, and makes do with smaller batches."""
    shape = UPDATES_AT_ONCE, BATCH if objective is SAFETY else BATCH // 2
    drawn = replays.sample(replay, scales, objective, shape[0] * shape[1], random)
    batches = jax.tree.map(lambda x: x.astype(np.float32).reshape(*shape, *x.shape[1:]), drawn)
    noise = random.standard_normal(batches.u.shape, np.float32)
    return trained(learner, batches, noise, np.float32(rate), objective is SAFETY)
