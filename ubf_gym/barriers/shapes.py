"""Ready-made constraints. Each is the inside of a shape; `~shape` is the outside.

`dims` picks the components that a shape applies to (by default the first ones), and `of` says
whether they are the state's or the input's. Every position, size and `velocity` is numbers, or a
function of `params` that returns them. A shape given by numbers moves from where it is at t = 0.
One whose position comes from `params` moves from where the latest `params` put it.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.tree import Family, Leaf, join
from ubf_gym.runtime.binding import note
from ubf_gym.systems.point import Point
from ubf_gym.validation import Numbers

Given = Numbers | Callable[[Array], Numbers]


def length(vector: Array) -> Array:
    """The Euclidean norm, with a finite gradient at zero."""
    return jnp.sqrt(vector @ vector + 1e-30)


def _components(size: int, dims: Sequence[int] | None, of: str) -> tuple[int, ...]:
    validation.one_of("of", of, ["state", "input"])
    if dims is not None and np.shape(dims) != (size,):
        raise ValueError(
            f"dims must list {size} components, one for each coordinate, not {dims!r}."
        )
    return tuple(
        validation.count("Each of dims", i, 0) for i in (range(size) if dims is None else dims)
    )


def _pick(dims: Sequence[int], of: str, z: Point) -> Array:
    vector = z.x if of == "state" else z.u
    if max(dims) >= len(vector):
        raise ValueError(f"it needs component {max(dims)}, but the {of} has {len(vector)}.")
    return jnp.stack([vector[i] for i in dims])


def _fixed(name: str, given: Given) -> Given:
    return given if callable(given) else validation.array(name, given).copy()


def _value(given: Given, z: Point) -> Array:
    if not callable(given):
        return jnp.asarray(given)
    if not np.size(z.params):
        raise ValueError("the shape comes from `params`, so pass params= with their values.")
    note(given)
    return jnp.asarray(given(z.params), float)


def _position(given: Given, velocity: Given | None, z: Point) -> Array:
    """Where a point of a shape is at the time `z.t`."""
    if velocity is None:
        return _value(given, z)
    return _value(given, z) + _value(velocity, z) * (z.t - z.read_at if callable(given) else z.t)


class Ball(Constraint):
    """Within `radius` of `center`, as a signed distance. An obstacle is `~Ball(center, radius)`.

    With one centre per row (and one radius, or one each) it is the union of those balls.
    """

    def __init__(
        self,
        center: Given,
        radius: Given,
        *,
        velocity: Given | None = None,
        dims: Sequence[int] | None = None,
        of: str = "state",
        name: str = "ball",
    ) -> None:
        if callable(center) or callable(radius) or velocity is not None:
            center, radius = _fixed("center", center), _fixed("radius", radius)
            velocity = None if velocity is None else _fixed("velocity", velocity)

            def nearest(z: Point) -> Array:
                centers = jnp.atleast_2d(_position(center, velocity, z))
                offsets = _pick(_components(centers.shape[1], dims, of), of, z) - centers
                return (_value(radius, z) - jnp.sqrt((offsets**2).sum(axis=1) + 1e-30)).max()

            self.tree = Leaf(name, nearest)
            return
        centers = np.atleast_2d(validation.array("center", center))
        if centers.ndim != 2 or not centers.size:
            raise ValueError(
                f"center must be a point or a list of points, not shape {centers.shape}."
            )
        table = np.column_stack([centers, validation.bounds("radius", radius, len(centers))])
        picked = _components(centers.shape[1], dims, of)

        def ball(row: Array) -> Leaf:
            return Leaf(name, lambda z: row[-1] - length(_pick(picked, of, z) - row[:-1]))

        self.tree = Family(True, table, ball, kind=(Ball, picked, of, name))


class HalfSpace(Constraint):
    """Where `normal · x ≤ offset`, as a signed distance."""

    def __init__(
        self,
        normal: Numbers,
        offset: Given,
        *,
        velocity: Given | None = None,
        dims: Sequence[int] | None = None,
        of: str = "state",
        name: str = "half-space",
    ) -> None:
        outward = np.atleast_1d(validation.array("normal", normal)).copy()
        if outward.ndim != 1 or not outward.size:
            raise ValueError(f"normal must be a list of numbers, but has shape {outward.shape}.")
        if not (scale := np.linalg.norm(outward)):
            raise ValueError("normal must not be zero: it gives the half-space its direction.")
        limit = offset if callable(offset) else float(validation.array("offset", offset, ()))
        velocity = None if velocity is None else _fixed("velocity", velocity)
        picked = _components(len(outward), dims, of)

        def distance(z: Point) -> Array:
            speed = None if velocity is None else outward @ jnp.atleast_1d(_value(velocity, z))
            return (_position(limit, speed, z) - outward @ _pick(picked, of, z)) / scale

        self.tree = Leaf(name, distance)


class Box(Constraint):
    """Between `low` and `high`, as the distance to each face. Numbers may be infinite."""

    def __init__(
        self,
        low: Given,
        high: Given,
        *,
        velocity: Given | None = None,
        dims: Sequence[int] | None = None,
        of: str = "state",
        name: str = "box",
    ) -> None:
        if callable(low) or callable(high) or velocity is not None:
            sides = [side if callable(side) else np.array(side, float) for side in (low, high)]
            velocity = None if velocity is None else _fixed("velocity", velocity)

            def side(sign: float, limit: Given, z: Point) -> Array:
                corner = jnp.atleast_1d(_position(limit, velocity, z))
                gaps = sign * (corner - _pick(_components(len(corner), dims, of), of, z))
                return jnp.minimum(gaps, 1e6).min()

            pairs = zip((-1.0, 1.0), sides, strict=True)
            self.tree = join(False, [Leaf(name, partial(side, *pair)) for pair in pairs])
            return
        low, high = (np.atleast_1d(np.array(side, dtype=float)) for side in (low, high))
        if low.ndim != 1 or low.shape != high.shape or not (low < high).all():
            raise ValueError(
                f"low must lie below high in each component, but got {low} and {high}."
            )

        def face(dim: int, sign: float, limit: float) -> Leaf:
            return Leaf(name, lambda z: sign * (limit - _pick([dim], of, z)[0]))

        faces = [
            face(dim, sign, float(limit))
            for dim, *limits in zip(_components(len(low), dims, of), low, high, strict=True)
            for sign, limit in zip((-1.0, 1.0), limits, strict=True)
            if np.isfinite(limit)
        ]
        if not faces:
            raise ValueError("A box needs at least one finite side.")
        self.tree = join(False, faces)


class InputNorm(Constraint):
    """Where `‖u‖ ≤ limit`, as `1 − ‖u‖²/limit²`."""

    def __init__(self, limit: Given, *, name: str = "input norm") -> None:
        most = limit if callable(limit) else validation.number("limit", limit)
        self.tree = Leaf(name, lambda z: 1 - z.u @ z.u / _value(most, z) ** 2)
