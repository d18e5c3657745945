"""Sample the region that a filter works in: its terminal set and its certified set."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.barriers.rollout import RolloutBarrier
from ubf_gym.model import Point
from ubf_gym.program import Record, map_rows
from ubf_gym.wrappers.control import UBFControl

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLES, PIXELS = 3000, 161
HORIZONS = 4
"""For how many horizons the backup is followed from the terminal set."""
Verdicts = tuple[dict[str, str], dict[str, str]]
"""Faults, and findings."""


class Samples:
    """Points that were visited, and points drawn from the box around them."""

    def __init__(
        self, control: UBFControl, visited: Sequence[Point], random: np.random.Generator
    ) -> None:
        self._step, self._spec, self._start = control._step, control.safety.spec._tree, visited[0]
        self._random, self._size = random, control.safety.model.state_dim
        picked = [visited[i] for i in random.integers(len(visited), size=SAMPLES)]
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
        return {"safe": tree.exact(self._spec, point) >= 0, "certified": self._step.read(point)[1]}

    def certified_share(self) -> float:
        found = map_rows(self._classify, z=self._around(), **self._when)
        return float(found["certified"].sum() / max(found["safe"].sum(), 1))

    def check_backup(self) -> Verdicts:
        """Follow the backup from the boundary of the terminal set, where it is most likely to fail."""
        rollout = self._step.barrier
        if not isinstance(rollout, RolloutBarrier):
            return {}, {
                "backup": "There is none, so nothing guarantees that a safe step will exist."
            }
        found = map_rows(
            lambda z, far, share, t, params: self._follow_from_edge(
                rollout, z, far, share, t, params
            ),
            z=self._visited,
            far=self._around(),
            share=np.where(self._random.random(SAMPLES) < 0.7, 1.0, self._random.random(SAMPLES)),
            **self._when,
        )
        tested = found["tested"] > 0
        if not tested.any():
            return {
                "backup": "It never reaches its terminal set safely. It must bring the system to rest."
            }, {}
        faults = {}
        if (unsafe := tested & (found["unsafe"] > 0)).any():
            faults["terminal"] = (
                f"From {unsafe.sum()} of {tested.sum()} points of the terminal set, the backup breaks the "
                f"specification, such as (x, u) = {found['edge'][unsafe][0].round(4).tolist()}. Shrink the "
                "set, and ask it for more clearance than the backup still travels."
            )
        if (left := tested & (found["left"] > 0)).any():
            faults["backup"] = (
                f"From {left.sum()} of {tested.sum()} points of the terminal set, the backup leaves it, such as "
                f"(x, u) = {found['edge'][left][0].round(4).tolist()}. Make the backup stop, and use a set that "
                "it keeps, such as a level set of its Lyapunov function."
            )
        text = (
            f"From all {tested.sum()} sampled points of the terminal set it stays inside, and safe."
        )
        return faults, {} if faults else {"backup": text}

    def _follow_from_edge(
        self, rollout: RolloutBarrier, z: Array, far: Array, share: Array, t: Array, params: Array
    ) -> Record:
        def follow(point: Any) -> Any:
            return rollout._follow(jnp.asarray(0), Point(*point, params), None)

        def safe(point: Any) -> Array:
            return tree.exact(self._spec, Point(*point, params)) >= 0

        def inside(point: Any) -> Array:
            return tree.exact(rollout.backup.terminal._tree, Point(*point, params)) >= 0

        def admitted(point: Any) -> Array:
            """Only a terminal set that is declared invariant has to vouch for the specification."""
            return inside(point) if rollout.backup.invariant else inside(point) & safe(point)

        rest = jax.lax.fori_loop(
            0, rollout.backup.horizon, lambda _, p: follow(p), self._point(z, t, params)[:3]
        )
        near = jnp.concatenate(rest[:2])

        def along(distance: Array) -> Any:
            return self._point(near + distance * (far - near), rest[2], params)[:3]

        def halve(index: Array, distance: Array) -> Array:
            further = distance + 0.5 ** (index + 1.0)
            return jnp.where(admitted(along(further)), further, distance)

        edge = along(share * jax.lax.fori_loop(0, 20, halve, 0.0))

        def watch(_: Array, state: Any) -> Any:
            point, unsafe, left = state
            return (after := follow(point)), unsafe | ~safe(after), left | ~inside(after)

        start = edge, ~safe(edge), jnp.asarray(False)
        _, unsafe, left = jax.lax.fori_loop(0, HORIZONS * rollout.backup.horizon, watch, start)
        return {
            "tested": admitted(rest) & admitted(edge),
            "edge": jnp.concatenate(edge[:2]),
            "unsafe": unsafe,
            "left": left,
        }

    def plot(self, axes: tuple[int, int], x: Any, u: Any) -> "Figure":
        from matplotlib.colors import ListedColormap
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        if len(set(axes)) != 2 or not set(axes) <= set(range(self._size)):
            raise ValueError(
                f"axes must be two different components from 0 to {self._size - 1}, not {axes}."
            )
        start = self._start
        x = validation.array("x", start.x if x is None else x, start.x.shape)
        u = validation.array("u", start.u if u is None else u, start.u.shape)
        grid = np.meshgrid(*(np.linspace(self._low[i], self._high[i], PIXELS) for i in axes))
        points = np.tile(np.concatenate([x, u]), (PIXELS**2, 1))
        points[:, list(axes)] = np.stack(grid, axis=-1).reshape(-1, 2)
        found = map_rows(
            lambda z: self._classify(z, jnp.asarray(start.t), jnp.asarray(start.params)), z=points
        )
        colors = {"unsafe": "#94a3b8", "safe, not certified": "#fde68a", "certified": "#93c5fd"}
        figure = Figure((5.5, 5.4), layout="constrained")
        panel = figure.subplots()
        classes = (found["safe"] + found["certified"]).reshape(PIXELS, PIXELS)
        panel.pcolormesh(*grid, classes, cmap=ListedColormap(list(colors.values())), vmin=0, vmax=2)
        others = [f"x[{i}] = {x[i]:.3g}" for i in range(self._size) if i not in axes and x[i]]
        title = ", ".join(
            [
                *others,
                *["the rest of x zero"] * (self._size > 2 + len(others)),
                f"u = {u.round(3).tolist()}",
            ]
        )
        panel.set(xlabel=f"x[{axes[0]}]", ylabel=f"x[{axes[1]}]")
        panel.set_title(f"Slice at {title}", fontsize=10, wrap=True)
        legend = [Patch(color=color, label=name) for name, color in colors.items()]
        figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
        return figure
