"""Rollouts on a twin: check an input by finding a plan after it, and keep the plan that passed."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.slopes import Slopes
from ubf_gym.certifiers.terminal import FORESEEN, Arrival, Evidence, Fate, Horizon
from ubf_gym.systems.simulator import Margins, Simulator

MANOEUVRES = 200
"""How many random plans are tried when no backup passes and the kept plan is running out."""
LAST_STEPS = 2
"""With no more safe steps left than that, it goes on for as long as its work may, with a new random
input in each step."""
CHEAP_SLOPE = 3
"""A slope is worth its finite differences only for a violation within this many steps."""
MENDS = 12
"""How often a plan's failing step is moved along its slope, before random plans are tried."""
MOST_STEPS = 5000
"""The twin's steps in one decision, by default."""
RESERVE = 50
"""Those of them that are kept for first steps, each of which follows a plan or stands for one."""
BROKE = "a backup broke the constraint from inside its sampled terminal set"
RESTLESS = "the agent has come where a backup does not come to rest as it did in the search"


class Rollout(NamedTuple):
    """Inputs that were seen to be safe, one after another, and what came of the last."""

    inputs: list[np.ndarray]
    margins: list[Margins]
    backup: SimulatedBackup
    barrier: float
    """The lowest margin on the way, that of a violation included."""
    fate: Fate
    fatal: tuple[np.ndarray, int] | None
    """The further input that broke a constraint, and that constraint's number."""

    @property
    def passes(self) -> bool:
        return self.fate is not Fate.FAILS

    @property
    def lasts(self) -> bool:
        return self.fate in (Fate.LASTS, Fate.ENDS)

    @property
    def is_known(self) -> bool:
        """Whether it lasts, and has steps enough left to be followed as it is."""
        return self.lasts and len(self.inputs) >= (1 if self.fate is Fate.ENDS else FORESEEN)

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
    """Answers for one state at a time, the `origin`. `kept` is the plan from there.

    Args:
        box: The twin.
        backups: The backups.
        most: The twin's steps in one decision.
        insists: Refuse an input after which no backup comes to rest, and keep the terminal sets.

    Attributes:
        steps: How many the twin has taken.
        doubt: Why the terminal sets are no longer trusted, once they are not.
        heeds_endings: Whether a plan may stop where the episode ends.
    """

    def __init__(
        self,
        box: Simulator,
        backups: Sequence[SimulatedBackup],
        most: int = MOST_STEPS,
        insists: bool = False,
    ) -> None:
        self.box, self.backups, self._most, self._insists = box, backups, most, insists
        self.kept: Rollout | None = None
        self.attempts: list[Attempt] = []
        self.steps, self.doubt, self.heeds_endings = 0, "", True
        self._evidence = [Evidence(backup) for backup in backups]
        self._origin: Any = None
        self._limit = most - RESERVE
        self._random, self._slopes = np.random.default_rng(0), Slopes()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_origin": None}

    def move_to(self, origin: Any, anew: bool = True) -> None:
        """Unless `anew`, the decision is the same one still, and so is the bound on its work."""
        self._origin, self.attempts = origin, []
        if anew:
            self._limit = self.steps + self._most - RESERVE
        self._slopes.begin_decision()

    def has_room(self, steps: int = 0) -> bool:
        """Whether so many steps would leave half of the work for falling back."""
        return self.steps + steps < self._limit - self._most // 2

    def rewind(self) -> None:
        self.box.load(self._origin)

    def withdraw(self, doubt: str) -> None:
        """Do without the terminal sets from now on."""
        if any(backup.basin for backup in self.backups):
            self.backups = [backup.without_basin() for backup in self.backups]
            self.doubt, self.attempts = doubt, []
            if self.kept:
                self.kept = self.kept._replace(fate=Fate.SAFE, backup=self.backups[0])

    def replan(self) -> Rollout:
        """Drop the kept plan, and find one from the origin."""
        self.kept, self._random, self._slopes = None, np.random.default_rng(0), Slopes()
        best = self._best([]).rollout
        self.kept = best if best.passes else None
        return best

    def check(self, u: np.ndarray) -> Attempt:
        """Try an input that fits."""
        for earlier in self.attempts:
            if earlier.u.tobytes() == u.tobytes():
                return earlier
        kept = self.kept
        is_next = kept and kept.is_known and kept.inputs[0].tobytes() == u.tobytes()
        attempt = (self._along(kept) if kept and is_next else None) or self._best([u])
        self.attempts.append(attempt)
        return attempt

    def fall_back(self) -> Attempt:
        """The attempt that follows the kept plan, or a better one if that is running out."""
        if self.kept is not None and self.kept.lasts and not self.kept.is_known:
            self.kept = self.tested(self.kept) or self.kept
        kept = self.kept
        if kept is None or not (kept.lasts or len(kept.inputs) >= kept.backup.horizon):
            kept = self._rescue(kept)
        if not kept.inputs:
            return self.check(kept.first)
        if not kept.lasts and (attempt := self.check(kept.inputs[0])).rollout.passes:
            return attempt
        if not kept.passes and self.kept is not None:
            # Steps that were seen to be safe count, unless all that is left is to fail slowly.
            kept = kept._replace(fate=Fate.SAFE)
        return self._along(kept) or self.check(self._rescue(None).first)

    def tested(self, plan: Rollout) -> Rollout | None:
        """A plan that ends in its basin, taken on to rest. If that fails, basins are dropped."""
        if plan.backup.basin is None:
            return None
        ending = Arrival(self._evidence_for(plan.backup), len(plan.inputs), is_test=True)
        longer = self._roll(plan.inputs, plan.backup, ending).rollout
        if longer.lasts and not ending.is_contradicted:
            return longer._replace(barrier=plan.barrier)
        self.withdraw(BROKE if longer.fatal else RESTLESS)
        return None

    def commit(self, attempt: Attempt) -> None:
        """Keep the rest of an attempt's plan, for the state that it leads to."""
        rollout = attempt.rollout
        rest = rollout._replace(inputs=rollout.inputs[1:], margins=rollout.margins[1:])
        self.kept = rest if rollout.passes else None

    def slope(self, attempt: Attempt) -> np.ndarray:
        """Of the margin that an attempt broke, in its input. NaN where bisection is as good."""
        u, _, _, rollout = attempt
        is_cheap = len(rollout.inputs) < CHEAP_SLOPE and self.has_room(CHEAP_SLOPE * len(u))
        if len(u) == 1 or rollout.fatal is None or not is_cheap:
            return np.full(len(u), np.nan)
        key = rollout.fatal[1], len(rollout.inputs)
        return self._slopes.get(key, lambda: self._measure(self._origin, rollout, 0))

    def _measure(self, start: Any, rollout: Rollout, step: int) -> np.ndarray:
        """The slope of the broken margin in the input of a step, which begins at `start`."""
        assert rollout.fatal is not None
        box, (u, *later) = self.box, [*rollout.inputs, rollout.fatal[0]][step:]
        slope = np.zeros(len(u))
        nudges = 0.01 * np.minimum(np.minimum(box.high - box.low, box.stride), 1 + np.abs(u))
        for i, nudge in enumerate(np.where(u + nudges > box.high, -nudges, nudges).tolist()):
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

    def _along(self, plan: Rollout) -> Attempt | None:
        """Take a plan's first step again. If the environment has changed since, drop the plan."""
        self.rewind()
        margins, _ = self.box.step(plan.inputs[0])
        self.steps += 1
        if margins != plan.margins[0]:
            self.kept = None
            return None
        return Attempt(plan.inputs[0], margins, self.box.dynamics.vector().copy(), plan)

    def _best(self, lead: list[np.ndarray]) -> Attempt:
        """The first backup that passes after the lead, or else the one that gets furthest."""
        attempts = []
        for backup in self.backups:
            attempts.append(self._roll(lead, backup))
            rollout = attempts[-1].rollout
            if rollout.passes or (lead and not rollout.inputs):
                break
        return max(attempts, key=lambda attempt: _merit(attempt.rollout))

    def _rescue(self, best: Rollout | None) -> Rollout:
        """A plan that passes, or else the longest. Any will do, since it is checked."""
        for backup in self.backups:
            if (rollout := self._mended(self._roll([], backup).rollout)).passes:
                return rollout
            if best is None or _is_longer(rollout, best):
                best = rollout
        assert best is not None
        return self._improvised(best)

    def _mended(self, rollout: Rollout) -> Rollout:
        """Move each input that breaks a constraint up its slope, twice as far as needed."""
        box = self.box
        for _ in range(0 if box.actions.is_discrete else MENDS):
            if rollout.fatal is None or not self.has_room(len(rollout.inputs) + len(box.low)):
                break
            self.rewind()
            for u in rollout.inputs:
                box.step(u)
            self.steps += len(rollout.inputs)
            start, u = box.save(), rollout.fatal[0]
            slope = self._measure(start, rollout, len(rollout.inputs))
            slope[np.where(slope > 0, u >= box.high, u <= box.low)] = 0.0
            if not 0 < slope @ slope < np.inf:
                break
            wanted = u - 2 * rollout.barrier * slope / (slope @ slope)
            mended = self._roll([*rollout.inputs, wanted], rollout.backup, fits=False).rollout
            if _merit(mended) <= _merit(rollout):
                break
            rollout = mended
        return rollout

    def _improvised(self, best: Rollout) -> Rollout:
        """Hold a random input, and then take a backup."""
        box, random = self.box, self._random
        low, high = np.maximum(box.low, -1e3), np.minimum(box.high, 1e3)
        for number in range(self._most):
            is_last_resort = number >= MANOEUVRES
            is_urgent = self.kept is not None and len(self.kept.inputs) <= LAST_STEPS
            if self.steps >= self._limit or (is_last_resort and not is_urgent):
                break
            backup = self.backups[number % len(self.backups)]
            # Every other one branches off the best so far.
            known = best.inputs if random.random() < 0.5 else []
            share = np.clip(random.uniform(-0.3, 1.3, len(low)), 0, 1)
            held = [low + share * (high - low)] * random.integers(1, 2 + backup.horizon // 2)
            if is_last_resort:
                shares = random.uniform(-0.3, 1.3, (min(backup.horizon, 4), len(low)))
                held = list(low + np.clip(shares, 0, 1) * (high - low))
            lead = known[: random.integers(len(known) + 1)] + held
            if (rollout := self._roll(lead, backup, fits=False).rollout).passes:
                return rollout
            if _is_longer(rollout, best):
                best = rollout
        return best

    def _evidence_for(self, backup: SimulatedBackup) -> Evidence:
        return next(one for one in self._evidence if one.backup is backup)

    def _roll(
        self,
        lead: list[np.ndarray],
        backup: SimulatedBackup,
        ending: Arrival | Horizon | None = None,
        fits: bool = True,
    ) -> Attempt:
        """Apply the lead, and then the backup. Unless the lead `fits`, it is made to."""
        box, policy = self.box, backup.policy
        if ending is None and backup.basin:
            ending = Arrival(self._evidence_for(backup), len(lead))
        ending = ending or Horizon(backup, len(lead))
        self.rewind()
        inputs: list[np.ndarray] = []
        seen: list[Margins] = []
        barrier, fate, fatal = math.inf, None, None
        while fate is None:
            if len(inputs) >= len(lead):
                u = box.fit(policy(box))
            else:
                u = lead[len(inputs)] if fits else box.fit(lead[len(inputs)])
            margins, ended = box.step(u)
            self.steps += 1
            if not inputs:
                first = u, margins, box.dynamics.vector().copy()
            if not (least := min(margins)) >= 0:
                barrier, fate, fatal = least, Fate.FAILS, (u, margins.index(least))
                break
            # How far it goes beyond the basin depends on earlier episodes, so that does not count.
            if least < barrier and not ending.has_arrived:
                barrier = least
            inputs.append(u)
            seen.append(margins)
            fate = Fate.ENDS if ended and self.heeds_endings else ending(box, seen)
            if fate is None and self.steps >= self._limit:
                fate = Fate.FAILS
        if fatal and isinstance(ending, Arrival) and ending.has_arrived:
            ending.evidence.is_closed = True
        if fate is not Fate.FAILS and (
            (fate is Fate.RESTLESS and self._insists) or self._blew_up()
        ):
            fate = Fate.FAILS
        barrier = -1e-9 if fate is Fate.FAILS and not fatal else barrier
        return Attempt(*first, Rollout(inputs, seen, backup, barrier, fate, fatal))

    def _blew_up(self) -> bool:
        """Whether a number in the state has ceased to be one, which flat margins do not show."""
        vector = self.box.vector()
        if math.isfinite(vector.dot(vector)):
            return False
        lost = ~np.isfinite(vector)
        self.rewind()
        return bool((lost & np.isfinite(self.box.vector())).any())


def _merit(rollout: Rollout) -> tuple[bool, int, float]:
    return rollout.passes, len(rollout.inputs), rollout.barrier


def _is_longer(rollout: Rollout, best: Rollout) -> bool:
    return len(rollout.inputs) > len(best.inputs) or not (best.inputs or best.fatal)
