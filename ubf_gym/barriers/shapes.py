"""Ready-made constraints. Each is the inside of a shape; `~shape` is the outside.

`dims` picks the components that a shape applies to (by default the first ones), and `of` says
whether they are the state's or the input's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.tree import Family, Leaf, join
from ubf_gym.model import Point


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


def _picker(dims: tuple[int, ...], of: str) -> Callable[[Point], Array]:
    def pick(z: Point) -> Array:
        vector = z.x if of == "state" else z.u
        if max(dims) >= len(vector):
            raise ValueError(f"it needs component {max(dims)}, but the {of} has {len(vector)}.")
        return jnp.stack([vector[i] for i in dims])

    return pick


def _vector(name: str, value: Any) -> np.ndarray:
    vector = np.atleast_1d(validation.array(name, value))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} must be a list of numbers, but has shape {vector.shape}.")
    return vector.copy()


class Ball(Constraint):
    """Within `radius` of `center`, as a signed distance. An obstacle is `~Ball(center, radius)`.

    With one centre per row (and one radius, or one each) it is the union of those balls.
    """

    def __init__(
        self,
        center: Any,
        radius: Any,
        *,
        dims: Sequence[int] | None = None,
        of: str = "state",
        name: str = "ball",
    ) -> None:
        centers = np.atleast_2d(validation.array("center", center))
        if centers.ndim != 2 or not centers.size:
            raise ValueError(
                f"center must be a point or a list of points, not shape {centers.shape}."
            )
        table = np.column_stack([centers, validation.bounds("radius", radius, len(centers))])
        dims = _components(centers.shape[1], dims, of)
        pick = _picker(dims, of)

        def ball(row: Array) -> Leaf:
            return Leaf(name, lambda z: row[-1] - length(pick(z) - row[:-1]))

        self._tree = Family(True, table, ball, kind=(Ball, dims, of, name))


class HalfSpace(Constraint):
    """Where `normal · x ≤ offset`, as a signed distance."""

    def __init__(
        self,
        normal: Any,
        offset: float,
        *,
        dims: Sequence[int] | None = None,
        of: str = "state",
        name: str = "half-space",
    ) -> None:
        normal, limit = _vector("normal", normal), float(validation.array("offset", offset, ()))
        if not (scale := np.linalg.norm(normal)):
            raise ValueError("normal must not be zero: it gives the half-space its direction.")
        pick = _picker(_components(len(normal), dims, of), of)
        self._tree = Leaf(name, lambda z: (limit - normal @ pick(z)) / scale)


class Box(Constraint):
    """Between `low` and `high`, as the distance to each face. Either may be infinite."""

    def __init__(
        self,
        low: Any,
        high: Any,
        *,
        dims: Sequence[int] | None = None,
        of: str = "state",
        name: str = "box",
    ) -> None:
        low, high = (np.atleast_1d(np.array(side, dtype=float)) for side in (low, high))
        if low.ndim != 1 or low.shape != high.shape or not (low < high).all():
            raise ValueError(
                f"low must lie below high in each component, but got {low} and {high}."
            )

        def face(dim: int, sign: float, limit: float) -> Leaf:
            pick = _picker((dim,), of)
            return Leaf(name, lambda z: sign * (limit - pick(z)[0]))

        faces = [
            face(dim, sign, float(limit))
            for dim, *limits in zip(_components(len(low), dims, of), low, high, strict=True)
            for sign, limit in zip((-1.0, 1.0), limits, strict=True)
            if np.isfinite(limit)
        ]
        if not faces:
            raise ValueError("A box needs at least one finite side.")
        self._tree = join(False, faces)


class InputNorm(Constraint):
    """Where `‖u‖ ≤ limit`, as `1 − ‖u‖²/limit²`."""

    def __init__(self, limit: float, *, name: str = "input norm") -> None:
        squared = validation.number("limit", limit) ** 2
        self._tree = Leaf(name, lambda z: 1 - z.u @ z.u / squared)
