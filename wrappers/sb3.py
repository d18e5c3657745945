"""A Gymnasium vector environment as a stable-baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv


class SB3VecEnv(VecEnv):
    """Resets in the same step, as SB3 expects. The inner environment must not reset by itself."""

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        self.env, self._actions = env, np.zeros(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        seeds: Any = list(self._seeds)
        if any(self._options):
            for row, options in enumerate(self._options):
                mask = np.arange(self.num_envs) == row
                observations, _ = self.env.reset(
                    seed=seeds, options={**options, "reset_mask": mask}
                )
        else:
            observations, _ = self.env.reset(seed=seeds)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, batched = self.env.step(self._actions)
        batched["TimeLimit.truncated"] = truncated & ~terminated
        keys = [key for key in batched if key[0] != "_" and not isinstance(batched[key], dict)]
        columns = [
            batched[key].tolist() if batched[key].ndim == 1 else batched[key] for key in keys
        ]
        infos = [dict(zip(keys, values, strict=True)) for values in zip(*columns, strict=True)]
        dones = terminated | truncated
        if dones.any():
            for row in np.flatnonzero(dones):
                infos[row]["terminal_observation"] = observations[row]
            observations, _ = self.env.reset(options={"reset_mask": dones})
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        value = getattr(self.env if hasattr(self.env, attr_name) else self.env.unwrapped, attr_name)
        per_env = attr_name in ("state", "measured_state", "params")
        return [value[row] if per_env else value for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError(self._no_single_envs("set_attr"))

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError(self._no_single_envs("env_method"))

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    @staticmethod
    def _no_single_envs(method: str) -> str:
        return (
            f"{method} needs separate environments, and this is one batch. Use SB3's make_vec_env."
        )
