"""Stability by a guide, which knows the way to the goal and what counts as progress along it.

On the built-in tasks, `stability=True` takes for V the length of the shortest way to the goal. It
runs over twelve waypoints round each obstacle, whose distances Dijkstra's algorithm finds once per
layout. Of the ways in sight, the filter follows the one that the system is heading for. It asks for
margins g ≥ 0 on the velocity that the present input will settle at:

- its part along the way is at least the task's pace, and more if it strays;
- once the goal is in sight, the present acceleration misses it by no more than can still be mended;
- near the goal it slows down, so that the system comes to rest there.

The quadrotor's attitude also stays within an envelope, without which the rate limit could not
follow. The bicycle has margins on its speed and steering instead, and backs up where a turn is
blocked. A step must meet g⁺ ≥ min((1−γ)·g, g + r·dt), with a recovery rate r. The filter takes the
nearest rate that does, or a tracking controller's if it finds none, and makes that safe.

**Guaranteed:** safety is as without stability, and `stability_relaxed` is false exactly when the
applied rate meets that condition on the model. **Not guaranteed:** arrival. Safety can overrule the
condition, the margins jump when the waypoint changes, a gap narrower than about 0.2 m beyond the
filter's margins may count as closed, and the way ignores moving obstacles. `mode="continuous"` and
the CLF-CBF-QP need a differentiable V, so they keep a CLF that knows nothing of obstacles. Where
`ubf-stable` arrives and `clf-cbf` does not, the cause may be the way rather than the barrier.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.certifiers.certifier import Condition, Lookahead, Trial
from ubf_gym.filters import search
from ubf_gym.filters.search import RateBox
from ubf_gym.filters.stable import NearestSafe, Route
from ubf_gym.runtime.sharing import Shared
from ubf_gym.runtime.staging import equal
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import System


class Advice(NamedTuple):
    """What a guide asks of one step."""

    margins: Callable[[Array, Array], Array]
    """Of (x, u). While all are at least 0, the system makes progress."""
    recovery: float
    """By how much each must rise per second while it is far below 0."""
    rate: Array
    """How the guide itself would steer."""


class Guide(Shared, ABC):
    """The way depends on `params`, so it is worked out once for each of their values."""

    chart_size: int

    @abstractmethod
    def chart(self, params: Array) -> Array: ...

    @abstractmethod
    def advise(self, z: Point, chart: Array) -> Advice: ...


@dataclass(frozen=True, eq=False)
class GuidedStep:
    """Take the nearest rate that makes progress, or else the guide's, and then make it safe."""

    system: System
    actuator: Actuator
    guide: Guide
    gamma: float
    params: np.ndarray

    @property
    def blank(self) -> Route:
        return Route(np.zeros(self.guide.chart_size), 0 * self.params, False)

    def routed(self, route: Route, params: Array) -> Route:
        if not self.guide.chart_size:
            return route
        holds = route.is_set & equal(params, jnp.asarray(route.params))
        values = jax.lax.cond(holds, lambda: route.values, lambda: self.guide.chart(params))
        return Route(values, params, True)

    def __call__(
        self, route: Route, ahead: Lookahead, start: Array, box: RateBox, nearest_safe: NearestSafe
    ) -> tuple[Trial, Array, Array]:
        """As `StableStep`."""
        advice = self.guide.advise(ahead.point, jnp.asarray(route.values))
        progress = self._condition(ahead.point, advice)
        found = search.linearise(progress, box, progress.check(start))
        wanted = jnp.where(found.acceptable, found.rate, jnp.clip(advice.rate, box.low, box.high))
        trial, is_backup = nearest_safe(wanted)
        return trial, is_backup, ~progress.check(trial.rate).acceptable

    def _condition(self, z: Point, advice: Advice) -> Condition:
        now = advice.margins(z.x, z.u)
        stride = self.system.dt * advice.recovery
        required = jnp.minimum((1 - self.gamma) * now, now + stride)

        @jax.jit  # traced once, however often it is used
        def surplus(rate: Array) -> Array:
            after = self.system.advance(z, self.actuator.next_input(z.u, rate, transparent=True))
            return ((advice.margins(after.x, after.u) - required) / stride).min()

        return Condition(
            lambda rate: Trial(rate, surplus(rate), jnp.asarray(True)),
            lambda trial: jax.jacfwd(surplus)(trial.rate),
        )
