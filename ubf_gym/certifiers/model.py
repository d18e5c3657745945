"""Certify by rolling a model forward, in pure functions that keep their plan."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.backup import Backup, guarantee_of
from ubf_gym.backups.sizing import Sizing
from ubf_gym.barriers import tree
from ubf_gym.barriers.blame import violated
from ubf_gym.certifiers import diagnosis
from ubf_gym.certifiers.certifier import Certifier, Condition, Effort, Forecast, Lookahead, Trial
from ubf_gym.certifiers.design import Design
from ubf_gym.certifiers.prediction import Prediction
from ubf_gym.certifiers.rollout import Certificate, Push, Witness
from ubf_gym.certifiers.terminal import FORESEEN
from ubf_gym.runtime.sharing import Shared
from ubf_gym.runtime.staging import choose, equal
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Field, Motion, Point

ROUNDING = 1e-4
"""The model error that goes unremarked, relative to 1 + |x|: float32 states, other integrators."""

QUICK = Effort(4, 4, 0.1, 0.05)
"""With many inputs a correction meets many constraints, and each costs a rollout to find."""


class Kept(NamedTuple):
    """What one step leaves for the next. Only `pending` is needed: the rest is found again."""

    expected: Motion
    certificate: Certificate
    """That of the expected point, with the plan that is kept."""
    params: Field
    """Those for which the certificate and the extents hold, if `is_set`."""
    extents: tuple[Array | np.ndarray, ...]
    is_set: Array | bool
    pending: Field
    """The inputs that were sent and do not act yet, oldest first."""
    predicted: Motion
    """In a tube, where `expected` is the planned point, this is the one that should be measured."""


class ModelCertifier(Shared, Certifier[Kept]):
    """A design, driven through one actuator.

    `planned` is the design that rollouts follow, with its actuator, if those are not the same.
    """

    advice = (
        "The safety filter found no certified action, so safety is not guaranteed. Usual causes: "
        "the state was unsafe or too fast already, the model is wrong or returned NaN, the "
        "terminal set is not invariant, or there is no backup. ubf_gym.wrappers.check_filter finds "
        "most of them."
    )

    def __init__(
        self, design: Design, actuator: Actuator, planned: tuple[Design, Actuator] | None = None
    ) -> None:
        self.design, (self.planned, self._steered) = design, planned or (design, actuator)
        if self.sizings and all(sizing.is_empty for sizing in self.sizings):
            raise ValueError(
                "The backup's terminal set does not hold here, however small it is made. Its "
                "equilibrium must be one of this model, inside this specification by more than "
                "the margin, with an input inside the action space. Derive the backup for those."
            )
        _ = self.planned.pushes  # too many of them are a fault of the constructor
        z, nothing = design.problem.example, Certificate(0.0, False)  # type: ignore[arg-type]
        extents = tuple(np.zeros_like(sizing.initial) for sizing in self.sizings)
        pending = np.zeros((design.problem.system.delay, len(z.u)))
        blank = Kept(z.motion, nothing, 0 * z.params, extents, False, pending, z.motion)
        super().__init__(actuator, z, blank, design.options.backend)
        self.is_uncertain, self.reads_time = self.planned.options.uncertain, design.reads_time
        self._has_manoeuvres = design.manoeuvres is not None and not self.is_uncertain
        if self._has_manoeuvres and len(z.u) > 2:
            self.effort = QUICK

    @cached_property
    def sizings(self) -> list[Sizing]:
        design, options = self.planned, self.planned.options
        return [
            Sizing(design.problem, backup, self._steered, options.margin, options.backend)
            for backup in design.backups
        ]

    @cached_property
    def backups(self) -> list[Backup]:
        doubt = {} if self.covers_the_error() else {"evidence": "none"}
        return [sizing.backup.but(**doubt) for sizing in self.sizings]

    def covers_the_error(self) -> bool:
        """Whether the terminal sets still hold under the declared model error."""
        return not self.is_uncertain

    def is_running_out(self, state: Kept) -> ArrayLike:
        """Only a rollout that goes the whole horizon leaves a plan that is long as a rule."""
        is_whole = np.array([x.is_sampled and not x.backup.invariant for x in self.sizings])
        if guarantee_of(self.backups) != "forever" or not is_whole.any():
            return False
        plan = state.certificate
        return plan.certified & (plan.steps < FORESEEN) & jnp.asarray(is_whole)[plan.backup]

    # The step

    def start(self, state: Kept, z: Point) -> tuple[Kept, ArrayLike, ArrayLike]:
        state = state._replace(pending=jnp.broadcast_to(z.u, state.pending.shape))
        state, _, now = self.recall(state, self.as_seen(z), anew=True)
        if self.sizings:
            return state, now.barrier, now.certified
        # Without a backup no start is safe for ever; a safe one is all that can be asked for.
        margin = tree.exact(self.design.problem.spec, self.as_seen(z))
        return state, margin, margin >= 0

    def at(self, state: Kept, z: Point, proposed: Array, wanted: Array | None) -> Lookahead:
        system, z = self.design.problem.system, self.as_seen(z)
        state, future, now = self.recall(state, z)
        ahead, on_the_way = self.ahead(state.pending, z)

        def commit(trial: Trial, u: Array) -> tuple[Kept, Forecast, ArrayLike]:
            expected, queue = system.advance(ahead, u), jnp.vstack([state.pending, u])
            predicted = system.advance(z, queue[0]) if system.delay else expected
            allowance = self._allowance(z._replace(u=predicted.u), predicted.x)
            found = trial.detail._replace(witness=Witness())
            kept = state._replace(certificate=found, pending=queue[1:])
            kept, is_sure = self.moved_on(kept, ahead, trial.rate, expected.motion)
            forecast = Forecast(u, found.barrier, predicted.motion, allowance)
            return kept, forecast, on_the_way & is_sure

        return self.lookahead(state, future, ahead, now)._replace(commit=commit)

    def lookahead(self, state: Kept, future: Prediction, z: Point, now: Certificate) -> Lookahead:
        """At `z`, whose certificate is `now`."""
        condition, follow = future.condition(z, self.required(now)), partial(future.follow, z)
        fall_back = partial(self.fall_back, condition, follow, now, self.actuator.rate_box(z.u))
        return Lookahead(z, condition, fall_back if self.sizings else None)

    def required(self, now: Certificate) -> Array:
        """h(z⁺) ≥ (1−γ)·h(z). A discrete choice only has to be certified."""
        if self.actuator.is_whole.any():
            return jnp.zeros(())
        required = (1 - self.design.options.gamma) * now.barrier
        if self.is_uncertain:
            return required
        # A certified point can have a smooth value just below 0, which then only must not fall.
        return jnp.where(now.certified, jnp.minimum(now.barrier, required), 0.0)

    def fall_back(
        self,
        condition: Condition,
        follow: Callable[[Certificate], Array],
        now: Certificate,
        bounds: tuple[Array, Array],
    ) -> Trial:
        """The trial of a plan's own rate. If no new plan passes after it, the rest of this does."""

        def planned() -> Trial:
            trial = condition.check(jnp.clip(follow(now), *bounds), True)
            if self.is_uncertain:
                return trial
            rest = now._replace(steps=now.steps - 1, witness=trial.detail.witness)
            surplus = jnp.zeros_like(trial.surplus)
            kept = trial._replace(surplus=surplus, certified=now.certified, detail=rest)
            return choose(~trial.certified & now.certified & (now.steps > 0), kept, trial)

        if not self._has_manoeuvres:
            return planned()
        # The plan may be a harsh one, so the backup itself is tried before it.
        gentle = condition.check(jnp.clip(follow(now._replace(manoeuvre=0)), *bounds), False)
        return jax.lax.cond(gentle.acceptable, lambda: gentle, planned)

    def moved_on(
        self, state: Kept, z: Point, rate: Array, after: Motion
    ) -> tuple[Kept, Array | bool]:
        """The state for the next step, and whether nothing speaks against this one."""
        return state._replace(expected=after), True

    def compare(self, z: Point, forecast: Forecast) -> tuple[Array, ArrayLike]:
        error = self.design.problem.system.wrap(z.x - forecast.predicted.x)
        return error, (jnp.abs(error) <= forecast.allowance).all()

    # The kept plan

    def afresh(self, z: Point) -> tuple[Kept, Prediction, Certificate]:
        """`recall` with nothing remembered, and every pending input the same as the latest."""
        blank = jax.tree.map(jnp.asarray, self.blank)
        return self.recall(blank._replace(pending=blank.pending + z.u), self.as_seen(z), anew=True)

    def recall(
        self, state: Kept, z: Point, *, anew: bool = False
    ) -> tuple[Kept, Prediction, Certificate]:
        """The barrier, and the certificate of the point where a new input will begin to act."""
        ahead, on_the_way = self.ahead(state.pending, z)
        delayed = self.design.problem.system.delay > 0
        pushed = (lambda _, push: self.ahead(state.pending, z, push)[0]) if delayed else None
        state, future = self.planned_from(state, ahead, anew, pushed)
        now = state.certificate
        return state, future, now._replace(certified=now.certified & on_the_way)

    def planned_from(
        self,
        state: Kept,
        z: Point,
        anew: bool,
        pushed: Callable[[Point, Push], Point] | None = None,
    ) -> tuple[Kept, Prediction]:
        """With the kept certificate if the system went just where predicted, and else a new one."""
        design = self.planned
        same_params = state.is_set & equal(z.params, state.params)
        extents = tuple(
            jax.lax.cond(same_params, lambda old=old: old, partial(sizing.extents, z.params))
            if sizing.follows_params
            else old
            for sizing, old in zip(self.sizings, state.extents, strict=True)
        )
        is_fixed = not any(sizing.follows_params for sizing in self.sizings)
        future = self._fixed_future if is_fixed else self._future(extents)
        future = replace(future, pushed=pushed) if pushed else future
        # Under a disturbance the certificate belongs to the worst case, not to the prediction.
        if anew or design.pushes is not None or design.problem.looks_ahead_of_params:
            now = future.read(z)
        else:
            holds = same_params & state.certificate.certified
            here, there = jnp.hstack(z.motion), jnp.hstack(state.expected)

            def checked_again() -> Certificate:
                """After a mere rounding, the rest of the plan counts if it is as safe as it was."""
                new, steps = future.read(z), state.certificate.steps
                is_near = (jnp.abs(here - there) <= ROUNDING * (1 + jnp.abs(there))).all()
                stands = holds & is_near & (new.steps >= steps) & (steps > 0) & ~new.certified
                return choose(stands, new._replace(certified=stands, steps=steps), new)

            now = jax.lax.cond(
                holds & (here == there).all(), lambda: state.certificate, checked_again
            )
        if own := design.manoeuvres:
            fall = design.options.gamma * jnp.maximum(now.ease, 0.0) + own.daring * self.actuator.dt
            future = replace(future, least_ease=now.ease - fall)
        known = {"params": z.params, "extents": extents, "is_set": jnp.asarray(True)}
        return state._replace(expected=z.motion, certificate=now, **known), future

    @cached_property
    def _fixed_future(self) -> Prediction:
        """One object serves every stage, so that its rollouts are traced once."""
        return self._future(self.blank.extents)

    def _future(self, extents: tuple[Array | np.ndarray, ...]) -> Prediction:
        backups = [sizing.sized(own) for sizing, own in zip(self.sizings, extents, strict=True)]
        return self.planned.prediction(self._steered, backups)

    # The model

    def as_seen(self, z: Point) -> Point:
        return Point.at(self.design.problem.system.wrap(z.x), z.u, z.t, z.params)

    def ahead(
        self, pending: Array, z: Point, push: Array | None = None, spec: tree.Tree | None = None
    ) -> tuple[Point, Array | bool]:
        """Where a new input will begin to act, and whether the way there is safe."""
        system, spec = self.design.problem.system, spec or self.design.problem.spec
        if not system.delay:
            return z, True

        def wait(before: tuple[Motion, Array], u: Array) -> tuple[tuple[Motion, Array], None]:
            after = system.advance(z.moved(before[0]), u, push)
            return (after.motion, before[1] & (tree.exact(spec, after) >= 0)), None

        motion, safe = jax.lax.scan(wait, (z.motion, jnp.asarray(True)), pending)[0]
        return z.moved(motion), safe

    def _allowance(self, held: Point, predicted: Array) -> Array:
        system, bounds = self.design.problem.system, self.design.options.disturbance
        allowance = ROUNDING * (1 + jnp.abs(predicted))
        if bounds.any():
            pushes = np.diag(bounds)[bounds > 0]
            moved = jax.lax.map(
                lambda p: system.wrap(system.next_state(held, p) - predicted),
                np.vstack([pushes, -pushes]),
            )
            allowance += jnp.abs(moved).reshape(2, len(pushes), -1).max(axis=0).sum(axis=0)
        if (noise := self.design.options.noise).any():
            spread = jax.jacfwd(lambda x: system.next_state(held._replace(x=x)))(held.x)
            allowance += noise + jnp.abs(spread) @ noise
        return allowance

    def judge(self, z: Point) -> tuple[Array, Array | bool]:
        """Whether a real point violates, and whether it only would with its angles as read."""
        problem = self.design.problem
        holds = tree.exact(problem.spec, self.as_seen(z)) >= 0
        if not problem.system.angles:
            return ~holds, False
        return ~holds, holds & ~(tree.exact(problem.spec, z) >= 0)

    def culprits(self, z: Point) -> str:
        return violated(self.design.problem.spec, z, self.backend, self.as_seen)

    def explain(self, z: Point) -> str:
        def locate(z: Point) -> tuple[Prediction, Point]:
            state, future, _ = self.afresh(z)
            return future, z.moved(state.expected)

        return diagnosis.explain(self.design, self.planned, z, self.as_seen, locate)

    def changed(self) -> list[str]:
        return self.design.problem.changed()
