"""PPO-Lagrangian with a PID multiplier: the baseline that learns safety from `info["cost"]`.

`--filter lagrangian` filters nothing. A second critic learns the cost, which is 1 in a violating
step, and PPO follows the reward's advantage less λ times the cost's. After each rollout in which
episodes ended, a PID controller sets λ from their mean cost.

`cost_limit`, by default 0, is the violating steps per episode to stay within. Where a recipe cuts
the episodes in training, it is cut alike. `kp`, `ki` and `kd`, by default 0.1, 0.01 and 0.01, are
the gains on the excess cost, its sum, and its rise.

The default gains are those of OmniSafe's CPPOPID, which also smooths the proportional and
derivative terms; ours does not. OmniSafe's own PPO-Lagrangian has no PID controller: it learns λ
with Adam.

On the tasks it learns best with `--env terminate_on_violation=true --set kp=1 --set ki=0.1`.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.utils import obs_as_tensor

from ubf_gym import validation
from ubf_gym.agents.recipes import Options
from ubf_gym.wrappers.inner.protocol import Info

NAME = "lagrangian"


@dataclass(frozen=True)
class Gains:
    """The options of `lagrangian`. Errors are in violating steps per episode."""

    cost_limit: float = 0.0
    kp: float = 0.1
    ki: float = 0.01
    kd: float = 0.01


def checked(options: Options) -> dict[str, float]:
    """Every option's value, with the defaults for those that are not given."""
    defaults = asdict(Gains())
    validation.options(f"option of {NAME}", options, defaults)
    return {key: validation.number(key, v, zero=True) for key, v in (defaults | options).items()}


@dataclass
class Multiplier:
    """A PID controller on the cost per episode. Only a rising cost counts in its derivative."""

    gains: Gains
    value: float = 0.0
    integral: float = 0.0
    cost: float | None = None

    def update(self, cost: float) -> None:
        gains, error = self.gains, cost - self.gains.cost_limit
        rise = 0.0 if self.cost is None else max(cost - self.cost, 0.0)
        self.integral, self.cost = max(self.integral + gains.ki * error, 0.0), cost
        self.value = max(gains.kp * error + self.integral + gains.kd * rise, 0.0)


class PPOLagrangian(PPO):
    """PPO on the reward's advantage less a multiple of the cost's, which has a critic of its own.

    Args:
        gains: The fields of `Gains`. All other arguments are PPO's.
    """

    def __init__(self, *args: Any, gains: dict[str, float] | None = None, **kwargs: Any) -> None:
        self.multiplier = Multiplier(Gains(**gains or {}))
        super().__init__(*args, **kwargs)

    def _setup_model(self) -> None:
        super()._setup_model()
        spaces = self.observation_space, self.action_space
        # Only its value network is used. As a policy it takes any observation that PPO's does.
        self.cost_critic = self.policy_class(*spaces, self.lr_schedule, **self.policy_kwargs)
        self.cost_critic.to(self.device)
        self._costs: RolloutBuffer = type(self.rollout_buffer)(
            self.n_steps, *spaces, self.device, self.gae_lambda, self.gamma, self.n_envs
        )
        self._running = np.zeros(self.n_envs)
        self._finished: list[float] = []

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_costs", "_running", "_finished"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        modules, variables = super()._get_torch_save_params()
        return [*modules, "cost_critic", "cost_critic.optimizer"], variables

    def _update_info_buffer(self, infos: list[Info], dones: Any = None) -> None:
        """SB3 calls this after each step, before it stores that step."""
        super()._update_info_buffer(infos, dones)
        if "cost" not in infos[0]:
            raise ValueError(
                f'{NAME} learns from info["cost"], and this environment gives none. Set it in '
                "every step, above 0 on an unsafe one."
            )
        costs = np.array([info["cost"] for info in infos], float)
        self._running += costs
        for row in np.flatnonzero(dones):
            self._finished.append(self._running[row])
            self._running[row] = 0
            if infos[row].get("TimeLimit.truncated"):  # the costs would have gone on
                last = self.policy.obs_to_tensor(infos[row]["terminal_observation"])[0]
                costs[row] += self.gamma * self._cost_values(last).item()
        self._costs.rewards[self.rollout_buffer.pos] = costs

    @torch.no_grad()
    def _cost_values(self, observations: PyTorchObs) -> torch.Tensor:
        return self.cost_critic.predict_values(observations)  # type: ignore[operator]

    def train(self) -> None:
        if self._finished:
            self.multiplier.update(float(np.mean(self._finished)))
            self._finished.clear()
        self._estimate_costs()
        rewards, costs = self.rollout_buffer.advantages, self._costs.advantages
        # The costs' advantages keep their scale, or they would be pure noise once costs are rare.
        # PPO normalises the difference, so there is no need to divide it by 1 + the multiplier.
        rewards /= rewards.std() + 1e-8
        rewards -= self.multiplier.value * costs
        self._fit_cost_critic()
        super().train()
        self.logger.record("train/multiplier", self.multiplier.value)

    def _estimate_costs(self) -> None:
        """The costs' returns and advantages, over the rollout that has just been collected."""
        rollout, costs = self.rollout_buffer, self._costs
        seen: Any = rollout.observations
        is_dict = isinstance(seen, dict)
        flat: Any = (
            {k: np.concatenate(v) for k, v in seen.items()} if is_dict else np.concatenate(seen)
        )
        values = self._cost_values(obs_as_tensor(flat, self.device))
        costs.observations, costs.full = seen.copy(), True
        costs.values, costs.episode_starts = (
            values.cpu().numpy().reshape(costs.values.shape),
            rollout.episode_starts,
        )
        last: Any = self._last_obs, self._last_episode_starts
        costs.compute_returns_and_advantage(
            self._cost_values(obs_as_tensor(last[0], self.device)), last[1]
        )

    def _fit_cost_critic(self) -> None:
        critic: Any = self.cost_critic
        self._update_learning_rate(critic.optimizer)
        for _ in range(self.n_epochs):
            for batch in self._costs.get(self.batch_size):
                values = critic.predict_values(batch.observations).flatten()
                critic.optimizer.zero_grad()
                torch.nn.functional.mse_loss(values, batch.returns).backward()
                torch.nn.utils.clip_grad_norm_(critic.parameters(), self.max_grad_norm)
                critic.optimizer.step()
        self._costs.reset()
