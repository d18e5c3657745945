"""Train PPO unfiltered, behind a learned backup with a twin, or behind its barrier alone.

FOLDER/TASK/backup.json comes from learned_table.py. Run it again to resume.

All have the same settings. The shield's `penalty` is 1, which the returns leave out.
learned_picture.py draws the animation.
"""

import argparse
import json
from collections import Counter
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from fragile import PENALTY, TASKS, Judged
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ubf_gym import load_backup
from ubf_gym.wrappers import shield

FILTERS = "none", "twin", "barrier"
COPIES, STAGES, DISCOUNT = 16, 20, 0.995

backup_in = cache(load_backup)
"""Copies that share a backup share its compiled code."""


def make(task: str, kind: str, folder: Path, totals: Counter[str], **options: Any) -> gym.Env:
    env = TASKS[task].make(**options)
    if kind != "none":
        backup = backup_in(folder / task / "backup.json")
        env = shield(env, TASKS[task].safe, backup=backup, twin=kind == "twin", penalty=PENALTY)
    return Judged(env, task, totals)


def twin_steps(envs: list[gym.Env]) -> int:
    return sum(x.get_wrapper_attr("twin_steps") for x in envs if x.has_wrapper_attr("twin_steps"))


class Annealing(BaseCallback):
    """The learning rate falls to a tenth over the whole run, however often that is resumed."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self._steps = steps

    def _on_rollout_end(self) -> None:
        rate = 7e-4 * (1 - 0.9 * min(self.model.num_timesteps / self._steps, 1))
        self.model.lr_schedule = lambda _: rate

    def _on_step(self) -> bool:
        return True


def opened(run: Path, copies: DummyVecEnv, name: str = "last") -> PPO:
    return PPO.load(run / f"{name}.zip", VecNormalize.load(str(run / f"{name}.scaling"), copies))


def train(task: str, kind: str, folder: Path, seed: int, steps: int) -> PPO:
    run, totals = folder / task / f"{kind}-{seed}", Counter[str]()
    copies = DummyVecEnv([partial(make, task, kind, folder, totals)] * COPIES)
    if (run / "last.zip").exists():
        model = opened(run, copies)
        model.set_random_seed(seed + model.num_timesteps)
    else:
        length = min(256, steps // (STAGES * COPIES * 16) * 16)
        policy = {"log_std_init": -1.0, "activation_fn": torch.nn.ReLU, "net_arch": [128, 128]}
        settings: dict[str, Any] = {"n_steps": length, "batch_size": max(2 * length, 64)}
        settings |= {"gamma": DISCOUNT, "seed": seed, "policy_kwargs": policy}
        model = PPO("MlpPolicy", VecNormalize(copies, gamma=DISCOUNT), **settings)
        run.mkdir(parents=True, exist_ok=True)
    while (done := model.num_timesteps) < steps:
        totals.clear()
        totals["twin steps"] = -twin_steps(copies.envs)
        model.learn(min(steps // STAGES, steps - done), Annealing(steps), reset_num_timesteps=False)
        totals["twin steps"] += twin_steps(copies.envs)
        for name in ["last", "early"][: 1 if done else 2]:
            model.save(run / f"{name}.zip")
            model.env.save(str(run / f"{name}.scaling"))
        with (run / "stages.jsonl").open("a") as log:
            print(json.dumps(totals), file=log)
    return model


def evaluate(task: str, kind: str, folder: Path, model: PPO, episodes: int) -> Counter[str]:
    totals, scaling = Counter[str](), model.get_vec_normalize_env()
    assert scaling is not None
    env = make(task, kind, folder, totals)
    for seed in range(10_000, 10_000 + episodes):
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            action = model.predict(scaling.normalize_obs(observation), deterministic=True)[0]
            observation, _, terminated, truncated, _ = env.step(action)
            is_over = terminated or truncated
    return totals


def summary(totals: Counter[str]) -> str:
    steps, episodes = totals["steps"], totals["episodes"]
    line = f"{totals['falls']} falls in {steps:,} steps, return {totals['reward'] / episodes:,.1f}"
    line += f", {totals['distance'] / episodes:.1f} m" * ("distance" in totals)
    if "correction" in totals:
        line += (
            f", {totals['corrected'] / steps:.0%} changed, by {totals['correction'] / steps:.2f}"
        )
    return line + f", {totals['twin steps'] / steps:.1f} twin steps" * (totals["twin steps"] > 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("filter", choices=FILTERS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    task, kind, folder = given.task, given.filter, given.folder
    torch.set_num_threads(1)
    model = train(task, kind, folder, given.seed, given.steps or TASKS[task].training)
    run, trained = folder / task / f"{kind}-{given.seed}", Counter[str]()
    for line in (run / "stages.jsonl").read_text().splitlines():
        trained.update(json.loads(line))
    result = {"training": trained, "last": evaluate(task, kind, folder, model, given.episodes)}
    if kind != "none":
        result["filter off"] = evaluate(task, "none", folder, model, given.episodes)
    for name, totals in result.items():
        print(f"{task}, {kind}, seed {given.seed}, {name}: {summary(totals)}")


if __name__ == "__main__":
    main()
