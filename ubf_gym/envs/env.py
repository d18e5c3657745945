"""A built-in task as a Gymnasium environment."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.envs.settings import Options, Settings
from ubf_gym.envs.simulation import TaskInfo, task_info
from ubf_gym.envs.world import Gauges, World
from ubf_gym.validation import Numbers

if TYPE_CHECKING:
    from ubf_gym.envs.rendering import Renderer


class TaskEnv(World, gym.Env[np.ndarray, np.ndarray]):
    """Takes the physical input, enforces nothing, and reports violations.

    Args:
        task: The name of the task, such as "Quadrotor".
        render_mode: None, "rgb_array" or "human".
        layout: "fixed", or "random" to draw obstacles, start and goal at each reset.
        obstacles: Your own list of (centre, radius).
        goal: Your own goal position.
        terminate_on_goal: End the episode at the goal. On by default.
        terminate_on_violation: End the episode at the first violation. Off by default.
        wind: A constant vector that the filter's model does not know of.
        gusts: The bound on each component of a changing wind, which adds to the constant one.
        gust_mode: "random" switches between the corners of that box, and "hostile" always pushes
            towards the nearest wall or obstacle.
        mass: The real mass over the modelled one.
        sensor_noise: The bound of uniform noise on each measured coordinate of the position.
    """

    metadata: Options = {"render_modes": ["rgb_array", "human"], "render_fps": 50}  # noqa: RUF012

    def __init__(self, task: str, render_mode: str | None = None, **settings: Any) -> None:
        if render_mode is not None:
            validation.one_of("render_mode", render_mode, self.metadata["render_modes"])
        super().__init__(Settings(task, **settings), rows=None)
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": round(1 / self.task.dt)}
        self.action_space = self._settings.action_space
        self.observation_space = self._settings.observation_space
        self.final_gauges = self.gauges
        """For wrappers: the gauges as they stood just before the latest reset."""
        self._trail: list[np.ndarray] = []
        self._actions: tuple[np.ndarray, np.ndarray] | None = None
        self._renderer: Renderer | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_renderer": None}

    @World.state.setter  # type: ignore[attr-defined]
    def state(self, value: Numbers) -> None:
        """Move to a state, within the episode."""
        scene = self._scenes.view
        scene.point.x[:] = validation.array("state", value, (self.task.state_dim,))
        scene.counts.placements[...] += 1
        self._scenes.run(self._settings.simulation.observing)

    def reset(
        self, *, seed: int | None = None, options: Options | None = None
    ) -> tuple[np.ndarray, TaskInfo]:
        state = self._requested_state(options)
        super().reset(seed=seed)
        self.final_gauges = Gauges(*[gauge.copy() for gauge in self.gauges])
        self._begin(..., self.np_random, state)
        self._trail, self._actions = [], None
        if self.render_mode:
            self._record()
        observation = self._scenes.view.observation.astype(np.float32)
        return observation, task_info(self._scenes.score.tolist())

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, TaskInfo]:
        scenes, settings, scene = self._scenes, self._settings, self._scenes.view
        u = scene.point.u
        u[...] = validation.array("The action", action, u.shape)
        if settings.sensor_noise:
            scene.sensor_error[...] = settings.sensor_error(self.np_random)
        scenes.run(settings.simulation.stepping)
        reward, terminated, *_ = score = scenes.score.tolist()
        if self.render_mode:
            self._record()
        return scene.observation.astype(np.float32), reward, terminated > 0, False, task_info(score)

    def show_actions(self, proposed: np.ndarray, applied: np.ndarray) -> None:
        """For wrappers: the two rates to draw in the next frame, in action units."""
        self._actions = proposed, applied

    def _record(self) -> None:
        self._trail.append(self.state)
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn(
                "Nothing is rendered: pass render_mode='rgb_array' or 'human' to gym.make."
            )
            return None
        if self._renderer is None:
            from ubf_gym.envs.rendering import Renderer  # Matplotlib is slow to import

            self._renderer = Renderer(self.task, window=self.render_mode == "human")
        time = float(self.gauges.t)
        return self._renderer.draw(np.array(self._trail), self.params, time, self._actions)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
