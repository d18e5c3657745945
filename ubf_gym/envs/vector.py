"""Many copies of a built-in task, stepped in one call on all cores."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ubf_gym import validation
from ubf_gym.envs.settings import Options, Settings
from ubf_gym.envs.simulation import TaskInfo, task_info
from ubf_gym.envs.world import World
from ubf_gym.validation import Numbers

_mask_name = cache("_{}".format)


def with_masks(info: dict[str, Any], mask: np.ndarray) -> dict[str, Any]:
    """Add the `_key` arrays by which Gymnasium marks the environments that an entry holds for."""
    masks = np.repeat(mask[None], len(info), axis=0)
    return info | dict(zip(map(_mask_name, info), masks, strict=True))


class TaskVectorEnv(World, gym.vector.VectorEnv):
    """Environment i behaves exactly as a `TaskEnv` that was seeded with `seed + i`."""

    def __init__(
        self,
        task: str,
        num_envs: int,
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
        super().__init__(Settings(task, **settings), self.num_envs)
        self.single_action_space = self._settings.action_space
        self.single_observation_space = self._settings.observation_space
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(self.num_envs, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Options | None = None
    ) -> tuple[np.ndarray, TaskInfo]:
        options, count = dict(options or {}), self.num_envs
        mask = np.asarray(options.pop("reset_mask", np.ones(count, bool)))
        if mask.shape != (count,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must hold {count} Booleans, not {mask!r}.")
        state = self._requested_state(options)
        if isinstance(seed, int | np.integer):
            seed = range(int(seed), int(seed) + count)
        if seed is not None and len(seed) != count:
            raise ValueError(f"Give one seed, or one for each of the {count} environments.")
        for row in np.flatnonzero(mask).tolist():
            own = None if seed is None else seed[row]
            if own is not None or row not in self._generators:
                self._generators[row] = np_random(own)[0]
            self._begin(row, self._generators[row], state)
            self._ended[row] = False
        info = task_info(np.where(mask, self._scenes.score.T, 0.0).copy())
        return self._scenes.view.observation.astype(np.float32), with_masks(info, mask)

    def step(
        self, actions: Numbers
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, TaskInfo]:
        scene, settings = self._scenes.view, self._settings
        ended = np.flatnonzero(self._ended).tolist()
        is_stuck = ended and self.metadata["autoreset_mode"] is AutoresetMode.DISABLED
        if is_stuck or len(self._generators) < self.num_envs:
            raise ResetNeeded("Call reset first, for each environment that is not running.")
        scene.point.u[:] = validation.array("The actions", actions, scene.point.u.shape)
        if settings.sensor_noise:
            for row in np.flatnonzero(~self._ended).tolist():
                scene.sensor_error[row] = settings.sensor_error(self._generators[row])
        self._scenes.run(settings.simulation.stepping)
        for row in ended:
            self._begin(row, self._generators[row], None)
        reward, terminated, *_ = score = list(self._scenes.score.T.copy())
        terminated, truncated = terminated > 0, scene.point.t > settings.time_limit
        self._ended = terminated | truncated
        info = with_masks(task_info(score), np.ones(self.num_envs, bool))
        return scene.observation.astype(np.float32), reward, terminated, truncated, info
