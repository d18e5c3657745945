"""The penalty on a fall, which keeps a legged robot from learning to dive."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn


class VecFallPenalty(VecEnvWrapper):
    """A step that ends its episode before the time limit loses `penalty` of its reward.

    A discount nearer to 1 ends the diving too, but the robot may then only learn to stand.
    """

    def __init__(self, env: VecEnv, penalty: float) -> None:
        super().__init__(env)
        self._penalty = penalty

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        falls = dones & ~np.array([info.get("TimeLimit.truncated", False) for info in infos])
        return observations, rewards - np.float32(self._penalty) * falls, dones, infos
