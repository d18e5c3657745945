"""Draw a task: the arena, the trail, and the proposed against the applied action."""

import logging
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from ubf_gym.envs.tasks import Task

OBSTACLE, GOAL, APPLIED, PROPOSED, WALL = "#64748b", "#16a34a", "#2563eb", "#f59e0b", "#e2e8f0"


def draw_scene(axes: Axes, task: Task, params: np.ndarray, t: float = 0.0, up: int = 1) -> None:
    """The free space, obstacles and goal, seen in the plane of x and coordinate `up`."""
    plane = [0, up]
    low, high = np.array(task.arena, float)[:, plane]
    axes.set(xlim=(low[0] - 0.3, high[0] + 0.3), ylim=(low[1] - 0.3, high[1] + 0.3))
    axes.set(aspect="equal", facecolor=WALL, xlabel="x (m)", ylabel=f"{'xyz'[up]} (m)")
    for corner, opposite in np.array(task.rooms, float)[:, :, plane]:
        axes.add_patch(Rectangle(corner, *(opposite - corner), facecolor="white", zorder=0))
    for row in task.obstacle_rows(params):
        center = tuple(np.asarray(task.obstacle_center(row, t))[plane])
        axes.add_patch(Circle(center, row[task.dims], color=OBSTACLE, alpha=0.75, linewidth=0))
    goal = tuple(params[plane])
    axes.add_patch(Circle(goal, task.goal_radius, color=GOAL, alpha=0.6, linewidth=0))


class Renderer:
    """Frames as arrays, or with `window` on the screen in real time."""

    def __init__(self, task: Task, window: bool) -> None:
        self._task, self._window = task, window
        size = 4 * task.dims - 1.6, 4
        if window:
            import matplotlib.pyplot as plt

            self._figure = plt.figure(figsize=size, dpi=100)
            if self._figure.canvas.required_interactive_framework:
                self._figure.show()
            else:
                logging.getLogger(__name__).warning("No display: use render_mode='rgb_array'.")
        else:
            self._figure = Figure(size, dpi=100)
            FigureCanvasAgg(self._figure)
        widths = [2.0] * (task.dims - 1) + [1.0]
        *self._views, self._bars = self._figure.subplots(1, task.dims, width_ratios=widths)
        self._figure.subplots_adjust(0.24 / task.dims - 0.02, 0.13, 0.98, 0.9, wspace=0.3)

    def draw(
        self,
        trail: np.ndarray,
        params: np.ndarray,
        t: float,
        actions: tuple[np.ndarray, np.ndarray] | None,
    ) -> np.ndarray | None:
        for up, axes in enumerate(self._views, 1):
            axes.clear()
            draw_scene(axes, self._task, params, t, up)
            axes.plot(trail[:, 0], trail[:, up], color=APPLIED, linewidth=1.5)
            axes.plot(trail[-1, 0], trail[-1, up], "o", color=APPLIED, markeredgecolor="white")
        self._views[0].set_title(f"{self._task.name}, t = {t:.2f} s", loc="left", fontsize=11)
        self._draw_actions(actions)
        canvas: Any = self._figure.canvas
        canvas.draw()
        if not self._window:
            return np.array(canvas.buffer_rgba())[..., :3].copy()
        if canvas.required_interactive_framework:
            canvas.start_event_loop(self._task.dt)
        return None

    def _draw_actions(self, actions: tuple[np.ndarray, np.ndarray] | None) -> None:
        axes, places = self._bars, np.arange(self._task.input_dim)
        axes.clear()
        proposed, applied = np.zeros((2, len(places))) if actions is None else actions
        axes.bar(places - 0.2, proposed, 0.4, color=PROPOSED, label="proposed")
        axes.bar(places + 0.2, applied, 0.4, color=APPLIED, label="applied")
        axes.axhline(0, color="black", linewidth=0.6)
        axes.set(ylim=(-1.1, 1.5), yticks=[-1, 0, 1])
        axes.set_xticks(places, self._task.input_names, fontsize=8)
        axes.set_title("rate / limit", fontsize=11)
        axes.legend(loc="upper center", frameon=False, fontsize=8)

    def close(self) -> None:
        if self._window:
            import matplotlib.pyplot as plt

            plt.close(self._figure)
