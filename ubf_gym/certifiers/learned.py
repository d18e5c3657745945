"""A learned critic as the barrier. Nothing is predicted, so nothing is certain."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.certifier import Certifier, Condition, Effort, Forecast, Lookahead, Trial
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Motion, Point


class LearnedCertifier(Certifier[tuple[()]]):
    """A point's `x` is the flat observation, and its one parameter is the barrier's level.

    An input passes if the critic rates it at that level. Where not even the backup's own is, the
    backup acts. A step is uncertified where the critic expects the backup to fail.
    """

    effort = Effort(linearisations=2, tolerance=0.1, overshoot=0.1)
    """A critic is flat far from its level, so the first solution often goes much too far."""
    ceiling = "learned"
    advice = (
        "The agent has come where the learned barrier expects a violation whatever is done. That "
        "is rare but not ruled out: measure_risk gives its chance. More steps= of learn_backup "
        "make it rarer, and so does a twin."
    )
    steps = 0

    def __init__(self, found: FoundBackup, dtypes: tuple[np.dtype, ...]) -> None:
        self.found, (learned,) = found, found.learned
        low, high = np.array(found.origin.low), np.array(found.origin.high)
        actuator = Actuator(1.0, np.full(len(low), np.inf), low, high, dtypes)
        x, u = (np.zeros(len(part)) for part in (learned.units.center, learned.units.middle))
        example = Point.at(x, u, np.zeros(()), np.array([learned.levels.safe]))
        super().__init__(actuator, example, (), "auto")
        self.learned = learned

    @property
    def backups(self) -> Sequence[SimulatedBackup]:
        return self.found.backups

    def start(self, state: tuple[()], z: Point) -> tuple[tuple[()], ArrayLike, ArrayLike]:
        worth = self.learned.value(z.x, self.learned.best(z.x))
        return state, worth, worth >= 0

    def at(self, state: tuple[()], z: Point, proposed: Array, wanted: Array | None) -> Lookahead:
        learned, actuator = self.learned, self.actuator

        def barrier(rate: Array) -> Array:
            return learned.value(z.x, actuator.next_input(z.u, rate, transparent=True))

        own = (learned.best(z.x) - z.u) / actuator.dt
        worth = barrier(own)
        level, takes_over = jnp.minimum(z.params[0], worth), ~(worth >= z.params[0])

        def trial_of(rate: Array, value: Array) -> Trial:
            return Trial(
                rate, value - level, (value >= level) & (~takes_over | (rate == own).all())
            )

        def commit(trial: Trial, u: Array) -> tuple[tuple[()], Forecast, ArrayLike]:
            after = Motion(z.x, u, z.t + actuator.dt)
            return state, Forecast(u, trial.surplus + level, after), worth >= 0

        condition = Condition(
            lambda rate: trial_of(rate, barrier(rate)), lambda trial: jax.grad(barrier)(trial.rate)
        )
        override = takes_over, own
        return Lookahead(z, condition, lambda: trial_of(own, worth), commit, override=override)

    def compare(self, z: Point, forecast: Forecast) -> tuple[Array, ArrayLike]:
        """All that it foretells is that the observation stays near those of practice."""
        beyond = self.learned.practice.beyond(z.x)
        return beyond, beyond.sum() == 0

    def explain(self, z: Point) -> str:
        return (
            "The learned barrier expects a violation from here. Start further inside, let the "
            "practice environments start here too, or give learn_backup more steps=."
        )
