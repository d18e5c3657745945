"""Measure a shield whose true risk is known, and count how often the bound covers it."""

from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym.wrappers import measure_risk, shield

RISK, EPISODES, STEPS = 0.04, 100, 2


class Lightning(gym.Env):
    """No action reaches x = 1 in an episode, but in its last step lightning may throw it there."""

    action_space = gym.spaces.Box(-1.0, 1.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, gain: float = 0.1) -> None:
        self.gain = gain

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.x, self.steps = 0.0, 0
        return np.zeros(1), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.steps += 1
        is_struck = self.steps == STEPS and self.np_random.random() < RISK
        self.x += self.gain * float(action[0]) + 2 * is_struck
        return np.array([self.x]), 0.0, False, self.steps == STEPS, {}


def covered(env: gym.Env, repeats: int) -> list[Any]:
    return [measure_risk(env, EPISODES, seed=seed, progress=False) for seed in range(repeats)]


def main() -> None:
    env = shield(
        Lightning(),
        lambda sim: 1 - sim.x,
        model=lambda rng: Lightning(rng.uniform(0.08, 0.12)),
        sync=lambda sim, observation: setattr(sim, "x", float(observation[0])),
        backup=lambda observation: -np.ones(1),
        horizon=2,
    )
    bounds = np.array([risk.bound for risk in covered(env, 200)])
    print(
        f"{np.sum(bounds >= RISK)} of {len(bounds)} bounds at 95% cover the true risk of "
        f"{RISK:.0%}. Their median is {np.median(bounds):.1%}."
    )


if __name__ == "__main__":
    main()
