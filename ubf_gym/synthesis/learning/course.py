"""From practice environments to a calibrated backup."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

from ubf_gym.backups.found import FoundBackup, Origin
from ubf_gym.backups.learned import Learned, Levels, Practice
from ubf_gym.backups.networks import ActorCritic
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.synthesis.learning import blindness, levels, practice, training
from ubf_gym.synthesis.learning.agents import choices_of
from ubf_gym.synthesis.learning.checkpoints import Checkpoints
from ubf_gym.synthesis.learning.replay import Replay
from ubf_gym.synthesis.learning.training import Knowledge, Schedule
from ubf_gym.synthesis.search import NoBackup
from ubf_gym.systems.twins.code import essence
from ubf_gym.systems.twins.margins import Margins
from ubf_gym.validation import SafetyWarning

LEAST_AT_REST = 0.3
"""A critic that is nowhere higher than this expects its backup to fail from everywhere."""


class Course:
    """The arguments are those of `learn_backup`. Each stage has random numbers of its own."""

    def __init__(
        self, make_env: Callable[[], gym.Env], safe: Margins, steps: int, seed: int, shown: Deadline
    ) -> None:
        self._open, self._seed, self._shown = partial(practice.opened, make_env, safe), seed, shown
        with self._open(2, np.random.default_rng(seed)) as (env, _):
            self._actions, self._observed = env.actions, len(env.observation)
            self._margins = len(env.step(env.actions.initial(None)).margins)
            spec = env.env.unwrapped.spec
            name = spec.id if spec else type(env.env.unwrapped).__name__
        self._schedule = Schedule.of(steps, self._observed + len(self._actions.low))
        low, high = self._actions.low.tolist(), self._actions.high.tolist()
        self._origin = Origin("practice", self._observed, self._margins, low, high, 1.0, [])
        self._config = {
            "environment": name,
            "spaces": self._origin[1:5],
            "steps": steps,
            "seed": seed,
            "constraint": _fingerprint(safe),
        }

    def _random(self, stage: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stage])

    def _report(self, rounds: int, before: int = 0) -> None:
        schedule = self._schedule
        self._shown.report(
            "Learning a backup", (before + rounds) / (schedule.rounds + schedule.tested)
        )

    def run(self, folder: Path | None) -> FoundBackup:
        stored = Checkpoints(folder, self._config) if folder else None
        if stored and (found := stored.result()):
            return found
        found = self._calibrated(*self._learned(stored))
        if stored:
            stored.finish(found)
        return found

    def _learned(self, stored: Checkpoints | None) -> tuple[Knowledge, Replay]:
        schedule, sizes = self._schedule, (self._observed, len(self._actions.low), self._margins)
        replay = Replay.empty((schedule.rounds, schedule.copies), *sizes)
        knowledge = Knowledge.new(self._actions, self._observed, self._margins, self._seed)
        for number in range(schedule.stages):
            rows, random = schedule.stage(number), self._random(number)
            own = Replay(*(array[rows.start : rows.stop] for array in replay))
            if stored and (earlier := stored.load(number, knowledge, own)):
                knowledge = earlier
                continue
            with self._open(schedule.copies, random) as envs:
                knowledge = training.stage(
                    knowledge, replay, rows, schedule, envs, random, self._report
                )
            if stored:
                stored.save(number, knowledge, own)
        return knowledge, replay

    def _calibrated(self, knowledge: Knowledge, replay: Replay) -> FoundBackup:
        schedule, random = self._schedule, self._random(self._schedule.stages + 1)
        networks = ActorCritic(knowledge.backup.targets, knowledge.backup.networks.actor)
        units, falls = knowledge.scales.units, int(replay.violates.sum())
        unseen = blindness.unseen(replay, knowledge.scales, choices_of(self._actions), random)
        rest = training.value_at_rest(networks, units, replay)
        if not rest >= LEAST_AT_REST:
            remedy = "Allow more steps=, or check that the constraint can be kept at all."
            if unseen:
                remedy = f"Add what safe[{unseen[0]}] depends on to the observation."
            raise NoBackup(
                f"No backup was learned that keeps the constraint: {falls:,} of "
                f"{replay.ending.size:,} steps of practice violated. {remedy}"
            )
        seen = replay.observation
        lowest, highest = seen.min(axis=(0, 1)).astype(float), seen.max(axis=(0, 1)).astype(float)
        learned = Learned(networks, units, Levels(0.0, rest), Practice(lowest, highest, unseen))
        report = partial(self._report, before=schedule.rounds)
        with self._open(schedule.copies, random) as envs:
            tally = levels.calibrated(
                self._found(learned),
                knowledge.seeker.networks,
                envs,
                schedule.tested,
                random,
                report,
            )
        steps = (schedule.rounds + schedule.tested) * schedule.copies
        record = Practice(lowest, highest, unseen, steps, falls + tally.falls, *tally.measured)
        if not record.falls:
            warnings.warn(
                "No step of practice violated, so the barrier has not learned what would. Let the "
                "practice environments start nearer to danger, or check `safe`.",
                SafetyWarning,
                stacklevel=4,
            )
        return self._found(replace(learned, levels=Levels(tally.level, rest), practice=record))

    def _found(self, learned: Learned) -> FoundBackup:
        return FoundBackup([SimulatedBackup(learned, 1)], self._origin)


def _fingerprint(safe: Margins) -> str:
    return hashlib.sha256(repr(list(essence([safe.safe]))).encode()).hexdigest()[:16]
