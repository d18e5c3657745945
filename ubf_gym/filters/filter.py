"""The checked step: pass a rate, correct it through the UBF-QP, or follow the plan."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.certifiers.certifier import Certifier, Forecast, Lookahead, Trial
from ubf_gym.filters import discrete, search
from ubf_gym.filters.guided import GuidedStep
from ubf_gym.filters.result import FilterResult, Status
from ubf_gym.filters.search import RateBox
from ubf_gym.filters.stable import Route, StableStep
from ubf_gym.runtime.staging import choose, cond, namespace
from ubf_gym.systems.actuator import clip
from ubf_gym.systems.point import Motion, Point

PASSED, CORRECTED, BACKUP, UNCERTIFIED = (status.code for status in Status)


class FilterState(NamedTuple):
    """What one step leaves for the next."""

    kept: Any
    """The certifier's, with its plan."""
    route: Route


class Choice(NamedTuple):
    trial: Trial
    status: ArrayLike
    stability_relaxed: ArrayLike = False


class Outcome(NamedTuple):
    result: FilterResult
    forecast: Forecast
    slack: ArrayLike = 0.0


class Filter:
    """A pure step on any certifier. Nothing here depends on how the future is predicted."""

    def __init__(
        self, certifier: Certifier, stability: StableStep | GuidedStep | None = None
    ) -> None:
        self.certifier, self.actuator, self._stability = certifier, certifier.actuator, stability
        self.blank = FilterState(certifier.blank, stability.blank if stability else Route())
        is_limited = stability is not None or np.isfinite(self.actuator.rate_limit).any()
        self._takes_any_input = certifier.backend == "python" and not is_limited

    def step(
        self,
        state: FilterState,
        z: Point,
        proposed: Array,
        wanted: Array | None = None,
        abstains: Array | None = None,
    ) -> tuple[FilterState, Outcome]:
        """Filter a rate. `wanted` is the input that it stands for, to be passed bit for bit.

        Where the agent `abstains` the plan is followed, if there is one.
        """
        ahead = self.certifier.at(state.kept, z, proposed, wanted)
        if abstains is not None and ahead.fall_back:
            ahead = ahead._replace(condition=ahead.condition.unless(abstains))
        route = self._stability.routed(state.route, z.params) if self._stability else state.route
        # In NumPy, even finding that nothing limits a wanted input takes as long as its check.
        is_plain = self._takes_any_input and not (wanted is None or ahead.bounds or ahead.override)
        if is_plain and (first := ahead.condition.check(proposed)).acceptable:
            trial, status, relaxed = Choice(first, PASSED)
        else:
            trial, status, relaxed = self.choose(ahead, proposed, route)

        applied = partial(self.actuator.next_input, z.u, trial.rate)
        # u + dt·(wanted − u)/dt can differ from the wanted input in the last bit.
        u = applied() if wanted is None else cond(status == PASSED, lambda: wanted, applied)
        if ahead.commit:
            kept, forecast, is_sure = ahead.commit(trial, u)
            status = choose(is_sure, status, UNCERTIFIED)
        else:
            kept, after = state.kept, Motion(z.x, u, z.t + self.actuator.dt)
            forecast = Forecast(u, trial.surplus, after)
        result = FilterResult(trial.rate, status, forecast.barrier, relaxed)
        return FilterState(kept, route), Outcome(result, forecast)

    def choose(self, ahead: Lookahead, proposed: Array, route: Route) -> Choice:
        """The acceptable trial that is nearest to the proposed rate, or else the best there is."""
        actuator, xp = self.actuator, namespace(proposed)
        must_wait, waiting = ahead.override or (False, proposed)
        proposed = choose(must_wait, waiting, proposed)
        reach = actuator.rate_box(ahead.point.u)
        box = RateBox(*(ahead.bounds or reach), actuator.scale)
        start = clip(proposed, box.low, box.high)

        nearest = partial(self._nearest, ahead, box)
        if self._stability is None:
            (trial, is_backup), relaxed = nearest(start), xp.asarray(False)
        else:
            trial, is_backup, relaxed = self._stability(route, ahead, start, box, nearest)

        has_same_effect = trial.rate == (clip(proposed, *reach) if ahead.bounds else start)
        untouched = (has_same_effect & (abs(proposed) <= actuator.rate_limit)).all()
        status = choose(untouched, choose(must_wait, BACKUP, PASSED), CORRECTED)
        status = choose(trial.certified, choose(is_backup, BACKUP, status), UNCERTIFIED)
        rate = choose(untouched & trial.certified & ~is_backup, proposed, trial.rate)
        # With nothing to go by, hold the input rather than follow the agent.
        lost = ~xp.isfinite(rate.sum())
        if ahead.fall_back is None:
            lost |= xp.isnan(trial.surplus)
        return Choice(trial._replace(rate=choose(lost, 0 * actuator.scale, rate)), status, relaxed)

    def _nearest(self, ahead: Lookahead, box: RateBox, start: Array) -> tuple[Trial, Array]:
        """The trial to apply in place of a rate, and whether it is the plan's."""
        correct = search.correct
        if self.actuator.is_whole.any():
            ahead, correct = discrete.lenient(ahead), discrete.correct
        first = ahead.condition.check(start)
        return cond(
            first.acceptable,
            lambda: (first, ~first.acceptable),
            lambda: correct(self.certifier, ahead, box, first),
        )

    def masks(self, state: FilterState, z: Point) -> Array:
        """For each action of a Discrete space, whether it would pass."""
        return discrete.masks(self.actuator, self.certifier.at(state.kept, z, 0 * z.u, None))
