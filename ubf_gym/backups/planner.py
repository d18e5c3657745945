"""Rollouts on a twin: check an input by finding a plan after it, and keep the plan that passed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ubf_gym.backups.course import Course
from ubf_gym.backups.slopes import Slopes
from ubf_gym.systems.sandbox import Margins, Sandbox

MANOEUVRES = 200
"""How many random plans are tried when no backup passes and the kept plan is running out."""
LAST_STEPS, LAST_MANOEUVRES = 2, 3000
"""With no more safe steps left than that, it goes on, with a new random input in each step."""
CHEAP_SLOPE = 3
"""A slope is worth its finite differences only for a violation within this many steps."""
MENDS = 12
"""How often a plan's failing step is moved along its slope, before random plans are tried."""
FURTHER = 4
"""A rollout that ends while closing in on a limit goes on, to at most this many horizons."""


class Rollout(NamedTuple):
    """Inputs that were seen to be safe, one after another, and what came of the last."""

    inputs: list[np.ndarray]
    margins: list[Margins]
    course: Course
    barrier: float
    """The lowest margin on the way, that of a violation included."""
    passes: bool
    lasts: bool
    """Whether it ends in a basin, or with the episode."""
    fatal: tuple[np.ndarray, int] | None
    """The further input that broke a constraint, and that constraint's number."""

    @property
    def first(self) -> np.ndarray:
        return self.inputs[0] if self.inputs or not self.fatal else self.fatal[0]


class Attempt(NamedTuple):
    """An input, the state that it leads to, and the best rollout that begins with it."""

    u: np.ndarray
    margins: Margins
    vector: np.ndarray
    rollout: Rollout


