"""A terminal set that is a level set of a norm, sized by sampling the system as it is driven."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.backups.backup import backup_step
from ubf_gym.barriers import tree
from ubf_gym.barriers.problem import Problem
from ubf_gym.barriers.shapes import length
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Function, Motion, Point
from ubf_gym.systems.system import wrapped

SAMPLES = 2000
"""On the set's boundary, and as many again inside it."""
SHRINK = 0.8
"""Each level that is tried, and the one that is kept, is this share of the last."""
ATTEMPTS = 60
CAUTION = 1.2
"""Sampled slopes are raised by this factor."""
CORE = 0.25
"""Within this share of the level the norm need not shrink, so the point of rest may be off."""


_Verdict = tuple[Array, Array]
"""Whether a level holds, and the slope that it needs."""


class Extent(NamedTuple):
    level: Array | float
    """0 if no level holds."""
    slope: Array | float
    """For a family: a κ such that the clearance at rest, less κ·size, is safe and never falls."""


@dataclass(frozen=True, eq=False)
class Norm:
    """‖matrix·e‖, with e = (x, u) − center. It is 0 along directions in which to rest anywhere."""

    center: np.ndarray
    matrix: np.ndarray
    inverse: np.ndarray
    """From matrix·e back to e, less its part along those directions."""
    rests: np.ndarray
    """Rows of (x, u) at rest, round which to sample."""
    angles: tuple[int, ...]

    @property
    def anywhere(self) -> bool:
        return len(self.matrix) < len(self.center)

    def require_fit(self, example: Point) -> None:
        if (size := len(example.x) + len(example.u)) != len(self.center):
            raise ValueError(
                f"The backup was derived for {len(self.center)} states and inputs, but this model "
                f"has {size}. Derive it for this model."
            )

    def error(self, x: Array, u: Array) -> Array:
        return wrapped(jnp.concatenate([x, u]) - self.center, self.angles)

    def size(self, z: Point) -> Array:
        return length(self.matrix @ self.error(z.x, z.u))

    def at_rest(self, z: Point) -> Point:
        held = (self.inverse @ self.matrix).round(12) @ self.error(z.x, z.u)
        x, u = jnp.split(wrapped(jnp.concatenate([z.x, z.u]) - held, self.angles), [len(z.x)])
        return z._replace(x=x, u=u)

    def clearance(self, spec: tree.Tree, extent: Extent, z: Point) -> Array:
        """The terminal condition."""
        size = self.size(z)
        inside = jnp.where(extent.level > 0, 1 - size / jnp.maximum(extent.level, 1e-300), -1.0)
        if not self.anywhere:
            return inside
        return jnp.minimum(inside, tree.exact(spec, self.at_rest(z)) - extent.slope * size)

    @cached_property
    def samples(self) -> np.ndarray:
        """Rows of (x, u): where the system rests, then an offset of size at most 1 from there."""
        random = np.random.default_rng(0)
        # The rows of the inverse lead to the extremes of each component, where limits tend to be.
        extremes = self.inverse[self.inverse.any(axis=1)]
        spread = random.normal(size=(2 * SAMPLES, len(self.matrix)))
        directions = np.vstack([extremes, -extremes, spread])
        sizes = np.ones(len(directions))
        sizes[-SAMPLES:] = 1e-3 ** (random.random(SAMPLES) ** 3)
        errors = directions * (sizes / np.linalg.norm(directions, axis=1))[:, None] @ self.inverse.T
        return np.stack([np.resize(self.rests, errors.shape), errors], axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelSet(tree.Leaf):
    """A terminal condition that each filter sizes again, for its own conditions."""

    is_derived = True
    norm: Norm
    extent: Extent
    """As designed. It only ever shrinks from here."""


def level_sets(terminal: tree.Tree, example: Point) -> list[LevelSet]:
    return [
        one for one in dict.fromkeys(tree.leaves(terminal, example)) if isinstance(one, LevelSet)
    ]


class Conditions(NamedTuple):
    """What a terminal set has to hold under."""

    problem: Problem
    actuator: Actuator
    law: Function
    margin: float
    patience: int
    """For how many steps the norm may grow before it shrinks."""


def _examine(norm: Norm, extent: Extent, under: Conditions, start: Point) -> _Verdict:
    """Whether the backup brings a point further in, safely, and the slope which that needs."""
    system, spec = under.problem.system, under.problem.spec
    size, resting = norm.size(start), tree.exact(spec, norm.at_rest(start))

    def gains(z: Point) -> tuple[Array, Array]:
        return size - norm.size(z), resting - tree.exact(spec, norm.at_rest(z))

    def is_back(z: Point) -> Array:
        if not norm.anywhere:
            return norm.size(z) < jnp.maximum(size, CORE * extent.level)
        shrunk, drifted = gains(z)
        return (shrunk > (1 - SHRINK) * size) | ((shrunk > 0) & (drifted <= extent.slope * shrunk))

    def step(before: _Excursion) -> _Excursion:
        z = start.moved(before.point)
        after = backup_step(system, under.actuator, z, under.law(z))
        lowest = jnp.minimum(before.lowest, tree.exact(spec, z))
        return _Excursion(before.steps + 1, after.motion, lowest, is_back(after))

    first = _Excursion(jnp.asarray(0), start.motion, jnp.asarray(jnp.inf), jnp.asarray(False))
    end = jax.lax.while_loop(lambda e: ~e.is_back & (e.steps < under.patience), step, first)
    if not norm.anywhere:
        return end.is_back & (end.lowest >= under.margin), jnp.zeros(())
    shrunk, drifted = gains(start.moved(end.point))
    slope = jnp.maximum((resting - end.lowest) / size, drifted / shrunk)
    return (shrunk > 0) & jnp.isfinite(slope), jnp.where(resting >= 0, slope, 0.0)


class _Excursion(NamedTuple):
    steps: Array
    point: Motion
    lowest: Array
    is_back: Array


def confirmed(norm: Norm, start: Extent, under: Conditions, params: Array) -> Extent:
    """The largest extent, up to `start`, that holds on all samples.

    It is pure JAX, so a compiled filter runs it by itself when its parameters change.
    """

    def examine(level: Array, sample: Array | np.ndarray) -> _Verdict:
        point = wrapped(sample[0] + level * sample[1], norm.angles)
        x, u = jnp.split(point, [under.problem.system.state_dim])
        z = Point.at(x, u, jnp.zeros(()), params)
        return _examine(norm, start._replace(level=level), under, z)

    def attempt(before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = before[0]

        def add(so_far: _Verdict, sample: Array | np.ndarray) -> tuple[_Verdict, None]:
            def examined() -> _Verdict:
                fine, slope = examine(start.level * SHRINK ** (count - 1.0), sample)
                return fine, jnp.maximum(so_far[1], slope)

            return jax.lax.cond(so_far[0], examined, lambda: so_far), None

        return count + 1, *jax.lax.scan(add, (jnp.asarray(True), jnp.zeros(())), norm.samples)[0]

    first = jnp.zeros(()), jnp.asarray(False), jnp.zeros(())
    count, fine, slope = jax.lax.while_loop(lambda s: ~s[1] & (s[0] < ATTEMPTS), attempt, first)
    level = jnp.where(fine, start.level * SHRINK ** (count - 1.0), 0.0)
    return Extent(level, jnp.where(fine, jnp.maximum(start.slope, CAUTION * slope), 0.0))
