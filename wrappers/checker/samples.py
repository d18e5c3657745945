"""Sample the region that a filter works in: what it certifies, and how long its backups need."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.barriers import tree
from ubf_gym.certifiers import diagnosis
from ubf_gym.certifiers.model import ModelCertifier
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.point import Point
from ubf_gym.validation import Numbers
from ubf_gym.wrappers.supervisor import Supervisor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLES, PIXELS = 3000, 161


def stacked(points: Sequence[Point]) -> Point:
    return Point(*map(np.array, zip(*points, strict=True)))


class Samples:
    """Points that were `visited`, and points drawn from the box `around` them."""

    def __init__(
        self, supervisor: Supervisor, visited: Sequence[Point], random: np.random.Generator
    ) -> None:
        certifier, task = supervisor.certifier, supervisor.stack.task
        assert isinstance(certifier, ModelCertifier)
        self.certifier, self._exact = certifier, certifier.design.problem.spec
        if task is not None and not supervisor.episodes.loop.judge:
            # A built-in task's filter enforces a set slightly smaller than the safe one.
            self._exact = (task.state_spec(guarded=False) & task.input_spec(guarded=False)).tree
        self.backend = "xla" if certifier.backend == "xla" else "auto"
        self.visited = z = stacked(
            [visited[i] for i in random.integers(len(visited), size=SAMPLES)]
        )
        self._size, both = z.x.shape[1], np.hstack([z.x, z.u])
        low, high = both.min(axis=0), both.max(axis=0)
        room = np.where(high > low, 0.15 * (high - low), 1.0)
        self._low, self._high = low - room, high + room
        x, u = np.hsplit(random.uniform(self._low, self._high, both.shape), [self._size])
        self.around = z._replace(x=x, u=u)

    def _classify(self, points: Point) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point is safe, and whether it is certified."""

        def classify(z: Point) -> tuple[Array, Array]:
            return tree.exact(self._exact, z) >= 0, self.certifier.afresh(z)[2].certified

        return map_rows(classify, backend=self.backend, z=points)  # type: ignore[return-value]

    def certified_share(self) -> float:
        safe, certified = self._classify(self.around)
        return float(certified.sum() / max(safe.sum(), 1))

    def horizon_advice(self, lost: Sequence[Point]) -> str:
        """For points without a certificate: a horizon in which a backup gets there from most."""
        if not lost or not self.certifier.sizings:
            return ""

        def needed(z: Point) -> Array:
            state, future, _ = self.certifier.afresh(z)
            ends = [
                (diagnosis.worst_fate(future, r, z.moved(state.expected)), r)
                for r in future.rollouts
            ]
            late = [
                (end.arrived & (end.step > r.last), end.step - r.pushed_steps) for end, r in ends
            ]
            return jnp.array([jnp.where(is_late, steps, jnp.inf) for is_late, steps in late]).min()

        steps = np.asarray(map_rows(needed, backend=self.backend, z=stacked(lost[:SAMPLES])))
        if (late := steps[np.isfinite(steps)]).size < len(steps) / 10:
            return ""
        return (
            f"After {late.size / len(steps):.0%} of them the backup is safe but arrives too late: "
            f"try horizon={10 * math.ceil(1.25 * late.max() / 10)}."
        )

    def plot(self, axes: tuple[int, int], x: Numbers | None, u: Numbers | None) -> "Figure":
        from matplotlib.colors import ListedColormap
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        if len(set(axes)) != 2 or not set(axes) <= set(range(self._size)):
            raise ValueError(
                f"axes must be two different components from 0 to {self._size - 1}, not {axes}."
            )
        base = Point(*(part[0] for part in self.visited))
        base = base._replace(
            x=validation.array("x", base.x if x is None else x, base.x.shape),
            u=validation.array("u", base.u if u is None else u, base.u.shape),
        )
        grid = np.meshgrid(*(np.linspace(self._low[i], self._high[i], PIXELS) for i in axes))
        points = jax.tree.map(lambda part: np.repeat(np.asarray(part)[None], PIXELS**2, 0), base)
        points.x[:, list(axes)] = np.stack(grid, axis=-1).reshape(-1, 2)
        classes = np.sum(self._classify(points), axis=0).reshape(PIXELS, PIXELS)
        colors = {"unsafe": "#94a3b8", "safe, not certified": "#fde68a", "certified": "#93c5fd"}
        figure = Figure((5.5, 5.4), layout="constrained")
        panel = figure.subplots()
        panel.pcolormesh(*grid, classes, cmap=ListedColormap(list(colors.values())), vmin=0, vmax=2)
        state = ", ".join("·" if i in axes else f"{value:.2g}" for i, value in enumerate(base.x))
        held = ", ".join(f"{value:.2g}" for value in base.u)
        panel.set(xlabel=f"x[{axes[0]}]", ylabel=f"x[{axes[1]}]")
        panel.set_title(f"Slice at x = ({state}), u = ({held})", fontsize=10, wrap=True)
        legend = [Patch(color=color, label=name) for name, color in colors.items()]
        figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
        return figure
