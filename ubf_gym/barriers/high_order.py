"""The high-order UBF: differentiate each constraint until the input appears in it."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint, from_tree, probe
from ubf_gym.runtime.binding import afresh
from ubf_gym.runtime.frozen import Frozen
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Bound, Function, Motion, Point
from ubf_gym.systems.system import System
from ubf_gym.validation import Numbers

Alpha = tree.Alpha
ClassK = tuple[Callable[[Array], Array], float]
"""A class-K function, and its value at 1."""
MAX_DEGREE = 6
_NO_ROW = np.zeros((1, 0))


def value_and_derivative(
    function: Function, system: System, z: Point, rate: Function | None = None
) -> tuple[Array, Array]:
    """d/dt along the model, with the input held or moving at `rate`. Discrete: the difference."""
    u_dot = jnp.zeros_like(z.u) if rate is None else rate(z)
    if not system.continuous:
        after = z.moved((system.next_state(z), z.u + system.dt * u_dot, z.t + system.dt))
        value = function(z)
        return value, (function(after) - value) / system.dt
    motion = (system.velocity(z), u_dot, jnp.ones_like(z.t))
    return jax.jvp(lambda *moved: 1.0 * function(z.moved(moved)), tuple(z.motion), motion)


def next_level(
    function: Function,
    system: System,
    alpha: Callable[[Array], ArrayLike],
    rate: Function | None = None,
) -> Function:
    """Φʲ⁺¹ = Φ̇ʲ + α(Φʲ)."""

    def level(z: Point) -> Array:
        value, derivative = value_and_derivative(function, system, z, rate)
        return derivative + alpha(value)

    return level


def class_k(alpha: Alpha, level: int, name: str) -> ClassK:
    """The class-K function for one level, from a gain, a function or a list."""
    if isinstance(alpha, Sequence | np.ndarray):
        if level >= len(alpha):
            raise ValueError(f"alpha has {len(alpha)} entries, but '{name}' needs more: add one.")
        alpha = alpha[level]
    if not callable(alpha):
        gain = validation.number("alpha", alpha)
        return lambda h: gain * h, gain
    validation.probe("alpha", alpha, (), np.zeros(()))
    with afresh():
        alpha = Frozen.of(alpha, np.zeros(()))
    values = map_rows(lambda h: {"alpha": alpha(h)}, h=np.linspace(-1, 1, 21))["alpha"]
    if abs(values[10]) > 1e-12 or not (np.diff(values) > 0).all():
        raise ValueError(
            f"alpha for '{name}' must be 0 at 0 and strictly increasing, also for negative values "
            "(write jnp.sign(h) * f(jnp.abs(h)))."
        )
    return alpha, float(values[-1])


def random_points(example: Point, size: int = 96) -> Motion:
    """Points of several magnitudes, on which to see what a function depends on."""
    random = np.random.default_rng(0)
    scale = np.resize([0.1, 1.0, 10.0], (size, 1))
    x, u = (scale * random.standard_normal((size, len(part))) for part in example[:2])
    return Motion(x, u, random.uniform(0, 10, size))


def depends_on_input(
    function: Callable[[Array], Function], rows: np.ndarray, example: Point
) -> np.ndarray:
    """For each row, whether `function(row)` changes with the input."""

    def slope(row: Array, at: Motion) -> Array:
        z = Point.at(*at, jnp.asarray(example.params))
        return jax.jacfwd(lambda u: 1.0 * function(row)(z._replace(u=u)))(z.u)

    points = random_points(example)
    each = Motion(*(np.concatenate([column] * len(rows)) for column in points))
    slopes = map_rows(slope, row=np.repeat(rows, len(points.t), axis=0), at=each)
    return np.array((np.abs(slopes) > 1e-12).reshape(len(rows), -1).any(axis=1))


def relative_degrees(
    leaf: Callable[[Array], tree.Leaf], rows: np.ndarray, system: System, example: Point
) -> np.ndarray:
    """For each row, how often to differentiate `leaf(row)` until the input appears, by sampling."""

    def derivative(order: int, row: Array) -> Function:
        function = leaf(row).function
        for _ in range(order):
            function = next_level(function, system, lambda _: 0.0)
        return function

    first, most = leaf(rows[0]), min(system.state_dim, MAX_DEGREE)
    degrees = np.full(len(rows), -1)
    for degree in range(1 + (most if first.degree is None else first.degree)):
        found = (degrees < 0) & depends_on_input(partial(derivative, degree), rows, example)
        if found.any() and first.degree not in (None, degree):
            raise ValueError(
                f"The constraint '{first.name}' declares degree={first.degree}, but u appears "
                f"after {degree} derivatives. Declare that, or leave degree out."
            )
        degrees[found] = degree
        if (degrees >= 0).all():
            return degrees
    if first.degree is not None:  # the input may matter only where the samples did not look
        return np.full(len(rows), first.degree)
    others = ", or one of the same form" * (len(rows) > 1)
    raise ValueError(
        f"The input cannot affect the constraint '{first.name}'{others}: u appears in none of its "
        f"first {most} derivatives. Remove it, or declare its degree=."
    )


def _chained(
    leaf: tree.Leaf, system: System, shapes: list[ClassK], rescale: bool, top: bool
) -> tree.Tree:
    """The chain Φ¹ = h, Φ², …, with one more level for each class-K function, or only its `top`.

    `rescale` divides each level by its gains. That keeps the zero set and brings the level back to
    the scale of h; otherwise a smooth minimum would overlook it until it is nearly 0.
    """

    def scaled(name: str, function: Function, scale: float) -> tree.Leaf:
        return tree.Leaf(name, lambda z: scale * function(z))

    function, scale = leaf.function, 1.0
    chain = [scaled(leaf.name, function, scale)]
    for shape, gain in shapes:
        function, scale = next_level(function, system, shape), scale / gain if rescale else 1.0
        chain.append(scaled(f"{leaf.name} (derivative {len(chain)})", function, scale))
    return chain[-1] if top else tree.join(False, chain)


def lift(
    spec: tree.Tree, system: System, example: Point, alpha: Alpha, *, tops: bool = False
) -> tree.Tree:
    """Replace each constraint by the intersection of its whole chain.

    With `tops`, do as the paper does wherever that is sound: outside unions keep only the last
    level, unscaled.
    """

    def shapes(leaf: tree.Leaf, degree: int) -> list[ClassK]:
        own = alpha if leaf.alpha is None else leaf.alpha
        return [class_k(own, level, leaf.name) for level in range(degree)]

    def leaf(leaf: tree.Leaf) -> tree.Tree:
        (degree,) = relative_degrees(lambda _: leaf, _NO_ROW, system, example)
        return _chained(leaf, system, shapes(leaf, degree), not tops, tops and leaf is spec)

    def alike(f: tree.Family, degrees: np.ndarray) -> tree.Family:
        """Lift a family in all of whose members the constraints have these degrees."""
        rows = f.rows(example)
        each = list(map(shapes, tree.leaves(f, example), degrees))
        top = tops and is_whole and (not f.union or len(rows) == 1)
        top = top and isinstance(f.member(rows[0]), tree.Leaf)

        def member(row: Array) -> tree.Tree:
            own, plain = iter(each), f.member(row)
            return tree.transform(plain, lambda one: _chained(one, system, next(own), not top, top))

        def names(plain: Sequence[str]) -> list[str]:
            counts = [1] if top else degrees + 1
            return [name for name, count in zip(plain, counts, strict=True) for _ in range(count)]

        return tree.Family(f.union, f.table, member, names=list(map(names, f.names)))

    def family(f: tree.Family) -> tree.Tree:
        rows = np.asarray(f.rows(example))

        def degrees(place: int) -> np.ndarray:
            return relative_degrees(
                lambda row: tree.leaves(f.member(row), example)[place], rows, system, example
            )

        table = np.column_stack([degrees(i) for i in range(len(tree.leaves(f, example)))])
        kinds = np.unique(table, axis=0)
        if callable(f.table) or len(kinds) == 1:
            return alike(f, table[0])
        parts = [alike(f.only((table == kind).all(axis=1)), kind) for kind in kinds]
        return tree.Node(f.union, tuple(parts))

    if tops and isinstance(spec, tree.Node) and not spec.union:
        parts = (lift(child, system, example, alpha, tops=True) for child in spec.children)
        return tree.Node(False, tuple(parts))
    is_whole = isinstance(spec, tree.Family)
    return tree.fold(spec, leaf, lambda union, parts: tree.Node(union, tuple(parts)), family)


def nominal_levels(
    barrier: Function, system: System, law: Function, order: int, alpha: Alpha
) -> list[Function]:
    """The chain Π⁰ = h, Πⁱ = Π̇ⁱ⁻¹ + α(Πⁱ⁻¹), differentiated along the nominal law."""
    chain = [barrier]
    for level in range(order):
        chain.append(next_level(chain[-1], system, class_k(alpha, level, "the chain")[0], law))
    return chain


def nominal_chain(
    spec: Constraint,
    model: Model,
    law: Callable[..., ArrayLike],
    *,
    order: int,
    alpha: Alpha = 1.0,
    beta: float = 20.0,
    params: Numbers = (),
) -> Constraint:
    """The paper's chain Πⁱ: smooth the whole specification first, then differentiate it.

    Args:
        spec: Constraints on the state.
        model: The system.
        law: The nominal integral controller `τ(x, u) -> rate`, which must be known.
        order: How often to differentiate. The input must appear in the last level only, since a
            filter that changes the rate falsifies every derivative taken along `law`.
        alpha: A gain, a class-K function, or a list with one for each derivative.
        beta: The sharpness of the smooth minimum and maximum.
        params: Example values, if a function takes `params`.

    Returns:
        The intersection of Π⁰ … Π^order, ready for a `SafetyFilter` without a backup.
    """
    order, beta = validation.count("order", order), validation.number("beta", beta)
    example, nominal = model.system.example(validation.array("params", params)), Bound("law", law)
    probe(spec.tree, example)
    validation.probe("the nominal law", nominal, (model.input_dim,), example)
    chain = nominal_levels(
        lambda z: tree.smooth(spec.tree, z, beta), model.system, nominal, order, alpha
    )
    for level, function in enumerate(chain):
        (appears,) = depends_on_input(lambda _: function, _NO_ROW, example)  # noqa: B023
        if appears != (level == order):
            raise ValueError(
                f"The input appears in level {level} already, so order={order} is unsound. "
                f"Use order={level}, and intersect constraints on the input afterwards."
                if level < order
                else f"The input does not appear in level {order} of the chain yet. Raise order."
            )
    # Each level is already differentiated: the filter must take it as it is.
    lowest = tree.Node(False, tuple(tree.Leaf(f"level {i}", f) for i, f in enumerate(chain)))
    return from_tree(tree.Leaf("nominal chain", lambda z: tree.smooth(lowest, z, beta)))
