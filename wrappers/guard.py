"""A wrapper as pure functions on one record: begin an episode, decide a step, and audit it."""

from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ubf_gym.filters.result import HUGE, FilterResult, Status, finite
from ubf_gym.filters.step import Filter, Outcome
from ubf_gym.runtime.program import Program
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Field, Function, Point
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.info import Report


class Episode(NamedTuple):
    """All that a wrapper holds about one environment. The shell writes the first three fields."""

    point: Point
    action: Field
    costly: Field
    """The environment's own verdict on the latest step."""
    state: Any
    """The filter's."""
    admitted: Field
    proposed: Field
    outcome: Outcome
    error: Field
    masks: Field
    report: Report
    trouble: Field


class Guard(Shared):
    """A filter as an agent meets it. It holds the compiled code, and environments share it.

    Args:
        filter: What stands between the proposed rate and the input.
        takes_input: The action is the wanted input, not its scaled rate.
        nominal: A rate that the action is added to.
        judges: The filter's specification decides `cost`, beside the environment itself.
    """

    def __init__(
        self,
        filter: Filter[Any],
        takes_input: bool = False,
        nominal: Function | None = None,
        judges: bool = False,
    ) -> None:
        self.filter, self.takes_input, self._nominal, self.judges = (
            filter,
            takes_input,
            nominal,
            judges,
        )
        z, actuator = filter.example, filter.actuator
        outcome = Outcome(FilterResult(z.u, 0, 0.0, False), z.u, z.motion, z.x)
        choices = np.ptp([actuator.low, actuator.high]) + 1 if actuator.is_whole.any() else 0
        masks = np.zeros(int(choices), bool)
        self.example = Episode(
            z, z.u, False, filter.blank, False, z.u, outcome, z.x, masks, Report(), 0
        )

    def begin(self, episode: Episode) -> Episode:
        state, certificate = self.filter.start(episode.state, episode.point)
        report = Report(barrier=finite(certificate.barrier))
        return episode._replace(
            state=state, admitted=certificate.certified, report=report, trouble=0
        )

    def decide(self, episode: Episode) -> Episode:
        z, actuator, wanted = episode.point, self.filter.actuator, None
        if self.takes_input:
            wanted = jnp.clip(episode.action, actuator.low, actuator.high)
            proposed = (wanted - z.u) / actuator.dt
            wanted = actuator.rounded(wanted)
        else:
            proposed = jnp.clip(episode.action, -1.0, 1.0) * actuator.rate_limit
            if self._nominal is not None:
                proposed = actuator.limit(self._nominal(z) + proposed)
        state, outcome = self.filter.step(episode.state, z, proposed, wanted)
        return episode._replace(state=state, proposed=proposed, outcome=outcome)

    def audit(self, episode: Episode) -> Episode:
        """Close the step, once `point` is the real one after it."""
        z, outcome, old = episode.point, episode.outcome, episode.report
        (rate, status, barrier, relaxed), actuator = outcome.result, self.filter.actuator
        audit = self.filter.audit(outcome, z._replace(u=outcome.predicted.u))
        cost = (episode.costly | (self.judges and audit.violated)).astype(float)
        unit = 1 / actuator.dt if self.takes_input else actuator.rate_limit
        correction = jnp.linalg.norm((rate - episode.proposed) / unit)
        error = jnp.nan_to_num(jnp.abs(audit.error), nan=HUGE, posinf=HUGE)
        report = Report(
            cost=cost,
            correction=correction,
            barrier=finite(barrier),
            filter_status=status,
            stability_relaxed=relaxed,
            residual=error.max(initial=0.0),
            slack=outcome.slack,
            episode_cost=old.episode_cost + cost,
            episode_correction=old.episode_correction + correction,
            episode_interventions=old.episode_interventions + (status != Status.PASSED.code),
            episode_backups=old.episode_backups + (status == Status.BACKUP.code),
            episode_uncertified=old.episode_uncertified + (status == Status.UNCERTIFIED.code),
        )
        late = jnp.abs(z.t - outcome.predicted.t) > alarms.CLOCK_TOLERANCE * actuator.dt
        trouble = alarms.trouble(
            {
                alarms.UNCERTIFIED: status == Status.UNCERTIFIED.code,
                alarms.OFF_MODEL: ~(error <= outcome.allowance).all(),
                alarms.OFF_CLOCK: late,
                alarms.VIOLATION: cost > 0,
                alarms.AMBIGUOUS_ANGLE: audit.ambiguous,
                alarms.REFUTED: self.filter.is_running_out(episode.state),
            }
        )
        point = z._replace(u=outcome.u)
        return episode._replace(point=point, error=audit.error, report=report, trouble=trouble)

    def mask(self, episode: Episode) -> Episode:
        state, masks = self.filter.masks(episode.state, episode.point)
        return episode._replace(state=state, masks=masks)

    @cached_property
    def beginning(self) -> Program[Episode]:
        return Program(self.begin, self.example, self.filter.backend)

    @cached_property
    def deciding(self) -> Program[Episode]:
        return Program(self.decide, self.example, self.filter.backend)

    @cached_property
    def auditing(self) -> Program[Episode]:
        return Program(self.audit, self.example, self.filter.backend)

    @cached_property
    def masking(self) -> Program[Episode]:
        return Program(self.mask, self.example, self.filter.backend)
