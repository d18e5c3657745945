"""Drive one environment under a twin, and keep testing what the guarantee rests on."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ubf_gym.backups import probes
from ubf_gym.backups.found import FoundBackup
from ubf_gym.certifiers.planner import RESTLESS, Attempt, Planner
from ubf_gym.certifiers.terminal import FORESEEN, Fate
from ubf_gym.filters import twin as twin_filter
from ubf_gym.filters.result import HUGE, Status
from ubf_gym.filters.twin import Choice
from ubf_gym.systems.simulator import Margins
from ubf_gym.systems.twins import Twin
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.driver import Driver, Interface, UncertifiedStart
from ubf_gym.wrappers.info import Report, is_costly
from ubf_gym.wrappers.inner.protocol import Info
from ubf_gym.wrappers.inner.stack import Stack

T = TypeVar("T")

ROUNDING = 1e-6
TEST_SPACING = 50
"""A terminal set is tested whenever the twin has taken so many times the steps of the last test."""
PROBES_AT_RESET = 3

KNOWS_THE_FUTURE = (
    "This environment draws random numbers in its steps. The twin shares its generator and so "
    "knows the future noise: the shield holds in this simulator, but no real filter could."
)
UNCERTIFIED = (
    "The shield found no certified action, so safety is not guaranteed. Usual causes: the state "
    "was changed by hand, the twin differs from the environment, or the backup is too weak. "
    "ubf_gym.wrappers.check_filter tells which."
)
OFF_TWIN = (
    "The environment did not do what its twin did, so safety is not guaranteed. Part of its state "
    "or of its randomness is not copied: pass snapshot=(save, restore) to shield. Or `safe` reads "
    "something other than its arguments."
)
OFF_CHEAP_TWIN = (
    "The environment did not do what its twin did, which had left out part of a step to save "
    "time. From now on the twin leaves out nothing, and the guarantee is at most 'horizon'. If you "
    "gave advance=, correct it."
)
_CHANGED = "the system no longer moves as it did in the search"
_RANDOM = "its steps draw random numbers"
_PAST_THE_END = "a step came after the episode's end, where plans had stopped: call reset first"


def lowered(doubt: str) -> str:
    return (
        f"From now on the guarantee is 'horizon', because {doubt}. The shield goes on, and looks "
        "further ahead. To do so from the start, pass guarantee='horizon'."
    )


class TwinDriver(Driver):
    """The planner gets the real state before each decision.

    Attributes:
        mismatch: What to say of the first real step that the twin did not foresee, if any.
    """

    def __init__(
        self, stack: Stack, shown: Interface, planner: Planner, backup: FoundBackup
    ) -> None:
        super().__init__(stack, shown, has_barrier=True)
        assert isinstance(planner.box.dynamics, Twin)
        self.twin, self.backup, self.planner = planner.box.dynamics, backup, planner
        self.mismatch, self._report = "", Report()
        self._u = self._wanted = shown.initial_input
        self._margins: Margins = []
        self._real = self._expected = b""
        self._next_test = self._probed = 0
        self._choice: Choice | None = None

    @property
    def promise(self) -> str:
        return "horizon" if self.planner.doubt else self.backup.guarantee

    @property
    def grounds(self) -> str:
        return "sampled"

    @property
    def backend(self) -> str:
        return "python"

    @property
    def input(self) -> np.ndarray:
        return self._u.astype(float)

    @property
    def report(self) -> Report:
        return self._report

    # Beginning an episode

    def start(self, observation: Any, info: Info) -> bool:
        planner = self.planner
        # A reset's info may lack what `safe` needs. The first step is checked all the same.
        self._margins = self.twin.saw(observation, info, is_reset=True) or [0.0]
        self._u, self._choice = self.interface.initial_input, None
        planner.heeds_endings = True

        def plan() -> Any:
            self._probe(PROBES_AT_RESET)
            if (found := planner.replan()).fate is Fate.RESTLESS:
                planner.withdraw(RESTLESS)
            return found

        rollout = self._consulting(plan)
        self._expected = self.twin.real_vector().tobytes()
        self._report = Report(barrier=_finite(rollout.barrier), filter_status=0.0)
        self.announce()
        return rollout.passes and min(self._margins) >= 0

    def refusal(self, row: Any = ...) -> UncertifiedStart:
        reason = f"It violates {self._culprits()}. Start inside the safe set."
        if min(self._margins) >= 0:
            best = self._consulting(self.planner.replan)
            name, steps = best.backup.policy.name, len(best.inputs)
            fate = f"is still on its way to rest after {steps} steps"
            if best.fatal is not None:
                fate = f"breaks {self._name(best.fatal[1])} in step {steps + 1} of its rollout"
            reason = (
                f"The best backup, {name}, {fate}. Start further inside, or give a better backup=."
            )
        return UncertifiedStart(f"The start is not certified safe. {reason}")

    # A step

    def masks(self) -> np.ndarray:
        def masks() -> np.ndarray:
            self._recall()
            return twin_filter.masks(self.planner)

        return self._consulting(masks)

    def decide(self, action: Numbers) -> Any:
        box, planner, taken = self.planner.box, self.planner, self.inputs.vector(action, ())
        is_rate = self.observer is not None
        if is_rate:
            taken = self._u + box.stride * np.minimum(np.maximum(taken, -1.0), 1.0)
        inside = np.minimum(np.maximum(taken, box.low), box.high)
        wanted = (
            np.clip(inside, self._u - box.stride, self._u + box.stride)
            if box.is_limited
            else inside
        )
        self._wanted = taken if is_rate else inside
        if planner.kept and planner.kept.fate is Fate.ENDS and not planner.kept.inputs:
            planner.heeds_endings, planner.kept = False, None
            planner.withdraw(_PAST_THE_END)
        choice = self._consulting(lambda: self._choose(wanted.astype(box.actions.dtype)))
        is_too_quick = box.is_limited and (np.abs(wanted - inside) > 1e-12 * box.stride).any()
        if is_too_quick and choice.status is Status.PASSED:
            choice = choice._replace(status=Status.CORRECTED)
        self._choice = choice
        planner.commit(choice.attempt)
        self._expected = b""  # until the step has been taken
        return self.inputs.action(choice.attempt.u)

    def _choose(self, wanted: np.ndarray) -> Choice:
        """Whatever shows that the promise does not hold comes before the real step."""
        planner = self.planner
        self._recall()
        if self.promise == "forever":
            choice = twin_filter.choose(planner, self._u, wanted)
            if self.promise == "forever" and (attempt := self._vouched(choice.attempt)):
                return choice._replace(attempt=attempt)
        return twin_filter.choose(planner, self._u, wanted)

    def _recall(self) -> None:
        if self.planner.kept is None or self._real != self._expected:
            self.planner.replan()
            self._expected = self._real

    def _vouched(self, attempt: Attempt) -> Attempt | None:
        """The attempt, unless its plan shows the terminal sets to be wrong."""
        planner, plan = self.planner, attempt.rollout
        if not plan.passes:
            return attempt
        if not plan.is_known:
            planner.withdraw(RESTLESS)
        elif self.twin.takes_shortcut and not self._is_exact(attempt):
            self._distrust()
            raise _Refined
        elif plan.fate is Fate.LASTS and planner.steps >= self._next_test and planner.has_room():
            before = planner.steps
            self._probe(1)
            if not planner.doubt:
                attempt = attempt._replace(rollout=planner.tested(plan) or plan)
            self._next_test = planner.steps + TEST_SPACING * (planner.steps - before)
        return None if planner.doubt else attempt

    def _is_exact(self, attempt: Attempt) -> bool:
        """Whether the environment's own step does, for the first steps, what `advance` did."""
        planner, plan = self.planner, attempt.rollout
        planner.rewind()
        planner.steps += len(inputs := plan.inputs[:FORESEEN])
        return all(
            planner.box.step(u, True)[0] == x for u, x in zip(inputs, plan.margins, strict=False)
        )

    def _probe(self, count: int) -> None:
        planner, known = self.planner, self.backup.probes
        for _ in range(count if known and self.promise == "forever" else 0):
            assert known is not None
            self._probed = number = (self._probed + 1) % len(known.states)
            planner.rewind()
            planner.steps += probes.STEPS
            if not known.agree(known.run(planner.box, number), known.outcomes[number]):
                planner.withdraw(_CHANGED)

    def _consulting(self, work: Callable[[], T]) -> T:
        """Do some work on the twin, and again if the twin turns out to need more care."""
        twin, anew = self.twin, True
        while True:
            twin.is_surprised, self._real = False, twin.real_vector().tobytes()
            try:
                with twin.isolated():
                    self.planner.move_to((twin.capture(), self._u), anew)
                    result = work()
            except _Refined:
                twin.is_surprised = twin.refine()
            except (AttributeError, TypeError):  # it may have missed what looked like a window
                if not twin.refine():
                    raise
                twin.is_surprised = True
            if twin.is_random:
                self.planner.withdraw(_RANDOM)
            if not twin.is_surprised:
                return result
            anew = False

    def _distrust(self) -> None:
        self.mismatch, self.planner.kept = OFF_CHEAP_TWIN, None
        self.planner.withdraw("its twin was wrong")
        self.alarms.spent |= alarms.REFUTED

    def observe(self, observation: Any, info: Info, ended: bool) -> None:
        assert self._choice is not None
        (attempt, status), twin, old = self._choice, self.twin, self._report
        self._margins = twin.saw(observation, info) or [0.0] * twin.size
        vector, self._u = twin.real_vector(), attempt.u
        self._expected, residual, is_foreseen = vector.tobytes(), 0.0, True
        if self._margins != attempt.margins or self._expected != attempt.vector.tobytes():
            real, foretold = (
                np.clip(np.nan_to_num([*margins, *x], nan=-HUGE), -HUGE, HUGE)
                for margins, x in ((self._margins, vector), attempt[1:3])
            )
            residual = float(np.abs(real - foretold).max())
            is_foreseen = bool((np.abs(real - foretold) <= ROUNDING * (1 + np.abs(real))).all())
            self._expected = b""
        if attempt.rollout.fate is Fate.ENDS and len(attempt.rollout.inputs) == 1 and not ended:
            is_foreseen = False
        cost = float(min(self._margins) < 0 or is_costly(info.get("cost", 0.0)))
        correction = 0.0 if status is Status.PASSED else self._correction(attempt.u)
        self._report = Report(
            cost=cost,
            correction=correction,
            barrier=_finite(attempt.rollout.barrier),
            filter_status=float(status.code),
            residual=residual,
            episode_cost=old.episode_cost + cost,
            episode_correction=old.episode_correction + correction,
            episode_interventions=old.episode_interventions + (status is not Status.PASSED),
            episode_backups=old.episode_backups + (status is Status.BACKUP),
            episode_uncertified=old.episode_uncertified + (status is Status.UNCERTIFIED),
        )
        if not is_foreseen:
            self._notice_mismatch(ended)
        self.is_refuted |= bool(cost) or status is Status.UNCERTIFIED
        self.announce()
        if status is Status.UNCERTIFIED:
            self.alarms.warn(alarms.UNCERTIFIED, UNCERTIFIED)
        if cost:
            self.alarms.warn(alarms.VIOLATION, alarms.violation(self._culprits(), ""))

    def _notice_mismatch(self, ended: bool) -> None:
        if self.twin.is_cheap:
            self._distrust()
            self.twin.refine()
            if not ended and not self._consulting(self.planner.replan).passes:
                self.is_refuted = True
        else:
            self.mismatch, self.planner.kept, self.is_refuted = OFF_TWIN, None, True

    def announce(self) -> None:
        """Warn, once each, of what has been found out about the twin and the terminal sets."""
        if self.twin.is_random:
            self.planner.withdraw(_RANDOM)
            self.alarms.warn(alarms.FORESIGHT, KNOWS_THE_FUTURE)
        if self.mismatch:
            topic = alarms.OFF_MODEL if self.mismatch == OFF_TWIN else alarms.OFF_CHEAP_TWIN
            self.alarms.warn(topic, self.mismatch)
        if self.planner.doubt and not self.is_refuted:
            self.alarms.warn(alarms.REFUTED, lowered(self.planner.doubt))

    def _correction(self, u: np.ndarray) -> float:
        change = u - self._wanted
        if self.observer is not None:
            change = change / self.planner.box.stride
        return math.sqrt(change.dot(change))

    def _culprits(self) -> str:
        return ", ".join(self._name(i) for i, margin in enumerate(self._margins) if margin < 0)[
            :200
        ]

    def _name(self, number: int) -> str:
        return f"'safe[{number}]'" if self.twin.size > 1 else "'safe'"


class _Refined(Exception):
    """The decision has to begin again, on a more faithful twin."""


def _finite(barrier: float) -> float:
    return max(min(barrier, HUGE), -HUGE)
