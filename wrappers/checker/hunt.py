"""Hunt for a violation on the real environment."""

import itertools
from dataclasses import dataclass

import jax
import numpy as np

from ubf_gym.filters.result import Status
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.checker.verdict import Verdict
from ubf_gym.wrappers.inner.measured import MeasuredPlant
from ubf_gym.wrappers.single import RateWrapper

EPISODE_STEPS = 500


@dataclass
class Counterexample:
    """After `env.reset(seed=seed)`, the actions lead to a violation in their last step."""

    seed: int
    actions: list[Action]

    def __str__(self) -> str:
        runs = [
            f"[{action}] * {len(list(group))}" for action, group in itertools.groupby(self.actions)
        ]
        return "\n".join(
            [
                f"env.reset(seed={self.seed})",
                f"for action in {' + '.join(runs)}:",
                "    info = env.step(action)[4]",
                "assert info['cost'] == 1",
            ]
        )


class Hunt:
    """Episodes of random actions, each held for a while: full-scale ones find violations best.

    Attributes:
        visited: The point before each step. It and the next two are recorded only for a model.
        lost: The points that uncertified steps led to.
        moves: For each step: how far the state was to move, the error of that, and its allowance.
    """

    def __init__(
        self, env: RateWrapper, steps: int, seed: int, random: np.random.Generator
    ) -> None:
        self._env, self._random, self._actions = env, random, Actions(env.action_space)
        self._supervisor = env.supervisor
        self.visited: list[Point] = []
        self.lost: list[Point] = []
        self.moves: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._advances: list[float] = []
        self.steps = self.uncertified = 0
        self.counterexample: Counterexample | None = None
        while self.steps < steps and self.counterexample is None:
            seed += 1
            self._episode(seed, min(EPISODE_STEPS, steps - self.steps))

    def _action(self, full_scale: bool) -> Action:
        """Rounded, and in plain lists, so that it can be printed and typed again."""
        actions, random = self._actions, self._random
        low, high = np.clip([actions.low, actions.high], -1e3, 1e3)
        if actions.is_discrete:
            return int(low[0] + random.integers(high[0] - low[0] + 1))
        share = random.integers(2, size=low.shape) if full_scale else random.random(low.shape)
        u = np.where(
            actions.is_whole, np.rint(low + share * (high - low)), low + share * (high - low)
        )
        return jax.tree.map(lambda part: _typed(np.asarray(part)), actions.action(u))

    def _episode(self, seed: int, steps: int) -> None:
        random, actions = self._random, []
        hold, full_scale = random.choice([3, 15, 60]), random.random() < 0.7
        self._env.reset(seed=seed)
        for step in range(steps):
            if not step or random.random() < 1 / hold:
                action = self._action(full_scale)
            actions.append(action)
            before = self._supervisor.point()
            _, _, terminated, truncated, info = self._env.step(action)
            self._record(before, ended := terminated or truncated)
            if info["cost"]:
                self.counterexample = Counterexample(seed, actions)
            if info["cost"] or ended:
                return

    def _record(self, before: Point, ended: bool) -> None:
        episode, dt = self._supervisor.episodes.view, self._supervisor.certifier.actuator.dt
        is_lost = bool(episode.report.filter_status == Status.UNCERTIFIED.code)
        self.steps, self.uncertified = self.steps + 1, self.uncertified + is_lost
        if not isinstance(self._supervisor.plant, MeasuredPlant):
            return
        self.visited.append(before)
        if is_lost:
            self.lost.append(self._supervisor.point())
        advance, forecast = float(episode.point.t - before.t), episode.outcome.forecast
        # An action repeat stops early at an episode's end, short of what was predicted.
        if ended and advance < (1 - alarms.CLOCK_TOLERANCE) * dt and self._advances:
            return
        self._advances.append(advance)
        self.moves.append(
            (forecast.predicted.x - before.x, episode.error.copy(), np.array(forecast.allowance))
        )

    def status_verdict(self, ruled_out: bool, advice: str = "") -> Verdict:
        """`ruled_out`: whether the guarantee says that there are no such steps."""
        text = f"{self.uncertified} of {self.steps} steps had no certified action. {advice}"
        return (
            Verdict("fault" if ruled_out else "warning", text.strip())
            if self.uncertified
            else Verdict("ok", text.strip())
        )

    def safety_verdict(self) -> Verdict:
        if self.counterexample is None:
            return Verdict("ok", f"None in {self.steps} steps of random and held actions.")
        length = len(self.counterexample.actions)
        return Verdict("fault", f"The specification broke in step {length} of an episode.")

    def time_verdicts(self) -> dict[str, Verdict]:
        """Empty if time plays no part."""
        supervisor, dt = self._supervisor, self._supervisor.certifier.actuator.dt
        worst = max(self._advances, key=lambda advance: abs(advance - dt))
        if abs(worst - dt) > alarms.CLOCK_TOLERANCE * dt:
            return {"time": Verdict("fault", alarms.off_clock(worst, dt))}
        if not supervisor.certifier.reads_time:
            return {}
        if supervisor.plant.has_clock:
            return {"time": Verdict("ok", "The environment's clock advances by dt in each step.")}
        if isinstance(plant := supervisor.plant, MeasuredPlant) and plant.own_clock is not None:
            return {"time": Verdict("fault", alarms.own_clock(plant.own_clock))}
        text = (
            "The filter depends on time, which is taken as the episode's steps times dt. If the "
            "environment has a clock of its own, pass time= to read it."
        )
        return {"time": Verdict("warning", text)}


def _typed(part: np.ndarray) -> object:
    return (part.astype(float).round(3) if part.dtype.kind == "f" else part).tolist()
