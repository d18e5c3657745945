"""Room for what the samples of an ideal model do not show: sub-steps, noise, disturbances."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ubf_gym.barriers import tree
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import System

MAX_DISTURBED = 6
MOST_SUBSTEPS = 1000


def tightened(spec: tree.Tree, margin: float, noise: np.ndarray) -> tree.Tree:
    """Lower each constraint by the margin, and by what sensor noise can hide, to first order."""
    if noise.any():
        noisy = np.flatnonzero(noise)

        def hidden(leaf: tree.Leaf, z: Point) -> jax.Array:
            errors = np.diag(noise)[noisy].astype(z.x.dtype)
            changes = [
                jax.jvp(lambda x: leaf.function(z._replace(x=x)), (z.x,), (e,))[1] for e in errors
            ]
            return jnp.abs(jnp.stack(changes)).sum()

        spec = tree.lowered(spec, hidden)
    return tree.lowered(spec, lambda leaf, z: margin) if margin else spec


def between_samples(spec: tree.Tree, system: System, substeps: int) -> list[tree.Tree]:
    """The specification at the sub-steps that led to a point.

    A point holds the input that brought it there, so integrating backwards retraces the step.
    """

    def earlier(row: jax.Array) -> tree.Tree:
        def value(z: Point) -> jax.Array:
            x = system.next_state(z, fraction=-row[0])
            return tree.exact(spec, z._replace(x=x, t=z.t - row[0] * system.dt))

        return tree.Leaf("between samples", value)

    fractions = np.arange(1, substeps)[:, None] / substeps
    names = [["between samples"]] * len(fractions)
    return [tree.Family(False, fractions, earlier, names=names)] if substeps > 1 else []


def corners(disturbance: np.ndarray) -> np.ndarray | None:
    """The corners of the disturbance box, one per row; None if there is no disturbance."""
    if (size := np.count_nonzero(disturbance)) > MAX_DISTURBED:
        raise ValueError(
            f"disturbance is above 0 in {size} components, and each doubles the filter's work. "
            f"Give one bound per component, at most {MAX_DISTURBED} of them above 0."
        )
    sides = [(-bound, bound) if bound else (0.0,) for bound in disturbance]
    return np.array(list(itertools.product(*sides))) if size else None
