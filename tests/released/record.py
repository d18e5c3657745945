"""Seeded trajectories of each task under each named filter. Run on a release, it stores them."""

import sys
import warnings

import gymnasium as gym
import numpy as np

import ubf_gym  # noqa: F401

TASKS = ("SingleIntegrator", "DoubleIntegrator", "Quadrotor", "Corridor", "Bicycle")
TASKS += ("MovingObstacles",)
FILTERS = ("none", "penalty", "clf-cbf", "cbf", "clf-cbf-hard", "ubf-paper", "ubf-high-order")
FILTERS += ("ubf", "ubf-stable")
STATUSES = ("passed", "corrected", "backup", "uncertified")
STEPS = 60


def trajectory(task, filter):
    """By step and copy: state, input, reward, cost, barrier, status. None if it is refused."""
    try:
        env = gym.make_vec(f"UBF/{task}-v0", 2, filter=filter, max_episode_steps=40)
    except ValueError:
        return None
    random, rows = np.random.default_rng(0), []
    held = random.choice([-1.0, 1.0], env.single_action_space.shape)
    env.reset(seed=0)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(STEPS):
            _, reward, _, _, info = env.step(np.stack([random.uniform(-1, 1, held.shape), held]))
            codes = [STATUSES.index(status) for status in info["filter_status"]]
            columns = info["input"], reward, info["cost"], info["barrier"], codes
            rows.append(np.column_stack([env.unwrapped.state, *columns]))
    return np.array(rows)


if __name__ == "__main__":
    found = {f"{task} {name}": trajectory(task, name) for task in TASKS for name in FILTERS}
    np.savez_compressed(sys.argv[1], **{key: v for key, v in found.items() if v is not None})
