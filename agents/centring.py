"""Reward scaling that stays sharp when a policy earns nearly the same in every step."""

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

FORGETTING = 1e-3
"""The weight of each new step, of all copies together, in the running statistics."""


class Centred(VecNormalize):
    """Takes the recent mean off each reward, and scales by the recent spread of what is left.

    `VecNormalize` scales by the spread of all returns since training began, beside which the last
    few percent are too small for the critic to resolve. Only for episodes that end by a time
    limit: where the agent can end one, a constant on the rewards changes the best policy.

    Stored runs refer to this class by its name.
    """

    mean, variance = 0.0, 1.0

    def _update_reward(self, reward: np.ndarray) -> None:
        self.mean += FORGETTING * (float(reward.mean()) - self.mean)
        self.returns = self.gamma * self.returns + reward - self.mean
        self.variance += FORGETTING * (float(np.square(self.returns).mean()) - self.variance)

    def normalize_reward(self, reward: np.ndarray) -> np.ndarray:
        return ((reward - self.mean) / self._spread).astype(np.float32)

    def unnormalize_reward(self, reward: np.ndarray) -> np.ndarray:
        return reward * self._spread + self.mean

    @property
    def _spread(self) -> float:
        return float(np.sqrt(self.variance + self.epsilon))
