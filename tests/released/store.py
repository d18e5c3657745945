"""Run on release 03634ea, as `python -m released.store FOLDER`, it writes each kind of file."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import gymnasium as gym
from released import line

from ubf_gym import find_backup
from ubf_gym.agents import recipes, runs
from ubf_gym.benchmarks import BenchmarkConfig, benchmark
from ubf_gym.wrappers import CLFCBFFilter, InputRate, UBFSafetyFilter, shield

LINE = "released.line:make"


def store_backups(folder):
    """The shield's own backup is `formats/1/cartpole.json`, byte for byte."""
    pole = shield(gym.make("CartPole-v1"), line.upright)
    (folder / "shield-spec.pkl").write_bytes(pickle.dumps(pole.spec))
    find_backup(line.CART, line.TRACK, 30, seconds=8).save(folder / "model.json")


def store_specs(folder):
    task = "UBF/SingleIntegrator-v0"
    envs = {
        "bare": gym.make(task),
        "named": gym.make(task, filter="ubf", filter_options={"gamma": 0.5}),
        "named baseline": gym.make(task, filter="cbf"),
        "named unfiltered": gym.make(task, filter="penalty"),
        "ubf": UBFSafetyFilter(gym.make(task), gamma=0.5),
        "baseline": CLFCBFFilter(gym.make(task), clf=False),
        "unfiltered": InputRate(gym.make(task)),
    }
    specs = {name: json.loads(env.spec.to_json()) for name, env in envs.items()}
    (folder / "specs.json").write_text(json.dumps(specs) + "\n")


def store_runs(folder):
    """Tiny networks, under all the settings that make a stored run import from the library."""
    settings = {"n_steps": 16, "batch_size": 32, "n_epochs": 1, "gamma": 0.9}
    settings |= {"learning_rate": recipes.settling_rate, "policy_kwargs": {"net_arch": []}}
    rates = {"flat": 0.5, "linear": 0.5, "full_at": 100.0}
    for filter in "ubf", "lagrangian":
        recipe = recipes.Recipe(2, 64, settings, rates, is_centred=filter == "ubf")
        out = folder / f"run-{filter}"
        runs.carry_out(runs.configured(LINE, "ppo", filter, 0, {}, {}), recipe, None, out)
        shutil.rmtree(out / "tensorboard")
        (out / ".lock").unlink(missing_ok=True)


def store_benchmark(folder):
    config = BenchmarkConfig(
        tasks=["SingleIntegrator", LINE],
        filters=["none", "ubf"],
        agents=["held", "trained"],
        episodes=2,
        seeds=1,
        steps=1,
        trained_episodes=1,
        penalties=(),
        search_budget=2,
        search_episodes=1,
    )
    assert not benchmark(config, folder / "benchmark", workers=1)["failures"]
    (folder / "benchmark" / "report.html").unlink()


if __name__ == "__main__":
    for store in store_backups, store_specs, store_runs, store_benchmark:
        store(Path(sys.argv[1]))
