"""Certify by rollouts on a twin, in plain Python, and keep testing what the guarantee rests on.

It runs the filter's one step with γ = 1, two solutions of the QP and two bisections. h is the
lowest margin along the first plan that passes. A rollout that fails stops at its first violation,
or at its horizon outside the terminal set. The slope is that of the log-sum-exp of what it lacks
there, by finite differences on the twin with the backup in the loop, and is reused while it holds.
With one input it is the secant to the kept plan, which costs no step. If the state is not as
predicted, the kept plan's inputs are rolled out again from there. If the shield falls back on its
plan, it first tries the agent's values for the inputs that have no slope. When the kept plan runs
short, it also tries plans that begin with a random input.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.certifier import (
    HUGE,
    Certifier,
    Condition,
    Effort,
    Forecast,
    Lookahead,
    Trial,
)
from ubf_gym.certifiers.planner import RESTLESS, Planner
from ubf_gym.certifiers.plans import Attempt, Rollout
from ubf_gym.certifiers.slopes import Slopes
from ubf_gym.certifiers.terminal import FORESEEN, Fate
from ubf_gym.certifiers.trials import Screen, Trials
from ubf_gym.runtime import interrupts
from ubf_gym.systems.point import Motion, Point
from ubf_gym.systems.twins import Twin

T = TypeVar("T")

ROUNDING = 1e-6

TEST_SPACING = 50
"""A terminal set is tested whenever the twin has taken so many times the steps of the last test."""

PROBES_AT_RESET = 3

KNOWS_THE_FUTURE = (
    "This environment draws random numbers in its steps. The twin shares its generator and so "
    "knows the future noise: the shield holds in this simulator, but no real filter could. "
    "With foresight=False the twins draw their own."
)
OFF_CHEAP_TWIN = (
    "The environment did not do what its twin did, which had left out part of a step to save "
    "time. From now on the twin leaves out nothing, and the guarantee is at most 'horizon'. If you "
    "gave advance=, correct it."
)
_WRONG_TWIN = "its twin was wrong"
_CHANGED = "the system no longer moves as it did in the search"
_RANDOM = "its steps draw random numbers"
_PAST_THE_END = "a step came after the episode's end, where plans had stopped: call reset first"


def lowered(doubt: str) -> str:
    return (
        f"From now on the guarantee is 'horizon', because {doubt}. The shield goes on, and looks "
        "further ahead. To do so from the start, pass guarantee='horizon'."
    )


class _Reconsider(Exception):
    """The work has to begin again, since what it assumed no longer holds."""


class TwinCertifier(Certifier[tuple[()]]):
    """A point's `x` is the twin's vector and then its margins. The planner keeps the plan.

    Attributes:
        was_too_cheap: Whether the twin had to stop leaving out part of a step.
    """

    effort = Effort(linearisations=2, bisections=2, tolerance=0.26, overshoot=0.04)
    """Each trial is a rollout. And the nearer to the edge it ends, the longer are later ones."""
    advice = (
        "The shield found no certified action, so safety is not guaranteed. Usual causes: the "
        "state was changed by hand, the twin differs from the environment, or the backup is too "
        "weak, which learn_backup mends. ubf_gym.wrappers.check_filter tells which."
    )

    def __init__(self, planner: Planner, found: FoundBackup) -> None:
        simulator = planner.simulator
        assert isinstance(simulator.dynamics, Twin)
        self.twin, self.planner, self.found = simulator.dynamics, planner, found
        size = found.origin.state_size - len(simulator.low) * simulator.with_input + self.twin.size
        example = Point.at(np.zeros(size), np.zeros(len(simulator.low)), np.zeros(()), np.zeros(0))
        super().__init__(simulator.actuator, example, (), "python")
        self.was_too_cheap, self._slopes = False, Slopes()
        self._plans: dict[bytes, Rollout | None] = {}
        """By state: after the latest decision, and before it in case the step is not taken."""
        self._is_retry, self._first_step = False, simulator.steps
        self._next_test = self._probed = 0
        self._critic = planner.backups[0].learned if len(planner.backups) == 1 else None
        if self._critic:  # its trials cost less than a blend in Python
            self.effort = self.effort._replace(sweeps=5)
        self._notice_randomness()

    @property
    def backups(self) -> list[SimulatedBackup]:
        return self.planner.backups

    @property
    def steps(self) -> int:
        return self.planner.simulator.steps - self._first_step

    @property
    def _lasts(self) -> bool:
        return all(backup.lasts for backup in self.backups)

    def run(self, work: Callable[[], T]) -> T:
        """With the twin isolated, and again if that turns out to need more care."""
        twin, self._is_retry = self.twin, False
        with interrupts.Deferred():
            while True:
                twin.is_surprised = False
                try:
                    with twin.isolated():
                        result = work()
                except _Reconsider:
                    twin.is_surprised = True
                    if self.was_too_cheap:
                        twin.refine()
                except (AttributeError, TypeError):  # it may have missed what looked like a window
                    if not twin.refine():
                        raise
                    twin.is_surprised = True
                self._notice_randomness()
                if not twin.is_surprised:
                    return result
                self._is_retry = True

    def _move_to(self, z: Point) -> None:
        u = self.planner.simulator.actions.rounded(z.u)
        self.planner.move_to((self.twin.capture(), u), anew=not self._is_retry)

    def start(self, state: tuple[()], z: Point) -> tuple[tuple[()], ArrayLike, ArrayLike]:
        planner, self._slopes = self.planner, Slopes()
        self._move_to(z)
        planner.heeds_endings, planner.kept = True, None
        self._probe(PROBES_AT_RESET)
        if (plan := planner.replan()).fate is Fate.RESTLESS:
            planner.withdraw(RESTLESS)
        self._plans = {_key(z): planner.kept}
        return state, plan.barrier, plan.passes and z.x[-self.twin.size :].min() >= 0

    def explain(self, z: Point) -> str:
        def best_plan() -> Rollout:
            self._move_to(z)
            return self.planner.replan()

        best = self.run(best_plan)
        name, steps = best.backup.policy.name, len(best.inputs)
        fate = f"is still on its way to rest after {steps} steps"
        if best.fatal is not None:
            fate = f"breaks {broken_names(best.lack)} in step {steps + 1} of its rollout"
        remedy = "Start further inside, or give a better backup=, as learn_backup makes."
        return f"The best backup, {name}, {fate}. {remedy}"

    def culprits(self, z: Point) -> str:
        return broken_names(z.x[-self.twin.size :].tolist())

    # A step

    def at(self, state: tuple[()], z: Point, proposed: Array, wanted: Array | None) -> Lookahead:
        planner, actuator, here = self.planner, self.actuator, _key(z)
        self._move_to(z)
        self._recall(here)
        trials, lasted = Trials(planner, self._slopes, z.u, proposed, wanted), self._lasts
        asked = Screen(trials, self._critic, planner, z.u) if self._critic else trials

        def commit(trial: Trial, u: Array) -> tuple[tuple[()], Forecast, ArrayLike]:
            attempt = self._vouched(trial.detail) if self._lasts else trial.detail
            if lasted and not self._lasts:
                raise _Reconsider
            before, x = planner.kept, np.concatenate((attempt.vector, attempt.margins))
            planner.commit(attempt)
            after = Motion(x, attempt.u.astype(float), z.t + actuator.dt)
            self._plans = {here: before, _key(after): planner.kept}
            return state, Forecast(after.u, attempt.rollout.barrier, after), True

        return Lookahead(z, Condition(asked.check, asked.slope), trials.fall_back, commit)

    def _recall(self, here: bytes) -> None:
        """Take up the plan for this state. If there is none, check the kept one again from here."""
        planner = self.planner
        if not self._plans.get(here):
            planner.replan(planner.kept)
            self._plans = {here: planner.kept}
        planner.keep(self._plans[here])
        if planner.kept and planner.kept.fate is Fate.ENDS and not planner.kept.inputs:
            planner.heeds_endings, planner.kept, self._plans = False, None, {}
            planner.withdraw(_PAST_THE_END)
            self._recall(here)

    def _vouched(self, attempt: Attempt) -> Attempt:
        """Whatever shows that the terminal sets are wrong has to come before the real step."""
        planner, plan = self.planner, attempt.rollout
        if not plan.passes:
            return attempt
        if not plan.is_known:
            planner.withdraw(RESTLESS)
        elif self.twin.takes_shortcut and not self._is_exact(plan):
            self._distrust()
        elif plan.fate is Fate.LASTS and self.steps >= self._next_test and planner.has_room():
            before = self.steps
            self._probe(1)
            if self._lasts:
                attempt = attempt._replace(rollout=planner.tested(plan) or plan)
            self._next_test = self.steps + TEST_SPACING * (self.steps - before)
        return attempt

    def _is_exact(self, plan: Rollout) -> bool:
        """Whether the environment's own step does, for the first steps, what `advance` did."""
        self.planner.rewind()
        steps = zip(plan.inputs[:FORESEEN], plan.margins, strict=False)
        return all(self.planner.simulator.step(u, True)[0] == margins for u, margins in steps)

    def _probe(self, count: int) -> None:
        planner, known = self.planner, self.found.probes
        for _ in range(count if known and self._lasts else 0):
            assert known is not None
            self._probed = number = (self._probed + 1) % len(known.states)
            planner.rewind()
            if not known.agree(known.run(planner.simulator, number), known.outcomes[number]):
                planner.withdraw(_CHANGED)

    def allowed(self) -> np.ndarray | bool:
        def offered() -> np.ndarray | bool:
            self.twin.load(self.twin.capture())
            return self.planner.simulator.offered()

        return self.run(offered)

    # The real step

    def compare(self, z: Point, forecast: Forecast) -> tuple[np.ndarray, ArrayLike]:
        if z.x.tobytes() == forecast.predicted.x.tobytes():
            return np.zeros(1), True
        both = np.nan_to_num([z.x, forecast.predicted.x], nan=-HUGE)
        real, foretold = np.clip(both, -HUGE, HUGE)
        return real - foretold, (np.abs(real - foretold) <= ROUNDING * (1 + np.abs(real))).all()

    def expects_the_end(self) -> bool:
        kept = self.planner.kept
        return kept is not None and kept.fate is Fate.ENDS and not kept.inputs

    def adapts(self, z: Point, has_ended: bool) -> bool:
        """A twin that had left something out leaves out nothing from now on."""
        if not self.twin.is_cheap:
            self.planner.kept, self._plans = None, {}
            return False
        self._distrust()
        self.twin.refine()

        def finds_a_plan() -> bool:
            self._move_to(z)
            self._recall(_key(z))
            return self.planner.kept is not None

        return has_ended or self.run(finds_a_plan)

    def _distrust(self) -> None:
        self.was_too_cheap, self.planner.kept, self._plans = True, None, {}
        self.planner.withdraw(_WRONG_TWIN)

    def _notice_randomness(self) -> None:
        if self.twin.is_random:
            self.planner.withdraw(_RANDOM)

    def notices(self) -> list[str]:
        self._notice_randomness()
        doubt = self.planner.doubt
        said = {KNOWS_THE_FUTURE: self.twin.is_random, OFF_CHEAP_TWIN: self.was_too_cheap}
        found = [message for message, applies in said.items() if applies]
        return [*found, lowered(doubt)] if doubt not in ("", _WRONG_TWIN) else found


def _key(z: Point | Motion) -> bytes:
    return z.x.tobytes() + z.u.tobytes()


def broken_names(margins: Sequence[float]) -> str:
    """The margins that are broken, quoted."""
    broken = [number for number, margin in enumerate(margins) if margin < 0]
    return ", ".join(f"'safe[{i}]'" if len(margins) > 1 else "'safe'" for i in broken)[:200]
