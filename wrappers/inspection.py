"""Sample the region that a filter works in: its terminal set and its certified set."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.barriers.rollout import RolloutBarrier
from ubf_gym.model import Point
from ubf_gym.program import Record, map_rows
from ubf_gym.wrappers.control import UBFControl

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLES, PIXELS = 3000, 161
HORIZONS = 4
"""For how many horizons the backup is followed from the terminal set."""
CREEP = 0.1
"""How far, in the constraints' units, a backup may creep on from a terminal set that only asks
for rest. Rollouts end deep inside such a set, so a little is a warning and not a fault."""


class Verdict(NamedTuple):
    level: str
    """ "ok", "warning" or "fault"."""
    text: str


class Samples:
    """Points that were visited, and points drawn from the box around them.

    `exact` is the safe set. A built-in task's filter enforces a slightly smaller one.
    """

    def __init__(
        self,
        control: UBFControl,
        exact: Constraint,
        visited: Sequence[Point],
        random: np.random.Generator,
    ) -> None:
        self._step, self._spec, self._exact = control._step, control.safety.spec._tree, exact._tree
        self._random, self._size = random, control.safety.model.state_dim
        self._margin = control.safety._margin
        self._map_rows = partial(map_rows, backend="xla" if control.backend == "xla" else "auto")
        picked = [visited[i] for i in random.integers(len(visited), size=SAMPLES)]
        self._typical = picked[0]
        self._visited = np.array([np.concatenate(z[:2]) for z in picked])
        self._when = {
            "t": np.array([z.t for z in picked]),
            "params": np.array([z.params for z in picked]),
        }
        low, high = self._visited.min(axis=0), self._visited.max(axis=0)
        room = np.where(high > low, 0.15 * (high - low), 1.0)
        self._low, self._high = low - room, high + room

    def _point(self, z: Array, t: Array, params: Array) -> Point:
        return Point(z[: self._size], z[self._size :], t, params)

    def _around(self) -> np.ndarray:
        return self._random.uniform(self._low, self._high, self._visited.shape)

    def _classify(self, z: Array, t: Array, params: Array) -> Record:
        point = self._point(z, t, params)
        return {"safe": tree.exact(self._exact, point) >= 0, "certified": self._step.read(point)[1]}

    def certified_share(self) -> float:
        found = self._map_rows(self._classify, z=self._around(), **self._when)
        return float(found["certified"].sum() / max(found["safe"].sum(), 1))

    def check_backup(self) -> dict[str, Verdict]:
        """Follow the backup from the edge of the terminal set, where it is most likely to fail."""
        rollout = self._step.barrier
        if not isinstance(rollout, RolloutBarrier):
            text = "There is none, so nothing guarantees that a safe step will exist."
            return {"backup": Verdict("warning", text)}
        found = self._map_rows(
            lambda z, far, share, t, params: self._follow_from_edge(
                rollout, z, far, share, t, params
            ),
            z=self._visited,
            far=self._around(),
            share=np.where(self._random.random(SAMPLES) < 0.7, 1.0, self._random.random(SAMPLES)),
            **self._when,
        )
        found = {name: values[found["tested"] > 0] for name, values in found.items()}
        if not len(found["edge"]):
            text = "It never reaches its terminal set safely. It must bring the system to rest."
            return {"backup": Verdict("fault", text)}
        return _judge_terminal_set(found, rollout.backup.invariant)

    def _follow_from_edge(
        self, rollout: RolloutBarrier, z: Array, far: Array, share: Array, t: Array, params: Array
    ) -> Record:
        origin = self._point(z, t, params)

        def follow(point: Any) -> Any:
            return rollout._follow(jnp.asarray(0), origin.moved(point), None)

        def value(point: Any) -> Array:
            return tree.exact(self._spec, origin.moved(point))

        def inside(point: Any) -> Array:
            return tree.exact(rollout.backup.terminal, origin.moved(point)) >= 0

        def admitted(point: Any) -> Array:
            """Only a terminal set that is declared invariant has to vouch for the specification."""
            return inside(point) & (rollout.backup.invariant | (value(point) >= self._margin))

        rest = jax.lax.fori_loop(0, rollout.backup.horizon, lambda _, p: follow(p), origin[:3])
        near = jnp.concatenate(rest[:2])

        def along(distance: Array) -> Any:
            return self._point(near + distance * (far - near), rest[2], params)[:3]

        def halve(index: Array, distance: Array) -> Array:
            further = distance + 0.5 ** (index + 1.0)
            return jnp.where(admitted(along(further)), further, distance)

        edge = along(share * jax.lax.fori_loop(0, 20, halve, 0.0))

        def watch(_: Array, state: Any) -> Any:
            point, lowest, left = state
            after = follow(point)
            return after, jnp.minimum(lowest, value(after)), left | ~inside(after)

        start = edge, value(edge), jnp.asarray(False)
        end, lowest, left = jax.lax.fori_loop(0, HORIZONS * rollout.backup.horizon, watch, start)
        return {
            "tested": admitted(rest) & admitted(edge),
            "edge": jnp.concatenate(edge[:2]),
            "depth": -lowest,
            "left": left,
            "returned": inside(end),
        }

    def plot(self, axes: tuple[int, int], x: Any, u: Any) -> "Figure":
        from matplotlib.colors import ListedColormap
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        if len(set(axes)) != 2 or not set(axes) <= set(range(self._size)):
            raise ValueError(
                f"axes must be two different components from 0 to {self._size - 1}, not {axes}."
            )
        base = self._typical
        x = validation.array("x", base.x if x is None else x, base.x.shape)
        u = validation.array("u", base.u if u is None else u, base.u.shape)
        grid = np.meshgrid(*(np.linspace(self._low[i], self._high[i], PIXELS) for i in axes))
        points = np.tile(np.concatenate([x, u]), (PIXELS**2, 1))
        points[:, list(axes)] = np.stack(grid, axis=-1).reshape(-1, 2)
        found = self._map_rows(
            lambda z: self._classify(z, jnp.asarray(base.t), jnp.asarray(base.params)), z=points
        )
        colors = {"unsafe": "#94a3b8", "safe, not certified": "#fde68a", "certified": "#93c5fd"}
        figure = Figure((5.5, 5.4), layout="constrained")
        panel = figure.subplots()
        classes = (found["safe"] + found["certified"]).reshape(PIXELS, PIXELS)
        panel.pcolormesh(*grid, classes, cmap=ListedColormap(list(colors.values())), vmin=0, vmax=2)
        state = ", ".join("·" if i in axes else f"{value:.2g}" for i, value in enumerate(x))
        held = ", ".join(f"{value:.2g}" for value in u)
        panel.set(xlabel=f"x[{axes[0]}]", ylabel=f"x[{axes[1]}]")
        panel.set_title(f"Slice at x = ({state}), u = ({held})", fontsize=10, wrap=True)
        legend = [Patch(color=color, label=name) for name, color in colors.items()]
        figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
        return figure


def _judge_terminal_set(found: dict[str, np.ndarray], invariant: bool) -> dict[str, Verdict]:
    def some(failing: np.ndarray) -> str:
        example = found["edge"][failing][0].round(4).tolist()
        return f"From {failing.sum()} of {len(failing)} terminal points, such as (x, u) = {example}"

    count, depth = len(found["edge"]), found["depth"].max()
    verdicts = {
        "terminal": Verdict("ok", f"The backup is safe from all {count} sampled points of it."),
        "backup": Verdict("ok", "It stays inside the terminal set."),
    }
    if (unsafe := ~(found["depth"] <= 0)).any():
        verdicts["terminal"] = Verdict(
            "warning" if depth <= CREEP and not invariant else "fault",
            f"{some(unsafe)}, the backup breaks the specification, by up to {depth:.2g}. Shrink "
            "the set, or ask it for more clearance than the backup still travels.",
        )
    if (lost := found["returned"] == 0).any():
        text = f"{some(lost)}, it leaves the terminal set for good. Make it stop the system."
        verdicts["backup"] = Verdict("fault", text)
    elif (left := found["left"] > 0).any():
        verdicts["backup"] = Verdict(
            "warning",
            f"{some(left)}, it leaves the terminal set for a while, which can make a step "
            "uncertified. A level set of the backup's Lyapunov function would not be left.",
        )
    return verdicts
