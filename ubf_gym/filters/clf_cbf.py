"""The paper's baseline, the CLF-CBF-QP: its conditions as linear constraints on the input."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import high_order, tree
from ubf_gym.model import Model, Point
from ubf_gym.program import map_rows


class Inexpressible(ValueError):
    """The problem cannot be written as a CLF-CBF-QP."""


def conditions(
    model: Model, spec: tree.Tree, clf: tree.Tree | None, example: Point, alpha: Any
) -> Callable[[Point], tuple[Array, Array]]:
    """A function of the point that gives A and b in `A·(u − z.u) + b ≥ 0`.

    There is one row per constraint, its high-order CBF condition, and then one for the CLF.
    """
    _check_affine(model, example)
    _check_no_union(spec, example)
    tops = high_order.lift(spec, model, example, alpha, tops=True)
    everything = tops if clf is None else tree.Node(False, (tops, clf))

    def linear(z: Point) -> tuple[Array, Array]:
        return jax.jacfwd(lambda u: (tree.values(everything, z._replace(u=u)),) * 2, has_aux=True)(
            z.u
        )

    return linear


def _check_no_union(spec: tree.Tree, example: Point) -> None:
    if tree.fold(
        spec,
        lambda _: False,
        lambda union, found: union or any(found),
        lambda f: f.union and len(f.rows(example)) > 1,
    ):
        raise Inexpressible(
            "A CLF-CBF-QP cannot express a union of sets: its constraints must all hold at once. "
            "Use UBFSafetyFilter."
        )


def _check_affine(model: Model, example: Point) -> None:
    def bend(x: Array, u: Array, t: Array) -> dict[str, Array]:
        f = [model._velocity(Point(x, k * u, t, example.params)) for k in (0.0, 0.5, 1.0)]
        return {"bend": jnp.abs(f[0] - 2 * f[1] + f[2]) / (1 + jnp.abs(f[0]) + jnp.abs(f[2]))}

    if np.nanmax(map_rows(bend, **high_order.random_points(example))["bend"]) > 1e-9:
        raise Inexpressible(
            "A CLF-CBF-QP cannot express dynamics that are not affine in the input. "
            "Use UBFSafetyFilter."
        )
