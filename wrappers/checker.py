"""Test the assumptions behind a filter's guarantee, on the environment that it guards."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.filters.result import SafetyWarning, Status
from ubf_gym.model import Point
from ubf_gym.wrappers import alarms, inspection
from ubf_gym.wrappers.control import UBFControl
from ubf_gym.wrappers.inspection import Verdict
from ubf_gym.wrappers.loop import Loop, UncertifiedStart
from ubf_gym.wrappers.single import UBFSafetyFilter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EPISODE_STEPS = 500
UNCERTIFIED = Status.UNCERTIFIED


@dataclass
class Counterexample:
    """After `env.reset(seed=seed)`, the actions lead to a violation in their last step."""

    seed: int
    actions: list[list[float]]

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


@dataclass
class CheckReport:
    """What `check_filter` found. Print it for the details."""

    verdicts: dict[str, Verdict]
    """For each check, its `level` ("ok", "warning" or "fault") and its `text`."""
    counterexample: Counterexample | None
    _samples: inspection.Samples = field(repr=False)

    @property
    def faults(self) -> list[str]:
        """The names of the checks that failed."""
        return [name for name, verdict in self.verdicts.items() if verdict.level == "fault"]

    @property
    def ok(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        lines = [f"{level:<8}{name}: {text}" for name, (level, text) in self.verdicts.items()]
        if self.counterexample:
            lines.append(f"\nTo replay the violation:\n\n{self.counterexample}")
        return "\n".join(lines)

    def plot(self, axes: tuple[int, int] = (0, 1), x: Any = None, u: Any = None) -> "Figure":
        """The exact and the certified set over two components of the state.

        The other components are those of `x` and the input is `u`: by default, those of a
        point that the search visited.
        """
        return self._samples.plot(axes, x, u)


def check_filter(env: gym.Env[Any, Any], *, steps: int = 20_000, seed: int = 0) -> CheckReport:
    """Check the model against the environment, sample the terminal set, and hunt for violations.

    Passing is evidence, not proof: it covers the states that the search reached and those nearby.

    Args:
        env: An environment wrapped in `UBFSafetyFilter`. It is reset and stepped.
        steps: How many steps the search takes, unless it finds a violation first.
        seed: Seeds the search, the environment and the sampling.
    """
    if not isinstance(env, UBFSafetyFilter):
        raise TypeError(
            f"Expected UBFSafetyFilter as the outermost wrapper, but got {type(env).__name__}."
        )
    steps, random = validation.count("steps", steps), np.random.default_rng(seed)
    loop, control = env._loop, env._loop.control
    assert isinstance(control, UBFControl)
    exact = control.safety.spec
    if not control._judges:
        task = env.unwrapped.task  # type: ignore[attr-defined]
        exact = task.state_spec(guarded=False) & task.input_spec(guarded=False)
    try:
        with _quiet(loop):
            env.reset(seed=seed)
            search = _Search(env, steps, seed, random)
    except UncertifiedStart as error:
        samples = inspection.Samples(control, exact, [loop.point()], random)
        verdicts = {"start": Verdict("fault", str(error))} | samples.check_backup()
        return CheckReport(verdicts, None, samples)
    samples = inspection.Samples(control, exact, search.visited, random)
    share = f"{samples.certified_share():.0%} of the safe points in the explored box are certified."
    verdicts = {
        "model": search.model_verdict(),
        **search.time_verdicts(),
        **samples.check_backup(),
        "coverage": Verdict("ok", share),
        "uncertified": search.status_verdict(),
        "violation": search.safety_verdict(),
    }
    return CheckReport(verdicts, search.counterexample, samples)


@contextmanager
def _quiet(loop: Loop) -> Iterator[None]:
    """The report takes the place of warnings, which stay due for the user's own episodes."""
    spent = loop.alarms.spent
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)
            yield
    finally:
        loop.alarms.spent = spent


