"""Rollouts on a twin: check an input by finding a plan after it, and keep the plan that passed."""

import math
from collections.abc import Sequence

import numpy as np

from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers import slopes
from ubf_gym.certifiers.plans import Attempt, Rollout
from ubf_gym.certifiers.terminal import (
    Arrival,
    Confidence,
    Fate,
    Horizon,
    TrustedRegion,
    clearances,
    open_ended,
)
from ubf_gym.systems.simulator import Margins, Simulator, Snapshot

RANDOM_PLANS = 200
"""How many random plans are tried when no backup passes and the kept plan is running out."""
SHOVE = 12
"""Their input is held for up to so many steps before a learned backup, which would undo a few."""
LAST_STEPS = 2
"""With no more safe steps left than that, it goes on for as long as its work may, with a new random
input in each step."""
MENDS = 12
"""How often a plan's failing step is moved along its slope, before random plans are tried."""
MOST_STEPS = 5000
"""The twin's steps in one decision, by default."""
RESERVE = 50
"""Those of them that are kept for first steps, each of which follows a plan or stands for one."""
BROKE = "a backup broke the constraint from inside its sampled terminal set"
RESTLESS = "the agent has come where a backup does not come to rest as it did in the search"


class Planner:
    """Answers for one state at a time, the `origin`. `kept` is the plan from there.

    Args:
        simulator: The twin.
        backups: The backups.
        most: The twin's steps in one decision.
        insists: Refuse an input after which no backup comes to rest, and keep the terminal sets.

    Attributes:
        doubt: Why the terminal sets are no longer trusted, once they are not.
        heeds_endings: Whether a plan may stop where the episode ends.
    """

    def __init__(
        self,
        simulator: Simulator,
        backups: Sequence[SimulatedBackup],
        most: int = MOST_STEPS,
        insists: bool = False,
    ) -> None:
        self.simulator, self.backups = simulator, list(backups)
        self._most, self._insists = most, insists
        self.kept: Rollout | None = None
        self.attempts: list[Attempt] = []
        self.doubt, self.heeds_endings = "", True
        self._regions = [TrustedRegion(backup) for backup in backups]
        self.origin: Snapshot = None, simulator.u
        self._limit = simulator.steps + most - RESERVE
        self._random = np.random.default_rng(0)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"origin": (None, self.origin[1])}

    def move_to(self, origin: Snapshot, anew: bool = True) -> None:
        """Unless `anew`, the decision is the same one still, and so is the bound on its work."""
        self.origin, self.attempts = origin, []
        if anew:
            self._limit = self.simulator.steps + self._most - RESERVE

    def has_room(self, steps: int = 0) -> bool:
        """Whether so many steps would leave half of the work for falling back."""
        return self.simulator.steps + steps < self._limit - self._most // 2

    def rewind(self) -> None:
        self.simulator.load(self.origin)

    def withdraw(self, doubt: str) -> None:
        """Do without the terminal sets from now on."""
        if any(backup.basin for backup in self.backups):
            self.backups = [backup.without_basin() for backup in self.backups]
            self.doubt, self.attempts = doubt, []
            self.keep(self.kept)

    def replan(self, earlier: Rollout | None = None) -> Rollout:
        """Find a plan from the origin: a backup's, or else an earlier one that passes from here."""
        self.kept, self._random = None, np.random.default_rng(0)
        best = self._best([]).rollout
        if not best.passes and earlier and earlier.inputs and earlier.backup in self.backups:
            again = self._roll(earlier.inputs, earlier.backup, fits=False).rollout
            best = again if again.passes else best
        self.kept = best if best.passes else None
        return best

    def keep(self, plan: Rollout | None) -> None:
        """One whose backup has since lost its terminal set is safe only as far as it goes."""
        if plan is not None and plan.backup not in self.backups:
            plan = plan._replace(fate=Fate.SAFE, backup=self.backups[0])
        self.kept = plan

    def fit(self, wanted: np.ndarray) -> np.ndarray:
        """The nearest input that can be applied at the origin."""
        if self.simulator.actions.is_continuous:
            self.simulator.u = self.origin[1]
        else:
            self.rewind()
        return self.simulator.fit(wanted)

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
        if kept is None or kept.is_running_out:
            kept = self._rescue(kept)
        if not kept.inputs:
            return self.check(kept.tried[0])
        is_open = not kept.lasts and kept.fate is not Fate.CONFIDENT
        if is_open and (attempt := self.check(kept.inputs[0])).rollout.passes:
            return attempt
        if not kept.passes and self.kept is not None:
            # Steps that were seen to be safe count, unless all that is left is to fail slowly.
            kept = kept._replace(fate=Fate.SAFE)
        return self._along(kept) or self.check(self._rescue(None).tried[0])

    def tested(self, plan: Rollout) -> Rollout | None:
        """A plan that ends in its basin, taken on to rest. If that fails, basins are dropped."""
        if plan.backup.basin is None:
            return None
        ending = Arrival(self._region_of(plan.backup), len(plan.inputs), is_test=True)
        longer = self._roll(plan.inputs, plan.backup, ending).rollout
        if longer.lasts and not ending.is_contradicted:
            return longer._replace(barrier=plan.barrier)
        self.withdraw(RESTLESS if longer.fatal is None else BROKE)
        return None

    def commit(self, attempt: Attempt) -> None:
        """Keep the rest of an attempt's plan, for the state that it leads to."""
        rollout = attempt.rollout
        rest = rollout._replace(inputs=rollout.inputs[1:], margins=rollout.margins[1:])
        self.kept = rest if rollout.passes else None

    def _along(self, plan: Rollout) -> Attempt | None:
        """Take a plan's first step again. If the environment has changed since, drop the plan."""
        self.rewind()
        margins, _ = self.simulator.step(plan.inputs[0])
        if margins != plan.margins[0]:
            self.kept = None
            return None
        return Attempt(plan.inputs[0], margins, self.simulator.dynamics.vector().copy(), plan)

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
        simulator = self.simulator
        for _ in range(MENDS if simulator.actions.is_continuous else 0):
            if (u := rollout.fatal) is None or not self.has_room(len(rollout.inputs) + len(u)):
                break
            slope = slopes.measured(simulator, self.origin, rollout, len(rollout.inputs))
            slope[np.where(slope > 0, u >= simulator.high, u <= simulator.low)] = 0.0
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
        simulator, random = self.simulator, self._random
        low, high = np.maximum(simulator.low, -1e3), np.minimum(simulator.high, 1e3)
        for number in range(self._most):
            is_last_resort = number >= RANDOM_PLANS
            is_urgent = self.kept is not None and len(self.kept.inputs) <= LAST_STEPS
            if self.simulator.steps >= self._limit or (is_last_resort and not is_urgent):
                break
            backup = self.backups[number % len(self.backups)]
            # Every other one branches off the best so far.
            known = best.inputs if random.random() < 0.5 else []
            share = np.clip(random.uniform(-0.3, 1.3, len(low)), 0, 1)
            longest = max(1 + backup.horizon // 2, SHOVE if backup.learned else 0)
            held = [low + share * (high - low)] * random.integers(1, longest + 1)
            if is_last_resort:
                shares = random.uniform(-0.3, 1.3, (min(backup.horizon, 4), len(low)))
                held = list(low + np.clip(shares, 0, 1) * (high - low))
            lead = known[: random.integers(len(known) + 1)] + held
            if (rollout := self._roll(lead, backup, fits=False).rollout).passes:
                return rollout
            if _is_longer(rollout, best):
                best = rollout
        return best

    def _region_of(self, backup: SimulatedBackup) -> TrustedRegion:
        return next(one for one in self._regions if one.backup is backup)

    def _roll(
        self,
        lead: list[np.ndarray],
        backup: SimulatedBackup,
        ending: Arrival | Horizon | Confidence | None = None,
        fits: bool = True,
    ) -> Attempt:
        """Apply the lead, and then the backup. Unless the lead `fits`, it is made to."""
        simulator, policy = self.simulator, backup.policy
        if ending is None and backup.basin:
            ending = Arrival(self._region_of(backup), len(lead))
        ending = ending or open_ended(backup, len(lead))
        self.rewind()
        inputs: list[np.ndarray] = []
        seen: list[Margins] = []
        barrier, fate, fatal, lack = math.inf, None, None, []
        while fate is None:
            if len(inputs) >= len(lead):
                u = simulator.fit(policy(simulator))
            else:
                u = lead[len(inputs)] if fits else simulator.fit(lead[len(inputs)])
            margins, ended = simulator.step(u)
            if not inputs:
                first = u, margins, simulator.dynamics.vector().copy()
            if not (least := min(margins)) >= 0:
                barrier, fate, fatal, lack = least, Fate.FAILS, u, margins
                break
            # How far it goes beyond the basin depends on earlier episodes, so that does not count.
            if least < barrier and not ending.has_arrived:
                barrier = least
            inputs.append(u)
            seen.append(margins)
            fate = Fate.ENDS if ended and self.heeds_endings else ending(simulator, seen)
            if fate is None and self.simulator.steps >= self._limit:
                fate = Fate.FAILS
        if lack and isinstance(ending, Arrival) and ending.has_arrived:
            ending.trusted.is_closed = True
        if fate is Fate.FAILS and not lack and backup.basin and not ending.has_arrived:
            lack = clearances(backup, simulator, margins)
        if fate is not Fate.FAILS and (
            (fate is Fate.RESTLESS and self._insists) or self._blew_up()
        ):
            fate = Fate.FAILS
        barrier = -1e-9 if fate is Fate.FAILS and fatal is None else barrier
        return Attempt(*first, Rollout(inputs, seen, backup, barrier, fate, fatal, lack))

    def _blew_up(self) -> bool:
        """Whether a number in the state has ceased to be one, which flat margins do not show."""
        vector = self.simulator.vector()
        if math.isfinite(vector.dot(vector)):
            return False
        lost = ~np.isfinite(vector)
        self.rewind()
        return bool((lost & np.isfinite(self.simulator.vector())).any())


def _merit(rollout: Rollout) -> tuple[bool, int, float]:
    return rollout.passes, len(rollout.inputs), rollout.barrier


def _is_longer(rollout: Rollout, best: Rollout) -> bool:
    return len(rollout.inputs) > len(best.inputs) or not best.tried
