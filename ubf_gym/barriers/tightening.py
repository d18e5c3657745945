"""Room for what the samples of an ideal model do not show: sub-steps, noise, disturbances."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import intervals, tree
from ubf_gym.runtime.frozen import Frozen
from ubf_gym.systems.point import Function, Point
from ubf_gym.systems.system import System

MAX_DISTURBED = 6
"""The most components whose corners are rolled out."""
MOST_SUBSTEPS = 1000


def tightened(spec: tree.Tree, margin: float, noise: np.ndarray) -> tree.Tree:
    """Lower each constraint by the margin, and by what sensor noise can hide, to first order."""
    if noise.any():
        spec = tree.revalued(spec, lambda h, z: h(z) - _first_order(h, z, noise))
    return tree.revalued(spec, lambda h, z: h(z) - margin) if margin else spec


def _first_order(h: Function, z: Point, radius: np.ndarray) -> Array:
    """How far a constraint falls within a radius of x, or of (x, u), if its slope stays."""
    radius, n = np.pad(radius, (0, len(z.x) + len(z.u) - len(radius))), len(z.x)
    changes = [
        jax.jvp(lambda x, u: h(z._replace(x=x, u=u)), (z.x, z.u), (e[:n], e[n:]))[1]
        for e in np.diag(radius)[radius > 0].astype(z.x.dtype)
    ]
    return jnp.abs(jnp.stack(changes)).sum()


def _lowest(h: Function, z: Point, radius: np.ndarray, times: Array | float = 1.0) -> Array:
    radii = np.split(radius, [len(z.x)])
    return intervals.lowest(lambda x, u: h(z._replace(x=x, u=u)), (z.x, z.u), radii, times)


def shrunk(spec: tree.Tree, radius: np.ndarray, times: Array | float = 1.0) -> tree.Tree:
    """The points (x, u) whose whole box of so many times this radius lies in the set.

    A constraint that interval arithmetic cannot bound is lowered to first order instead.
    """

    def worst(h: Function, z: Point) -> Array:
        try:
            return _lowest(h, z, radius, times)
        except intervals.NoBound:
            return h(z) - times * _first_order(h, z, radius)

    def shrink(leaf: tree.Leaf) -> tree.Tree:
        return leaf if leaf.is_derived else tree.revalued(leaf, worst)

    return tree.transform(spec, shrink) if radius.any() else spec


def shrinks_exactly(spec: tree.Tree, radius: np.ndarray, example: Point) -> bool:
    """Whether `shrunk` needs no approximation."""
    try:
        Frozen.of(lambda z: [_lowest(h.function, z, radius) for h in tree.leaves(spec, z)], example)
    except intervals.NoBound:
        return False
    return True


def between_samples(spec: tree.Tree, system: System, substeps: int) -> list[tree.Tree]:
    """The specification at the sub-steps that led to a point.

    A point holds the input that brought it there, so integrating backwards retraces the step.
    """

    def earlier(row: Array) -> tree.Tree:
        def value(z: Point) -> Array:
            x = system.next_state(z, fraction=-row[0])
            return tree.exact(spec, z._replace(x=x, t=z.t - row[0] * system.dt))

        return tree.Leaf("between samples", value)

    fractions = np.arange(1, substeps)[:, None] / substeps
    names = [["between samples"]] * len(fractions)
    return [tree.Family(False, fractions, earlier, names=names)] if substeps > 1 else []


def corners(disturbance: np.ndarray) -> np.ndarray | None:
    """The corners of the disturbance box, one per row; None if there is no disturbance."""
    sides = [(-bound, bound) if bound else (0.0,) for bound in disturbance]
    return np.array(list(itertools.product(*sides))) if disturbance.any() else None
