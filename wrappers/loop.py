"""A wrapper as pure functions on one record: begin an episode, decide a step, and observe it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ubf_gym.certifiers.certifier import Forecast
from ubf_gym.filters.filter import BACKUP, PASSED, UNCERTIFIED, Filter, FilterState, Outcome
from ubf_gym.filters.result import FilterResult, finite
from ubf_gym.runtime.staging import choose, namespace
from ubf_gym.systems.actuator import clip
from ubf_gym.systems.point import Field, Function, Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.info import Report


class Episode(NamedTuple):
    """All that a wrapper holds about one environment. The first three fields are written to it."""

    point: Point
    action: Field
    costly: Field
    """The plant's verdict on the latest step."""
    state: FilterState
    admitted: Field
    proposed: Field
    outcome: Outcome
    error: Field
    masks: Field
    report: Report
    trouble: Field


Judge = Callable[[Point], tuple[Array, Array | bool]]
"""Whether a point violates, and whether it would if its angles were not wrapped."""


class ControlLoop:
    """A filter as an agent meets it.

    Args:
        filter: What stands between the proposed rate and the input.
        takes_input: The action is the wanted input, not its scaled rate.
        nominal: A rate that the action is added to.
        judge: The plant's, where that is compiled into the loop.
    """

    def __init__(
        self,
        filter: Filter,
        takes_input: bool = False,
        nominal: Function | None = None,
        judge: Judge | None = None,
    ) -> None:
        self.filter, self.certifier, self.actuator = filter, filter.certifier, filter.actuator
        self.takes_input, self._nominal, self.judge = takes_input, nominal, judge

    def example(self) -> Episode:
        """In new arrays."""
        z, actuator = Point(*map(np.array, self.certifier.example)), self.actuator
        outcome = Outcome(FilterResult(z.u, 0, 0.0, False), Forecast(z.u, 0.0, z.motion, z.x))
        has_masks = actuator.is_whole.tolist() == [True]
        masks = np.zeros(int(np.ptp([actuator.low, actuator.high])) + 1 if has_masks else 0, bool)
        written = z, z.u.copy(), np.array(False)
        return Episode(*written, self.filter.blank, False, z.u, outcome, z.x, masks, Report(), 0)

    def begin(self, episode: Episode) -> Episode:
        kept, barrier, admitted = self.certifier.start(episode.state.kept, episode.point)
        state, report = episode.state._replace(kept=kept), Report(barrier=finite(barrier))
        return episode._replace(state=state, admitted=admitted, report=report, trouble=0)

    def decide(self, episode: Episode, abstains: Array | None = None) -> Episode:
        """`abstains` is as for `Filter.step`."""
        z, actuator, wanted = episode.point, self.actuator, None
        if self.takes_input:
            inside = actuator.clipped(episode.action)
            proposed, wanted = (inside - z.u) / actuator.dt, actuator.rounded(inside)
        else:
            proposed = clip(episode.action, -1.0, 1.0) * actuator.rate_limit
            if self._nominal is not None:
                proposed = actuator.limit(self._nominal(z) + proposed)
        state, outcome = self.filter.step(episode.state, z, proposed, wanted, abstains)
        return episode._replace(state=state, proposed=proposed, outcome=outcome)

    def observe(self, episode: Episode) -> Episode:
        """Close the step, once `point` is the real one after it."""
        (rate, status, barrier, relaxed), forecast, slack = episode.outcome
        z, old, actuator = episode.point, episode.report, self.actuator
        xp, acting = namespace(z.t), forecast.predicted.u
        error, is_foreseen = self.certifier.compare(z, forecast)
        violated, ambiguous = self.judge(z._replace(u=acting)) if self.judge else (False, False)
        cost = choose(episode.costly | violated, 1.0, 0.0)
        unit = 1 / actuator.dt if self.takes_input else actuator.rate_limit
        change = (rate - episode.proposed) / unit
        correction = xp.sqrt(change @ change)
        report = Report(
            cost=cost,
            correction=correction,
            barrier=finite(barrier),
            filter_status=status,
            stability_relaxed=relaxed,
            residual=-finite(-xp.abs(error).max(initial=0.0)),
            slack=slack,
            episode_cost=old.episode_cost + cost,
            episode_correction=old.episode_correction + correction,
            episode_interventions=old.episode_interventions + (status != PASSED),
            episode_backups=old.episode_backups + (status == BACKUP),
            episode_uncertified=old.episode_uncertified + (status == UNCERTIFIED),
        )
        is_off_clock = abs(z.t - forecast.predicted.t) > alarms.CLOCK_TOLERANCE * actuator.dt
        trouble = (
            choose(status == UNCERTIFIED, alarms.UNCERTIFIED, 0)
            + choose(is_off_clock, alarms.OFF_CLOCK, 0)
            + choose(is_foreseen, 0, alarms.OFF_MODEL)
            + choose(cost > 0, alarms.VIOLATION, 0)
            + choose(ambiguous, alarms.AMBIGUOUS_ANGLE, 0)
            + choose(self.certifier.is_running_out(episode.state.kept), alarms.REFUTED, 0)
        )
        point = z._replace(u=forecast.u)
        return episode._replace(point=point, error=error, report=report, trouble=trouble)

    def mask(self, episode: Episode) -> Episode:
        return episode._replace(masks=self.filter.masks(episode.state, episode.point))
