"""Say why a safe point is not certified: which constraint, and at which step of which rollout."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.blame import violated
from ubf_gym.certifiers.design import Design
from ubf_gym.certifiers.prediction import Prediction
from ubf_gym.certifiers.rollout import Push, RolloutBarrier
from ubf_gym.runtime.program import call
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Motion, Point

PATIENCE = 4
"""For how many horizons a backup is followed, to see whether more time would do."""


class Fate(NamedTuple):
    """Where a backup's trajectory first breaks the specification, or arrives, or is given up."""

    step: Array
    motion: Motion
    broke: Array
    arrived: Array


def fate(rollout: RolloutBarrier, z: Point, push: Push) -> Fate:
    def visit(step: Array, motion: Motion) -> Fate:
        here = z.moved(motion)
        broke = ~rollout.spec.certifies(here)
        arrived = ~broke & rollout.terminal.exact(here)[1] & (step >= rollout.earliest)
        return Fate(step, motion, broke, arrived)

    return jax.lax.while_loop(
        lambda f: ~f.broke & ~f.arrived & (f.step < PATIENCE * rollout.last),
        lambda f: visit(f.step + 1, rollout.follow(f.step, z.moved(f.motion), push)),
        visit(jnp.asarray(0), z.motion),
    )


def worst_fate(future: Prediction, rollout: RolloutBarrier, z: Point) -> Fate:
    """Over all disturbances: the first that breaks the specification, or else the slowest."""
    if future.pushes is None:
        return fate(rollout, z, None)
    each = jax.lax.map(lambda push: fate(rollout, future.pushed(z, push), push), future.pushes)
    index = jnp.argmax(choose(each.broke, 2 * PATIENCE * rollout.last - each.step, each.step))
    return jax.tree.map(lambda column: column[index], each)


def explain(
    design: Design,
    planned: Design,
    z: Point,
    as_seen: Callable[[Point], Point],
    locate: Callable[[Point], tuple[Prediction, Point]],
) -> str:
    """`locate` gives the barrier under a point's parameters, and the point that it is read at.

    `planned` is the design, or under model error the one that is smaller by the tube.
    """
    backend, enforced = design.options.backend, planned.enforced.admitted
    if names := violated(enforced, z, backend, as_seen):
        reason = "or heads there too fast" if planned is design else "for the declared model error"
        return f"It is too close to {names}, {reason}. Start further inside."

    def fates(z: Point) -> list[tuple[Fate, int, int]]:
        future, start = locate(z)
        return [(worst_fate(future, r, start), r.last, r.pushed_steps) for r in future.rollouts]

    def tell(name: str, end: Fate, last: int, pushed: int) -> str:
        if end.broke and not np.isfinite(end.motion.x.sum() + end.motion.u.sum()):
            return f"{name} or the model returns NaN in step {end.step} of its rollout."
        if end.broke:
            names = violated(enforced, z.moved(end.motion), backend)
            return f"{name} breaks {names} in step {end.step} of its rollout. Start slower."
        if end.arrived and end.step <= last:
            return "The inputs that are already on their way break the specification."
        if end.arrived:
            needed = end.step - pushed
            return f"{name} needs {needed} steps to reach its terminal set: lengthen its horizon."
        return (
            f"{name} stays safe, but has not reached its terminal set after {end.step} steps. It "
            "must bring the system to rest, in a set that holds under the present parameters."
        )

    ends = call(fates, z, backend)
    labels = [f"Backup {i}" for i in range(1, len(ends) + 1)] if ends[1:] else ["The backup"]
    return " ".join(tell(label, *end) for label, end in zip(labels, ends, strict=False))