class _Search:
    """Episodes of random actions, each held for a while: full-scale ones find violations best."""

    def __init__(
        self, env: UBFSafetyFilter, steps: int, seed: int, random: np.random.Generator
    ) -> None:
        self.visited: list[Point] = []
        self.counterexample: Counterexample | None = None
        self._predicted: list[np.ndarray] = []
        self._real: list[np.ndarray] = []
        self._allowed: list[np.ndarray] = []
        self._advances: list[float] = []
        self._uncertified, self._loop = 0, env._loop
        safety = env.safety
        self._proved = safety.backup and not (safety._disturbance.any() or safety._noise.any())
        while len(self.visited) < steps and self.counterexample is None:
            seed += 1
            self._episode(env, seed, min(EPISODE_STEPS, steps - len(self.visited)), random)

    def _episode(
        self, env: UBFSafetyFilter, seed: int, steps: int, random: np.random.Generator
    ) -> None:
        space, actions = self._loop.action_space, []
        low, high = (np.clip(side, -1e3, 1e3).astype(float) for side in (space.low, space.high))
        hold, full_scale = random.choice([3, 15, 60]), random.random() < 0.7
        env.reset(seed=seed)
        for step in range(steps):
            if not step or random.random() < 1 / hold:
                share = (
                    random.integers(2, size=low.shape) if full_scale else random.random(low.shape)
                )
                action = (low + share * (high - low)).round(3).tolist()
            actions.append(action)
            self.visited.append(before := self._loop.point())
            _, _, terminated, truncated, info = env.step(np.array(action))
            self._record(before, terminated or truncated)
            self._uncertified += info["filter_status"] in (UNCERTIFIED, UNCERTIFIED.code)
            if info["cost"]:
                self.counterexample = Counterexample(seed, actions)
            if info["cost"] or terminated or truncated:
                return

    def _record(self, before: Point, ended: bool) -> None:
        table, dt = self._loop.table, self._loop.control.actuator.dt
        advance = float(table.t - before.t)
        # An action repeat stops early at an episode's end, short of what was predicted.
        if ended and advance < (1 - alarms.CLOCK_TOLERANCE) * dt and self._advances:
            return
        self._advances.append(advance)
        self._predicted.append(table.next_x - before.x)
        self._real.append(table.x - before.x)
        self._allowed.append(table.allowance.copy())

    def model_verdict(self) -> Verdict:
        predicted, real, allowed = map(np.array, (self._predicted, self._real, self._allowed))
        error = np.abs(real - predicted)
        wrong = np.flatnonzero(~(error <= allowed).all(axis=0))
        if not wrong.size:
            return Verdict("ok", f"Its error, at most {error.max():.2g} a step, is as declared.")
        turns = alarms.whole_turns(real - predicted, allowed)
        hints = [
            alarms.wrapping(np.flatnonzero(turns.any(axis=0))),
            _model_hint(predicted, real - turns, allowed),
            alarms.inner_wrappers(self._loop.stack.suspects),
        ]
        misses = ", ".join(f"x[{i}] by {error[:, i].max():.2g}" for i in wrong)
        return Verdict("fault", f"In one step it misses {misses}. {' '.join(filter(None, hints))}")

    def time_verdicts(self) -> dict[str, Verdict]:
        """Empty if time plays no part."""
        loop, dt = self._loop, self._loop.control.actuator.dt
        worst = max(self._advances, key=lambda advance: abs(advance - dt))
        if abs(worst - dt) > alarms.CLOCK_TOLERANCE * dt:
            return {"time": Verdict("fault", alarms.off_clock(worst, dt))}
        if not loop.control.uses_time:
            return {}
        if loop.has_clock:
            return {"time": Verdict("ok", "The environment's clock advances by dt in each step.")}
        if loop.own_clock is not None:
            return {"time": Verdict("fault", alarms.own_clock(loop.own_clock))}
        text = (
            "The filter depends on time, which is taken as the episode's steps times dt. If the "
            "environment has a clock of its own, pass time= to read it."
        )
        return {"time": Verdict("warning", text)}

    def status_verdict(self) -> Verdict:
        text = f"{self._uncertified} of {len(self.visited)} steps had no certified action."
        # Without a backup, or with a declared disturbance, such steps are expected.
        return Verdict(
            "ok" if not self._uncertified else "fault" if self._proved else "warning", text
        )

    def safety_verdict(self) -> Verdict:
        if self.counterexample is None:
            return Verdict("ok", f"None in {len(self.visited)} steps of random and held actions.")
        length = len(self.counterexample.actions)
        return Verdict("fault", f"The specification broke in step {length} of an episode.")


def _model_hint(predicted: np.ndarray, real: np.ndarray, allowed: np.ndarray) -> str:
    """The likely mistake in a model, from how far each step was to move and really moved."""
    wrong = np.flatnonzero(~(np.abs(real - predicted) <= allowed).all(axis=0))
    if not wrong.size:
        return ""
    # How far each component really moves, for each unit that the model moves it.
    ratios = (real * predicted).sum(axis=0) / np.maximum((predicted**2).sum(axis=0), 1e-300)
    typical = np.median(ratios[wrong])
    if (opposed := np.flatnonzero(ratios < -0.2)).size:
        return f"Components {opposed.tolist()} move against the prediction: check the signs."
    if abs(typical - 1) > 0.1 and np.ptp(ratios[wrong]) < 0.2 * typical:
        return f"They move {typical:.2f} times as far as predicted: check dt."
    return alarms.MODEL_REMEDY
