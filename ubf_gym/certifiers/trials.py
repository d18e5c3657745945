"""A twin's answers within one step: check a rate, give its slope, and fall back on the plan."""

import numpy as np
from jax import Array

from ubf_gym.backups.learned import Learned
from ubf_gym.certifiers import slopes
from ubf_gym.certifiers.certifier import Trial
from ubf_gym.certifiers.planner import Planner
from ubf_gym.certifiers.plans import Attempt

NEAR = 0.2
"""The plan's input costs no rollout. It stands in for one that it is within this share of, in the
correction of every input."""

IDLE = 0.02
"""An input has nothing to do with a danger if its slope is below this share of the steepest."""

SCREEN = 0.85
"""An input gets no rollout if a learned critic rates it below this share of its safe level."""


class Trials:
    """At the planner's origin, whose latest input is `u`. A trial's `detail` is its `Attempt`.

    `wanted` is the input that the `proposed` rate stands for, if the agent gave it as one.
    """

    def __init__(
        self,
        planner: Planner,
        known: slopes.Slopes,
        u: np.ndarray,
        proposed: Array,
        wanted: Array | None,
    ) -> None:
        self._planner, self._known, self._actuator = planner, known, planner.simulator.actuator
        self._u, self._proposed, self._wanted = u, proposed, wanted
        self._first: Attempt | None = None
        self._effect = np.zeros(len(u))
        known.begin_decision()

    def check(self, rate: Array) -> Trial:
        planner, actions, first = self._planner, self._planner.simulator.actions, self._first
        if is_wanted := self._wanted is not None and rate.tobytes() == self._proposed.tobytes():
            u = actions.rounded(np.asarray(self._wanted))
        else:
            u = planner.fit(self._u + self._actuator.dt * np.asarray(rate))
        if first is None or (is_wanted and first.u.tobytes() == u.tobytes()):
            self._first = planner.check(u)
            # The environment's own mask may have put another choice in its place.
            return self._trial(self._first, rate if is_wanted or actions.is_continuous else None)
        if not planner.has_room():
            return Trial(rate, np.float64(np.nan), np.False_, first)
        if planner.kept and planner.kept.is_known and actions.is_continuous:
            own, change = planner.kept.inputs[0], u - first.u
            is_beyond = len(u) == 1 and (own - u) * change < 0
            u = own if (is_beyond | (abs(own - u) <= NEAR * abs(change))).all() else u
        return self._trial(planner.check(u))

    def slope(self, trial: Trial) -> np.ndarray:
        """NaN where bisection is the better way."""
        planner, rollout = self._planner, trial.detail.rollout
        inputs, steps = len(self._u), len(rollout.tried)
        slope = np.full(inputs, np.nan)
        if inputs == 1 and rollout.fatal is not None and planner.kept and planner.kept.inputs:
            slope = slopes.secant(rollout, planner.kept)
        elif inputs > 1 and rollout.lack and planner.has_room(inputs * steps):
            key = int(np.argmin(rollout.lack)), steps, rollout.fatal is None
            slope = self._known.get(
                key, lambda: slopes.measured(planner.simulator, planner.origin, rollout)
            )
            effect = np.abs(slope) * self._actuator.scale
            self._effect = np.fmax(self._effect, effect / max(effect.max(), 1e-300))
        return self._actuator.dt * slope

    def fall_back(self) -> Trial:
        """The plan's input, but the agent's where that has nothing to do with the danger."""
        planner, is_idle = self._planner, self._effect < IDLE
        plan = planner.fall_back()
        if (
            self._first
            and plan.rollout.passes
            and 0 < is_idle.sum() < len(is_idle)
            and planner.has_room()
        ):
            blend = planner.check(np.where(is_idle, self._first.u, plan.u))
            plan = blend if blend.rollout.passes else plan
        return self._trial(plan)

    def _trial(self, attempt: Attempt, rate: Array | None = None) -> Trial:
        rollout = attempt.rollout
        rate = (attempt.u - self._u) / self._actuator.dt if rate is None else rate
        surplus = rollout.barrier if rollout.passes else slopes.depth(rollout)[0]
        return Trial(rate, np.float64(surplus), np.bool_(rollout.passes), attempt)


class Screen:
    """Trials behind a learned critic, which spares bad inputs their rollouts and gives a slope."""

    def __init__(self, trials: Trials, learned: Learned, planner: Planner, u: np.ndarray) -> None:
        planner.rewind()
        self._trials, self._learned, self._x = trials, learned, learned.seen(planner.simulator)
        self._actuator, self._u = planner.simulator.actuator, u

    def check(self, rate: Array) -> Trial:
        value = self._learned.rate(self._x, self._input(rate))
        if not (surplus := np.float64(value - SCREEN * self._learned.levels.safe)) >= 0:
            return Trial(rate, surplus, np.False_)
        trial = self._trials.check(rate)
        # If the rollout contradicts the critic, that one's slope is no guide either.
        return trial._replace(surplus=surplus if trial.certified else np.float64(np.nan))

    def slope(self, trial: Trial) -> np.ndarray:
        return self._actuator.dt * self._learned.slope(self._x, self._input(trial.rate))

    def _input(self, rate: Array) -> np.ndarray:
        return np.asarray(self._actuator.next_input(self._u, rate))  # type: ignore[arg-type]
