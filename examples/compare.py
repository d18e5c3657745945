"""Run an example with and without its filter: `python examples/compare.py pendulum`."""

import argparse
import importlib

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

EXAMPLES = ("pendulum", "mountain_car", "inverted_pendulum")


class Referee(gym.Wrapper):
    """Counts violations from the simulator's own state, whatever the filter believes."""

    def __init__(self, env, violates):
        super().__init__(env)
        self.violates, self.violations = violates, 0

    def step(self, action):
        result = self.env.step(action)
        self.violations += bool(self.violates(self.env))
        return result


def attack(env, steps, held):
    """The violations under random actions, or under full-scale ones held for about 40 steps."""
    random, space = np.random.default_rng(0), env.action_space
    action = space.high
    env.reset(seed=0)
    for _ in range(steps):
        if not held:
            action = random.uniform(space.low, space.high).astype(space.dtype)
        elif random.random() < 1 / 40:
            action = -action
        if any(env.step(action)[2:4]):
            env.reset()
    return env.violations


def learn(make_env, steps):
    """The violations while PPO trains, and its final return."""
    torch.set_num_threads(1)
    env = VecNormalize(make_vec_env(make_env, n_envs=16, seed=0))
    settings = {"n_steps": 128, "batch_size": 256, "learning_rate": 1e-3, "gamma": 0.97}
    agent = PPO("MlpPolicy", env, seed=0, device="cpu", **settings).learn(steps)
    violations, env.training = sum(env.get_attr("violations")), False
    return violations, evaluate_policy(agent, env, n_eval_episodes=32)[0]


def compare(name, attack_steps=100_000, train_steps=None):
    example = importlib.import_module(name)
    results = {}
    for label, build in ("unfiltered", example.make_unfiltered), ("filtered", example.make_env):

        def make_env(build=build):
            return Referee(build(), example.violates)

        attacks = [attack(make_env(), attack_steps, held) for held in (False, True)]
        results[label] = (*attacks, *learn(make_env, train_steps or example.STEPS))
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", choices=EXAMPLES)
    results = compare(parser.parse_args().example)
    print(f"{'Violations':<12}{'random':>8}{'held':>8}{'training':>10}{'return':>10}")
    for label, (random, held, training, reward) in results.items():
        print(f"{label:<12}{random:>8}{held:>8}{training:>10}{reward:>10.1f}")
