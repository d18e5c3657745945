"""The penalty on corrections, which teaches a policy to do without its filter."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn


class VecCorrectionPenalty(VecEnvWrapper):
    """A corrected step loses `flat + linear · correction` of its reward, from step `full_at` on.

    Until then the penalty rises from 0. `steps` have been taken before.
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
        losses = np.where(corrections > 0, self._flat + self._linear * corrections, 0)
        self._steps += self.num_envs
        return observations, rewards - min(self._steps / self._full_at, 1.0) * losses, dones, infos
