"""Vector environments for stable-baselines3."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from ubf_gym.envs.settings import Options
from ubf_gym.systems.twins.layers import unwrap
from ubf_gym.wrappers.inner.protocol import Info
from ubf_gym.wrappers.vector_shielding import BATCH_ARGUMENTS, ShieldedCopies

_ONE_ROW_EACH = ("state", "measured_state", "params")
_ONE_BATCH = "{} needs separate environments, and this is one batch. Use SB3's make_vec_env."


def _unbatched(batched: Info, count: int, rows: np.ndarray | slice = slice(None)) -> list[Info]:
    """An `info` for each of the `count` rows, with only the entries that the masks give it."""

    def column(entry: np.ndarray | Info) -> Iterable[object]:
        if isinstance(entry, dict):
            return _unbatched(entry, count, rows)
        return entry[rows].tolist() if entry.ndim == 1 else entry[rows]

    keys = [key for key in batched if not (key.startswith("_") and key[1:] in batched)]
    lines = zip(*(column(batched[key]) for key in keys), strict=True) if keys else [()] * count
    infos = [dict(zip(keys, values, strict=True)) for values in lines]
    for key in keys:
        if (mask := batched.get(f"_{key}")) is not None and np.count_nonzero(mask) < len(mask):
            for row in np.flatnonzero(~mask[rows]).tolist():
                del infos[row][key]
    return infos


def _single_spec(spec: EnvSpec) -> EnvSpec:
    kwargs = {key: value for key, value in spec.kwargs.items() if key not in BATCH_ARGUMENTS}
    limit = kwargs.pop("max_episode_steps", spec.max_episode_steps)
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

    def _reset(self, mask: np.ndarray, seeds: Any, options: Options) -> np.ndarray:
        """Reset some of the environments, and return the observations of all."""
        observations, batched = self.env.reset(seed=seeds, options=options | {"reset_mask": mask})
        rows = np.flatnonzero(mask)
        for row, info in zip(rows, _unbatched(batched, len(rows), rows), strict=True):
            self.reset_infos[row] = info
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Info]]:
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
        holders = (layer for layer in unwrap(self.env) if hasattr(layer, attr_name))
        value = getattr(next(holders, self.env.unwrapped), attr_name)
        if attr_name == "spec" and value is not None:
            value = _single_spec(value)
        return [value[row] if attr_name in _ONE_ROW_EACH else value for row in rows]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError(_ONE_BATCH.format("set_attr"))

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> NoReturn:
        raise NotImplementedError(_ONE_BATCH.format("env_method"))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class VecShield(VecEnvWrapper, ShieldedCopies):
    """A `VecEnv` whose copies are shielded."""

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """SB3 would set it on the outermost wrapper of each copy, which is now the shield."""
        self.venv.env_method("set_wrapper_attr", attr_name, value, indices=indices)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()
