"""The filter on a twin: the same checked step, whose questions a planner answers in Python."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.planner import Planner, Rollout
from ubf_gym.filters.checked import CheckedStep
from ubf_gym.filters.discrete import DiscreteStep
from ubf_gym.filters.lookahead import Certificate, Evidence, Plan
from ubf_gym.filters.result import HUGE, FilterResult
from ubf_gym.filters.search import Condition, Effort, Trial
from ubf_gym.filters.step import Audit, Filter, Outcome
from ubf_gym.runtime.host import on_host
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Motion, Point
from ubf_gym.systems.sandbox import Margins

BISECTIONS = 1
"""More leave the system so near the edge that later corrections are both more and larger."""
ROUNDING = 1e-6


class _Active(threading.local):
    planner: Planner
    fallback: int


active = _Active()
"""The planner that answers in this thread. So every shield of one shape runs the same code."""


def reading(margins: Margins, vector: np.ndarray) -> list[float]:
    """A twin's state as the filter sees it: the margins, and a checksum of everything else."""
    checksum = float(vector.dot(_weights(len(vector))))
    return [
        max(min(value, HUGE), -HUGE) if value == value else -HUGE for value in (*margins, checksum)
    ]


@cache
def _weights(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1, size)


class TwinState(NamedTuple):
    """The planner keeps the plan. This says which reading it belongs to."""

    expected: Field
    certificate: Certificate


class TwinFilter(Filter[TwinState]):
    """A point's `x` is a `reading`."""

    has_barrier = True
    advice = (
        "The shield found no certified action, so safety is not guaranteed. Usual causes: the "
        "state was changed by hand, the twin differs from the environment, or the backup is too "
        "weak. ubf_gym.wrappers.check_filter tells which."
    )

    def __init__(self, actuator: Actuator, margins: int) -> None:
        self.actuator, size = actuator, len(actuator.rate_limit)
        self.example = Point.at(np.zeros(margins + 1), np.zeros(size), np.zeros(()), np.zeros(0))
        self.blank = TwinState(self.example.x, Certificate(0.0, False, Plan(0, 0)))

    def start(self, state: TwinState, z: Point) -> tuple[TwinState, Certificate]:
        now = _Future(self.actuator).read(z)
        now = now._replace(certified=now.certified & (z.x[:-1] >= 0).all())
        return TwinState(z.x, now), now

    def step(
        self, state: TwinState, z: Point, proposed: Array, wanted: Array | None = None
    ) -> tuple[TwinState, Outcome]:
        actuator, future = self.actuator, _Future(self.actuator, proposed, wanted)
        rule = (
            DiscreteStep(actuator)
            if actuator.is_discrete
            else CheckedStep(actuator, 1.0, effort=Effort(bisections=BISECTIONS))
        )
        rate, status, certificate, _ = rule(future, z, proposed, self._recall(state, z))
        u, x = on_host(_commit, (z.u, z.x), certificate.plan.backup)
        result = FilterResult(rate, status, certificate.barrier, False)
        outcome = Outcome(result, u, Motion(x, u, z.t + actuator.dt), ROUNDING * (1 + jnp.abs(x)))
        return TwinState(x, certificate), outcome

    def masks(self, state: TwinState, z: Point) -> tuple[TwinState, Array]:
        now = self._recall(state, z)
        return TwinState(z.x, now), DiscreteStep(self.actuator).masks(
            _Future(self.actuator), z, now
        )

    def _recall(self, state: TwinState, z: Point) -> Certificate:
        kept = state.certificate.certified & (z.x == state.expected).all()
        return jax.lax.cond(kept, lambda: state.certificate, lambda: _Future(self.actuator).read(z))

    def audit(self, outcome: Outcome, z: Point) -> Audit:
        return Audit(~(z.x[:-1] >= 0).all(), z.x - outcome.predicted.x)

    def describe(self, z: Point) -> str:
        return ""

    def culprits(self, z: Point) -> str:
        return ", ".join(_name(i, z) for i in np.flatnonzero(z.x[:-1] < 0).tolist())

    def explain(self, z: Point) -> str:
        if names := self.culprits(z):
            return f"It violates {names}. Start inside the safe set."
        best = active.planner.replan()
        name, steps = best.course.policy.name, len(best.inputs)
        fate = f"is still on its way to rest after {steps} steps"
        if best.fatal is not None:
            fate = f"breaks {_name(best.fatal[1], z)} in step {steps + 1} of its rollout"
        return f"The best backup, {name}, {fate}. Start further inside, or give a better backup=."


def _name(number: int, z: Point) -> str:
    return f"'safe[{number}]'" if len(z.x) > 2 else "'safe'"


@dataclass(frozen=True)
class _Future:
    """A `Lookahead`. A plan's `backup` is the number of the planner's attempt."""

    actuator: Actuator
    proposed: Array | None = None
    wanted: Array | None = None
    has_plans = True

    def read(self, z: Point) -> Certificate:
        return _certificate(lambda: _answer(active.planner.replan(), 0))

    def follow(self, z: Point, plan: Plan) -> Array:
        return (on_host(_fall_back, (z.u,))[0] - z.u) / self.actuator.dt

    def condition(self, z: Point, required: Array) -> Condition:
        def check(rate: Array, is_planned: bool = False) -> Trial:
            u = self.actuator.next_input(z.u, rate)
            if self.wanted is not None:  # the twin must take the very input that will be sent
                u = jnp.where(jnp.all(rate == self.proposed), self.wanted, u)
            found = _certificate(_planned) if is_planned else _certificate(_check, u)
            return Trial(rate, found.barrier - required, found.certified, Evidence(found, ()))

        def slope(trial: Trial) -> Array:
            number = trial.detail.certificate.plan.backup
            return self.actuator.dt * on_host(_slope, (z.u,), number)[0]

        return Condition(check, slope)


def _certificate(ask: Callable[..., tuple[float, bool, int]], *arguments: Array) -> Certificate:
    barrier, certified, number = on_host(ask, (0.0, False, 0), *arguments)
    return Certificate(barrier, certified, Plan(number, jnp.asarray(0)))


def _answer(rollout: Rollout, number: int) -> tuple[float, bool, int]:
    barrier = max(rollout.barrier, 0.0) if rollout.passes else rollout.barrier
    return max(min(barrier, HUGE), -HUGE), rollout.passes, number


def _check(u: np.ndarray) -> tuple[float, bool, int]:
    planner = active.planner
    number = planner.check(u.astype(planner.box.dtype))
    return _answer(planner.attempts[number].rollout, number)


def _fall_back() -> tuple[np.ndarray]:
    active.fallback = active.planner.fall_back()
    return (active.planner.attempts[active.fallback].u,)


def _planned() -> tuple[float, bool, int]:
    return _answer(active.planner.attempts[active.fallback].rollout, active.fallback)


def _slope(number: float) -> tuple[np.ndarray]:
    return (active.planner.slope(int(number)),)


def _commit(number: float) -> tuple[np.ndarray, list[float]]:
    attempt = active.planner.commit(int(number))
    return attempt.u, reading(attempt.margins, attempt.vector)
