"""The toll on corrections, which teaches a policy to do without its filter."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from ubf_gym.agents import safety_gymnasium
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers.factory import FILTERS
from ubf_gym.wrappers.single import InputRate

_RATES = {"flat": 0.05, "linear": 0.15, "full_at": 1.0}
_IN_FLIGHT = {"flat": 0.03, "linear": 0.1, "full_at": 490_000.0}
"""A quadrotor is corrected all the time until it can fly. Charged in full, it learns to creep."""


def for_new_run(config: dict[str, Any]) -> dict[str, float] | None:
    """`Tolled`'s rates for PPO on a task under a named filter, unless `penalty` is given."""
    if entry := safety_gymnasium.TASKS.get(config["task"]):
        is_due = config["filter"] is None and "penalty" not in config["env_kwargs"]
        return entry.toll if is_due and config["algorithm"] == "ppo" else None
    filter = FILTERS.get(config["filter"])
    corrects = config["task"] in TASKS and filter is not None and filter.wrapper is not InputRate
    if not corrects or config["algorithm"] != "ppo" or "penalty" in config["filter_options"]:
        return None
    return dict(_IN_FLIGHT if config["task"] == "Quadrotor" else _RATES)


class Tolled(VecEnvWrapper):
    """A corrected step loses `flat + linear · correction` of its reward, from step `full_at` on.

    Until then the toll rises from 0. `steps` have been taken before.
    Under a square, small corrections are nearly free, and the policy learns to graze the filter.
    """

    def __init__(
        self, env: VecEnv, steps: float, flat: float, linear: float, full_at: float
    ) -> None:
        super().__init__(env)
        self._steps, self._flat, self._linear, self._full_at = steps, flat, linear, full_at

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        corrections = np.array([info["correction"] for info in infos], np.float32)
        tolls = np.where(corrections > 0, self._flat + self._linear * corrections, 0)
        self._steps += self.num_envs
        return observations, rewards - min(self._steps / self._full_at, 1.0) * tolls, dones, infos
