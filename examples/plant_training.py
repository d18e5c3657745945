"""Train PPO on HalfCheetahs of ±20% mass, friction and gear, under a speed limit.

Each episode has another robot. "exact" copies it, and "model" only sees its observations.
Run it again with the same folder to resume.

Both shields are given two constant backups, a horizon of 3 or 2 steps, and `advance=`.
"""

import argparse
import json
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np
import plants
import torch
from plant_table import ROOMS, with_fixed_room
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from ubf_gym import load_backup
from ubf_gym.wrappers import shield

COPIES, STAGE = 8, 20_480
BRAKES = np.zeros(6), np.array([-0.5, 0, 0, -0.5, 0, 0])


class Redrawn(gym.Wrapper):
    """Another robot in each episode. It judges each step by its true speed."""

    factors = np.ones(3)

    def reset(self, *, seed: int | None = None, options: Any = None) -> plants.Reset:
        result = self.env.reset(seed=seed, options=options)
        before, self.factors = self.factors, self.np_random.uniform(0.8, 1.2, 3)
        plants.rescale(self.unwrapped, self.factors / before)
        return result


def advance(sim: Any, action: np.ndarray) -> tuple[bool, dict[str, float]]:
    data, before = sim.data, sim.data.qpos.item(0)
    data.ctrl = action
    mujoco.mj_step(sim.model, data, sim.frame_skip)
    return False, {"x_velocity": (data.qpos.item(0) - before) / sim.dt}


def no_torque(sim: Any) -> np.ndarray:
    return BRAKES[0]


def thighs_back(sim: Any) -> np.ndarray:
    return BRAKES[1]


def make(kind: str, folder: Path) -> gym.Env:
    options: dict[str, Any] = {"backup": [no_torque, thighs_back], "advance": advance}
    if kind == "model":
        options |= {"model": plants.cheetah, "sync": plants.set_cheetah, "horizon": 2}
        options["seconds"] = 200
        if (saved := folder / "backup.json").exists():
            options["backup"] = load_backup(saved, options["backup"])
    else:
        options |= {"horizon": 3, "max_twin_steps": 20_000}
    plant = gym.wrappers.TimeLimit(Redrawn(plants.cheetah().unwrapped), 1000)
    return shield(plant, plants.below_the_limit, **options)


class Tally(BaseCallback):
    def __init__(self) -> None:
        super().__init__()
        self.totals = dict.fromkeys(["steps", "violations", "changed", "uncertified"], 0.0)
        self.totals |= {"correction": 0.0, "reward": 0.0, "fastest": 0.0}

    def count(self, infos: list[dict[str, Any]]) -> None:
        for info in infos:
            self.totals["steps"] += 1
            self.totals["violations"] += plants.below_the_limit(None, info) < 0
            self.totals["changed"] += info["correction"] > 1e-6
            self.totals["uncertified"] += info["filter_status"] == "uncertified"
            self.totals["correction"] += info["correction"]
            self.totals["reward"] += info["reward_forward"] + info["reward_ctrl"]
            self.totals["fastest"] = max(self.totals["fastest"], info["x_velocity"])

    def _on_step(self) -> bool:
        self.count(self.locals["infos"])
        return True


def train(kind: str, folder: Path, steps: int, seed: int) -> PPO:
    make(kind, folder).get_wrapper_attr("backup").save(folder / "backup.json")
    copies = SubprocVecEnv([partial(make, kind, folder)] * COPIES, "fork")
    if (folder / "model.zip").exists():
        model = PPO.load(folder / "model.zip", VecNormalize.load(str(folder / "scaling"), copies))
        model.set_random_seed(seed + model.num_timesteps)
    else:
        policy = {"log_std_init": -1.2, "activation_fn": torch.nn.ReLU, "net_arch": [128, 128]}
        settings: dict[str, Any] = {"n_steps": 256, "batch_size": 256, "n_epochs": 8}
        settings |= {"gamma": 0.97, "gae_lambda": 0.85, "ent_coef": 0.004, "policy_kwargs": policy}
        model = PPO("MlpPolicy", VecNormalize(copies, gamma=0.97), seed=seed, **settings)
    while model.num_timesteps < steps:
        rate = 3e-5 + 5.7e-4 * (1 - model.num_timesteps / steps)
        model.lr_schedule = lambda _, rate=rate: rate  # type: ignore[misc]
        model.learn(STAGE, tally := Tally(), reset_num_timesteps=False)
        model.save(folder / "model.zip")
        model.env.save(str(folder / "scaling"))  # type: ignore[union-attr]
        tally.totals["lowered"] = copies.get_attr("guarantee").count("none")
        with (folder / "stages.jsonl").open("a") as log:
            print(json.dumps({key: float(x) for key, x in tally.totals.items()}), file=log)
    return model


def evaluate(env: gym.Env, model: PPO, episodes: int, first: int = 10_000) -> dict[str, float]:
    tally, scaling = Tally(), model.get_vec_normalize_env()
    assert scaling is not None
    for seed in range(first, first + episodes):
        observation, is_over = env.reset(seed=seed)[0], False
        while not is_over:
            action = model.predict(scaling.normalize_obs(observation), deterministic=True)[0]
            observation, _, _, is_over, info = env.step(action)
            tally.count([info])
    return tally.totals


def baselines(model: PPO, episodes: int) -> Iterator[tuple[str, dict[str, float]]]:
    """Under the nominal model alone, and with the least room that holds on other seeds."""
    options = {"backup": [no_torque, thighs_back], "advance": advance, "horizon": 2, "steps": 256}
    fixed = with_fixed_room(plants.SETUPS["HalfCheetah"], **options)
    yield "Nominal", evaluate(fixed(0.0), model, episodes)
    for share in ROOMS[1:]:
        tuning = (evaluate(fixed(share), model, 1, seed) for seed in range(episodes))
        if not any(totals["violations"] for totals in tuning):
            break
    yield f"Nominal, {share:.0%} room", evaluate(fixed(share), model, episodes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["exact", "model"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--baselines", type=int, default=0, help="episodes under the nominal model")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    torch.set_num_threads(1)
    model = train(given.kind, given.folder, given.steps, given.seed)
    stages = [json.loads(line) for line in (given.folder / "stages.jsonl").read_text().splitlines()]
    trained = {key: sum(stage[key] for stage in stages) for key in stages[0]}
    trained["fastest"] = max(stage["fastest"] for stage in stages)
    last = evaluate(env := make(given.kind, given.folder), model, given.episodes)
    print(env.get_wrapper_attr("backup"))
    watched = sum(STAGE * (1 - stage["lowered"] / COPIES) for stage in stages) / 1000
    print(f"{stages[-1]['lowered']:.0f} copies lowered their guarantee, in {watched:.0f} episodes.")
    others = baselines(model, given.baselines) if given.baselines else ()
    for name, x in chain([("Training", trained), ("Last policy", last)], others):
        steps = x["steps"]
        print(
            f"{name}: {steps:,.0f} steps, {x['violations']:.0f} violations, "
            f"{x['uncertified']:.0f} uncertified, {x['changed'] / steps:.0%} changed, mean "
            f"correction {x['correction'] / steps:.2f}, top speed {x['fastest']:.3f}, "
            f"return {1000 * x['reward'] / steps:,.0f}"
        )


if __name__ == "__main__":
    main()
