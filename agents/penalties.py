"""What a policy loses in training, so that it learns to do without its filter, and not to dive."""

from typing import NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from ubf_gym.wrappers.inner.protocol import Info


class Toll(NamedTuple):
    """A corrected step loses `flat + linear · correction`, from step `full_at` on.

    Until then the loss rises from 0. Under a square, small corrections are nearly free, and the
    policy learns to graze the filter. Runs store these fields by name.
    """

    flat: float
    linear: float
    full_at: float = 1.0
    is_myopic: bool = False
    """Whether `AdvantagePenalty` takes it, and not `VecRewardPenalty`."""
    near: float = 0.0
    """A step that passes with a barrier below this loses part of `flat`, and all of it at 0.

    A rare loss that comes all at once is mostly noise. This one shows the way from the limit.
    """

    def losses(self, infos: list[Info], steps: float, unit: float = 1.0) -> np.ndarray:
        corrections = np.array([info["correction"] / unit for info in infos], np.float32)
        passing: np.ndarray | float = 0.0
        if self.near:
            barriers = np.array([info["barrier"] for info in infos], np.float32)
            passing = self.flat * np.clip(1 - barriers / self.near, 0, 1) ** 2
        losses = np.where(corrections > 0, self.flat + self.linear * corrections, passing)
        return min(steps / self.full_at, 1.0) * losses


class VecRewardPenalty(VecEnvWrapper):
    """Takes a toll from the rewards, and `fall` where an episode ends before its time limit.

    `steps` have been taken before. A discount nearer to 1 ends the diving too, but the robot may
    then only learn to stand.
    """

    def __init__(self, env: VecEnv, steps: float, toll: Toll | None, fall: float = 0.0) -> None:
        super().__init__(env)
        self._steps, self._toll, self._fall = steps, toll, np.float32(fall)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._steps += self.num_envs
        if self._toll:
            rewards = rewards - self._toll.losses(infos, self._steps)
        if self._fall:
            falls = dones & ~np.array([info.get("TimeLimit.truncated", False) for info in infos])
            rewards = rewards - self._fall * falls
        return observations, rewards, dones, infos


class AdvantagePenalty(BaseCallback):
    """Takes a toll from PPO's advantages, so that only the corrected action itself pays.

    A toll on the reward also blames the actions that led there, and so teaches a robot to stand
    still or to fall. Under a filter some action passes in every state, so they need no blame.
    The toll is in standard deviations of the advantage, and a correction in those of the action.
    """

    model: OnPolicyAlgorithm

    def __init__(self, toll: Toll) -> None:
        super().__init__()
        self._toll = toll

    def _on_rollout_start(self) -> None:
        self._losses = list[np.ndarray]()
        self._noise = self.model.policy.log_std.exp().mean().item()

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        self._losses.append(self._toll.losses(infos, self.num_timesteps, self._noise))
        return True

    def _on_rollout_end(self) -> None:
        advantages, losses = self.model.rollout_buffer.advantages, np.array(self._losses)
        # What the step before foretells is the state's doing, and would only be noise.
        before, now = losses[:-1], losses[1:]
        foretold = before * ((before * now).sum() / max((before * before).sum(), 1e-12))
        advantages -= advantages.std() * np.vstack((losses[:1], now - foretold))
