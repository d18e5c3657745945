"""Train PPO on an outside simulator with or without the shield, and count every violation.

python examples/shield_training.py NAME [--bare] [--masks] [--steps N]
"""

import argparse
from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from shield_table import violates
from simulators import SETUPS, Setup
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from ubf_gym import load_backup
from ubf_gym.wrappers import shield

COPIES = 8


class Judge(gym.Wrapper):
    def __init__(self, env: gym.Env, setup: Setup, totals: Counter[str]) -> None:
        super().__init__(env)
        self._setup, self._totals = setup, totals

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._totals.update(steps=1, violations=int(violates(self._setup, self, result[4])))
        self._totals[result[4].get("filter_status", "passed")] += 1
        return result


def train(name: str, steps: int, bare: bool, masks: bool, **options: Any) -> str:
    setup, totals = SETUPS[name], Counter[str]()

    def make() -> gym.Env:
        return Judge(
            setup.make() if bare else shield(setup.make(), setup.safe, **options), setup, totals
        )

    algorithm: Any = PPO
    if masks:
        from sb3_contrib import MaskablePPO as algorithm
    env = VecNormalize(make_vec_env(make, COPIES, seed=0))
    policy = {"log_std_init": -1} if isinstance(env.action_space, gym.spaces.Box) else {}
    model = algorithm(
        "MlpPolicy", env, n_steps=256, batch_size=128, policy_kwargs=policy, seed=0, device="cpu"
    )
    model.learn(steps)
    training, env.training, returns = totals.copy(), False, dict[int, float]()
    observations = env.reset()
    while len(returns) < COPIES:
        extra = {"action_masks": np.array(env.env_method("action_masks"))} if masks else {}
        observations, _, _, infos = env.step(
            model.predict(observations, deterministic=True, **extra)[0]
        )
        returns = {
            i: info["episode"]["r"] for i, info in enumerate(infos) if "episode" in info
        } | returns
    guarantee = "" if bare else f", guarantee {env.get_attr('guarantee')[0]}"
    return (
        f"{name}: {training['steps']:,} steps, {training['violations']:,} violations, "
        f"{training['uncertified']} uncertified, {1 - training['passed'] / training['steps']:.1%} "
        f"changed, final return {np.mean(list(returns.values())):.0f}{guarantee}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=SETUPS)
    parser.add_argument("--bare", action="store_true", help="without the shield")
    parser.add_argument("--masks", action="store_true", help="MaskablePPO, from sb3-contrib")
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seconds", type=float, default=50, help="for the backup's search")
    parser.add_argument("--guarantee", choices=["forever", "horizon"])
    parser.add_argument("--backup", type=load_backup, help="a saved one, in place of the search")
    torch.set_num_threads(1)
    print(train(**vars(parser.parse_args())))
