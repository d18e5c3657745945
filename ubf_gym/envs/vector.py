"""Many copies of a built-in task, stepped in one call on all cores."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ubf_gym import validation
from ubf_gym.envs.settings import Settings, step_limit
from ubf_gym.envs.simulation import Score, task_info
from ubf_gym.envs.world import Gauges, World

_mask_name = cache("_{}".format)


def with_masks(info: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add the `_key` arrays by which Gymnasium marks the environments that an entry holds for."""
    masks = np.repeat(mask[None], len(info), axis=0)
    return info | dict(zip(map(_mask_name, info), masks, strict=True))


class TaskVectorEnv(gym.vector.VectorEnv):
    """Environment i behaves exactly as a `TaskEnv` that was seeded with `seed + i`."""

    def __init__(
        self,
        task: str,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if render_mode is not None or AutoresetMode(autoreset_mode) is AutoresetMode.SAME_STEP:
            raise ValueError(
                "The native vector environment neither renders nor resets in the same step. For "
                "those, pass vectorization_mode='sync' to gym.make_vec."
            )
        self.num_envs = validation.count("num_envs", num_envs)
        self.metadata = {"autoreset_mode": AutoresetMode(autoreset_mode), "render_modes": []}
        self._world = World(self.num_envs, Settings(task, **settings))
        self.task, self._limit = self._world.task, step_limit(max_episode_steps)
        self.single_action_space = self._world.settings.action_space
        self.single_observation_space = self._world.settings.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._steps = np.zeros(self.num_envs, int)
        self._ended = np.zeros(self.num_envs, bool)

    @property
    def state(self) -> np.ndarray:
        """The true states, one per row."""
        return self._world.table.view.point.x.copy()

    @property
    def measured_state(self) -> np.ndarray:
        return self._world.table.view.measured.copy()

    @property
    def params(self) -> np.ndarray:
        return self._world.table.view.point.params.copy()

    @property
    def wind(self) -> np.ndarray:
        return self._world.wind

    @property
    def gauges(self) -> Gauges:
        """For wrappers: what they read at each step, without a copy."""
        return self._world.gauges

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must hold {self.num_envs} Booleans, not {mask!r}.")
        state = self._world.requested_state(options)
        seeds: Any = seed
        if isinstance(seed, int | np.integer):
            seeds = range(int(seed), int(seed) + self.num_envs)
        if seeds is not None and len(seeds) != self.num_envs:
            raise ValueError(f"Give one seed, or one for each of the {self.num_envs} environments.")
        for row in np.flatnonzero(mask).tolist():
            if (
                own := None if seeds is None else seeds[row]
            ) is not None or row not in self._generators:
                self._generators[row] = np_random(own)[0]
            self._begin(row, state)
        info = task_info(*np.where(mask, self._world.score.T, 0.0).copy()[2:])
        return self._world.table.view.observation.astype(np.float32), with_masks(info, mask)

    def _begin(self, row: int, state: np.ndarray | None) -> None:
        self._world.reset(row, self._generators[row], state)
        self._steps[row], self._ended[row] = 0, False

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        world, scene = self._world, self._world.table.view
        ended = np.flatnonzero(self._ended).tolist()
        if len(self._generators) < self.num_envs or (
            ended and self.metadata["autoreset_mode"] is AutoresetMode.DISABLED
        ):
            raise gym.error.ResetNeeded(
                "Call reset first, for each environment that is not running."
            )
        scene.point.u[:] = validation.array("The actions", actions, scene.point.u.shape)
        if world.settings.sensor_noise:
            for row in np.flatnonzero(~self._ended).tolist():
                world.draw_noise(row, self._generators[row])
        world.table.run(world.settings.simulation.stepping)
        self._steps += 1
        for row in ended:
            self._begin(row, None)
        score = Score(*world.score.T.copy())
        terminated, truncated = score.terminated > 0, self._steps >= self._limit
        self._ended = terminated | truncated
        info = with_masks(task_info(*score[2:]), np.ones(self.num_envs, bool))
        return scene.observation.astype(np.float32), score.reward, terminated, truncated, info