class Planner:
    """Answers for one state at a time, the `origin`. `kept` is the plan from there."""

    def __init__(self, box: Sandbox, courses: Sequence[Course]) -> None:
        self.box, self.courses = box, courses
        self.kept: Rollout | None = None
        self.attempts: list[Attempt] = []
        self.steps = 0
        """How many the twin has taken."""
        self.is_refuted = False
        """Whether a backup has broken a constraint from inside its basin."""
        self._origin: Any = None
        self._random, self._slopes = np.random.default_rng(0), Slopes()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": None}

    def move_to(self, origin: Any) -> None:
        self._origin, self.attempts = origin, []
        self._slopes.begin_decision()

    def replan(self) -> Rollout:
        """Drop the kept plan, and find one from the origin."""
        self.kept, self._random, self._slopes = None, np.random.default_rng(0), Slopes()
        rollouts = []
        for course in self.courses:
            rollouts.append(self._roll([], course)[0])
            if rollouts[-1].passes:
                self.kept = rollouts[-1]
                break
        return max(rollouts, key=_merit)

    def check(self, u: np.ndarray) -> int:
        """Try an input that fits. Returns the number of its attempt."""
        for number, earlier in enumerate(self.attempts):
            if earlier.u.tobytes() == u.tobytes():
                return number
        rest = self._rest(u)
        if rest is not None and rest.lasts and (followed := self._along(rest)) is not None:
            return followed
        attempts = []
        for course in self.courses:
            rollout, margins, vector = self._roll([u], course)
            attempts.append(Attempt(u, margins, vector, rollout))
            if rollout.passes or not rollout.inputs:
                break
        return self._note(max(attempts, key=lambda attempt: _merit(attempt.rollout)))

    def fall_back(self) -> int:
        """The attempt that follows the kept plan, or a better one if that is running out."""
        kept = self.kept
        if kept is not None and kept.lasts and not kept.inputs:
            kept = self._roll([], kept.course, beyond_basin=True)[0]
            self.is_refuted |= not kept.passes
        if kept is None or not (kept.lasts or len(kept.inputs) >= kept.course.horizon):
            kept = self._rescue(kept)
        if not kept.inputs:
            return self.check(kept.first)
        if not kept.lasts and self.attempts[number := self.check(kept.inputs[0])].rollout.passes:
            return number
        # Steps that were seen to be safe count, unless all that is left is to fail slowly.
        followed = self._along(kept._replace(passes=kept.passes or self.kept is not None))
        return self.check(self._rescue(None).first) if followed is None else followed

    def commit(self, number: int) -> Attempt:
        """Keep the rest of an attempt's plan, for the state that it leads to."""
        rollout = self.attempts[number].rollout
        rest = rollout._replace(inputs=rollout.inputs[1:], margins=rollout.margins[1:])
        self.kept = rest if rollout.passes else None
        return self.attempts[number]

    def slope(self, number: int) -> np.ndarray:
        """Of the margin that an attempt broke, in its input. NaN where bisection is as good."""
        u, _, _, rollout = self.attempts[number]
        if len(u) == 1 or rollout.fatal is None or len(rollout.inputs) >= CHEAP_SLOPE:
            return np.full(len(u), np.nan)
        key = rollout.fatal[1], len(rollout.inputs)
        return self._slopes.get(key, lambda: self._measure(self._origin, rollout, 0))

    def _measure(self, start: Any, rollout: Rollout, step: int) -> np.ndarray:
        """The slope of the broken margin in the input of a step, which begins at `start`."""
        assert rollout.fatal is not None
        box, (u, *later) = self.box, [*rollout.inputs, rollout.fatal[0]][step:]
        slope = np.zeros(len(u))
        nudges = 0.01 * np.minimum(np.minimum(box.high - box.low, box.stride), 1 + np.abs(u))
        for i, nudge in enumerate(np.where(u + nudges > box.high, -nudges, nudges)):
            nudged = u.copy()
            nudged[i] += nudge
            box.load(start)
            for one in (nudged, *later):
                margins, ended = box.step(one)
                self.steps += 1
                if ended:
                    break
            slope[i] = (margins[rollout.fatal[1]] - rollout.barrier) / nudge if nudge else 0.0
        return slope

    def _rest(self, u: np.ndarray) -> Rollout | None:
        """The kept plan, if it begins with this input."""
        kept = self.kept
        return kept if kept and kept.inputs and kept.inputs[0].tobytes() == u.tobytes() else None

    def _note(self, attempt: Attempt) -> int:
        self.attempts.append(attempt)
        return len(self.attempts) - 1

    def _along(self, plan: Rollout) -> int | None:
        """Take a plan's first step again. If the environment has changed since, drop the plan."""
        self.box.load(self._origin)
        margins, _ = self.box.step(plan.inputs[0])
        self.steps += 1
        if margins != plan.margins[0]:
            self.kept = None
            return None
        return self._note(
            Attempt(plan.inputs[0], margins, self.box.simulator.vector().copy(), plan)
        )

    def _rescue(self, best: Rollout | None) -> Rollout:
        """A plan that passes, or else the longest. Any will do, since it is checked."""
        for course in self.courses:
            if (rollout := self._mended(self._roll([], course)[0])).passes:
                return rollout
            if best is None or _is_longer(rollout, best):
                best = rollout
        assert best is not None
        return self._improvised(best)

    def _mended(self, rollout: Rollout) -> Rollout:
        """Move each input that breaks a constraint up its slope, twice as far as needed."""
        box = self.box
        for _ in range(0 if box.is_discrete else MENDS):
            if rollout.fatal is None:
                break
            box.load(self._origin)
            for u in rollout.inputs:
                box.step(u)
            self.steps += len(rollout.inputs)
            start, u = box.save(), rollout.fatal[0]
            slope = self._measure(start, rollout, len(rollout.inputs))
            slope[np.where(slope > 0, u >= box.high, u <= box.low)] = 0.0
            if not 0 < slope @ slope < np.inf:
                break
            wanted = u - 2 * rollout.barrier * slope / (slope @ slope)
            mended = self._roll([*rollout.inputs, wanted], rollout.course)[0]
            if _merit(mended) <= _merit(rollout):
                break
            rollout = mended
        return rollout

    def _improvised(self, best: Rollout) -> Rollout:
        """Hold a random input, and then take a course."""
        box, random = self.box, self._random
        low, high = np.maximum(box.low, -1e3), np.minimum(box.high, 1e3)
        for number in range(MANOEUVRES + LAST_MANOEUVRES):
            is_last_resort = number >= MANOEUVRES
            if is_last_resort and (self.kept is None or len(self.kept.inputs) > LAST_STEPS):
                break
            course = self.courses[number % len(self.courses)]
            # Every other one branches off the best so far.
            known = best.inputs if random.random() < 0.5 else []
            share = np.clip(random.uniform(-0.3, 1.3, len(low)), 0, 1)
            held = [low + share * (high - low)] * random.integers(1, 2 + course.horizon // 2)
            if is_last_resort:
                shares = random.uniform(-0.3, 1.3, (min(course.horizon, 4), len(low)))
                held = list(low + np.clip(shares, 0, 1) * (high - low))
            rollout = self._roll(known[: random.integers(len(known) + 1)] + held, course)[0]
            if rollout.passes:
                return rollout
            if _is_longer(rollout, best):
                best = rollout
        return best

    def _roll(
        self, lead: list[np.ndarray], course: Course, beyond_basin: bool = False
    ) -> tuple[Rollout, Margins, np.ndarray]:
        """Apply the lead, and then the course. Also gives the state after the first step.

        `beyond_basin` says that the origin lies in the basin, so that being safe is enough.
        """
        box, (policy, horizon, basin) = self.box, course
        box.load(self._origin)
        inputs: list[np.ndarray] = []
        seen: list[Margins] = []
        barrier, passes, lasts, fatal = np.inf, basin is None or beyond_basin, beyond_basin, None
        least_steps = horizon + max(len(lead), 1)
        for step in range(least_steps + (0 if basin else (FURTHER - 1) * horizon)):
            if step >= least_steps and not _is_closing_in(seen[-2], seen[-1], horizon):
                break
            u = box.fit(lead[step] if step < len(lead) else policy(box))
            margins, ended = box.step(u)
            self.steps += 1
            if not step:
                after = margins, box.simulator.vector().copy()
            barrier = min(barrier, least := min(margins))
            if not least >= 0:
                passes, lasts, fatal = False, False, (u, margins.index(least))
                break
            inputs.append(u)
            seen.append(margins)
            if ended or (basin and step + 1 >= len(lead) and basin.holds(box.vector(), margins)):
                passes = lasts = True
                break
        barrier = barrier if passes or fatal else -1e-9
        return Rollout(inputs, seen, course, barrier, passes, lasts, fatal), *after


def _merit(rollout: Rollout) -> tuple[bool, int, float]:
    return rollout.passes, len(rollout.inputs), rollout.barrier


def _is_longer(rollout: Rollout, best: Rollout) -> bool:
    return len(rollout.inputs) > len(best.inputs) or not (best.inputs or best.fatal)


def _is_closing_in(before: Margins, now: Margins, steps: int) -> bool:
    """Whether some margin, falling as in the latest step, would be gone within so many more."""
    return any(new + steps * (new - old) < 0 for old, new in zip(before, now, strict=True))
