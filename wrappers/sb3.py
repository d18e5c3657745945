"""Vector environments for stable-baselines3."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from ubf_gym.backups.backup import EVIDENCE, GUARANTEES

_ONE_ROW_EACH = ("state", "measured_state", "params")
_BATCH_ARGUMENTS = ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")


def _unbatched(batched: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """One `info` for each environment, with only the entries that the masks give it."""
    keys = [key for key in batched if not (key.startswith("_") and key[1:] in batched)]
    rows = (
        zip(*(_column(batched[key], count) for key in keys), strict=True) if keys else [()] * count
    )
    infos = [dict(zip(keys, values, strict=True)) for values in rows]
    for key in keys:
        if (mask := batched.get(f"_{key}")) is not None and np.count_nonzero(mask) < count:
            for row in np.flatnonzero(~mask).tolist():
                del infos[row][key]
    return infos


def _column(entry: np.ndarray | dict[str, Any], count: int) -> Any:
    if isinstance(entry, dict):
        return _unbatched(entry, count)
    return entry.tolist() if entry.ndim == 1 else entry


def _selected(batched: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    return {
        key: _selected(entry, rows) if isinstance(entry, dict) else entry[rows]
        for key, entry in batched.items()
    }


def _single_spec(spec: EnvSpec) -> EnvSpec:
    kwargs = {key: value for key, value in spec.kwargs.items() if key not in _BATCH_ARGUMENTS}
    limit = spec.kwargs.get("max_episode_steps", spec.max_episode_steps)
    return replace(spec, kwargs=kwargs, max_episode_steps=None if limit == -1 else limit)


class SB3VecEnv(VecEnv):
    """Resets in the same step, as SB3 expects. The inner environment must not reset by itself."""

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        self.env, self._actions = env, np.zeros(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        if any(self._options):
            for row, options in enumerate(self._options):
                observations = self._reset(np.arange(self.num_envs) == row, self._seeds, options)
        else:
            observations, info = self.env.reset(seed=list(self._seeds))  # type: ignore[arg-type]
            self.reset_infos[:] = _unbatched(info, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _reset(self, mask: np.ndarray, seeds: Any, options: dict[str, Any]) -> np.ndarray:
        """Reset some of the environments, and return the observations of all."""
        observations, batched = self.env.reset(seed=seeds, options=options | {"reset_mask": mask})
        rows = np.flatnonzero(mask)
        for row, info in zip(rows, _unbatched(_selected(batched, rows), len(rows)), strict=True):
            self.reset_infos[row] = info
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, batched = self.env.step(self._actions)
        batched["TimeLimit.truncated"] = truncated & ~terminated
        infos, dones = _unbatched(batched, self.num_envs), terminated | truncated
        if dones.any():
            for row in np.flatnonzero(dones):
                infos[row]["terminal_observation"] = observations[row]
            observations = self._reset(dones, None, {})
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """What each environment would hold if it stood alone."""
        rows = self._get_indices(indices)
        if attr_name in ("action_space", "observation_space"):
            attr_name = f"single_{attr_name}"
        value = getattr(self._holder(attr_name), attr_name)
        if attr_name == "spec" and value is not None:
            value = _single_spec(value)
        return [value[row] if attr_name in _ONE_ROW_EACH else value for row in rows]

    def _holder(self, attr_name: str) -> gym.vector.VectorEnv:
        """The outermost layer that has the attribute, or else the innermost."""
        layer = self.env
        while not hasattr(layer, attr_name) and isinstance(layer, gym.vector.VectorWrapper):
            layer = layer.env
        return layer

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError(self._no_single_envs("set_attr"))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError(self._no_single_envs("env_method"))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    @staticmethod
    def _no_single_envs(method: str) -> str:
        return (
            f"{method} needs separate environments, and this is one batch. Use SB3's make_vec_env."
        )


class VecShield(VecEnvWrapper):
    """A `VecEnv` whose copies are shielded."""

    @property
    def guarantee(self) -> str:
        """The weakest of the copies'."""
        return min(self.get_attr("guarantee"), key=GUARANTEES.index)

    @property
    def evidence(self) -> str:
        return min(self.get_attr("evidence"), key=EVIDENCE.index)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """SB3 would set it on the outermost wrapper of each copy, which is now the shield."""
        self.venv.env_method("set_wrapper_attr", attr_name, value, indices=indices)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()
