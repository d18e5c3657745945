"""Train on a task or an outside environment, with checkpoints to resume from and to reload."""

import shutil
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from ubf_gym import storage, validation
from ubf_gym.agents import (
    algorithms,
    copies,
    lagrangian,
    manifest,
    normalization,
    outside,
    recipes,
    toll,
)
from ubf_gym.agents.callback import SafetyCallback
from ubf_gym.agents.isolation import isolated
from ubf_gym.agents.recipes import Recipe
from ubf_gym.wrappers import factory
from ubf_gym.wrappers.naming import respelled
from ubf_gym.wrappers.options import check_env_options

CHECKPOINT_STEPS = 20_480
_OF_A_TASK = "cost", "filter_status", "is_success"


@dataclass
class Run:
    """A trained agent."""

    model: BaseAlgorithm
    config: dict[str, Any]
    """`task`, `algorithm`, `filter`, `filter_options`, `env_kwargs`, `seed` and, for the
    `lagrangian`, its `gains`."""
    history: list[dict[str, float]]
    """The learning curve, as in `SafetyCallback`."""
    statistics: VecNormalize | None = None
    """If there are any, the model expects `statistics.normalize_obs(observation)`."""
    reported: set[str] = field(default_factory=lambda: set(_OF_A_TASK))
    """Those of "cost", "is_success" and "filter_status" that the environment gave in `info`.
    Without "cost" nothing judged it, and the 0 violations in `history` mean nothing."""
    toll: dict[str, float] | None = None
    """What its rewards lost for corrections in training, beside the filter's own `penalty`."""

    def make_env(self, **env_kwargs: Any) -> gym.Env:
        """One environment like those that it was trained in, with observations normalised alike."""
        config = self.config
        settings = config["env_kwargs"] | env_kwargs
        if outside.is_outside(config["task"]):
            env = outside.make_env(config["task"], config["filter"], settings)
            if self.statistics is None or not self.statistics.norm_obs:
                return env
            return normalization.Normalized(env, self.statistics)
        return factory.make_env(
            config["task"], config["filter"], config["filter_options"], **settings
        )


def train(
    task: str,
    algorithm: str = "ppo",
    *,
    filter: str = "ubf",
    steps: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    filter_options: dict[str, Any] | None = None,
    env_kwargs: dict[str, Any] | None = None,
    on_progress: Callable[[dict[str, float]], None] | None = None,
) -> Run:
    """Train an agent with tuned settings. Torch's threads and the global seeds stay as they were.

    Args:
        task: A built-in task, by name ("Quadrotor") or id. Or an outside environment: a ready-made
            one's name, or "module:function" for a function that returns it.
        algorithm: "ppo", "sac", "td3" or, for Discrete actions with masks, "maskable-ppo".
        filter: A name from `docs/wrappers.md`, or "module:function" for your own wrapper. An
            outside environment keeps its own, except under "none" and "lagrangian".
        steps: The total number of environment steps. The default suits the task.
        seed: Seeds the agent and the environments.
        out: A folder for checkpoints and TensorBoard logs. If it holds this run, training resumes.
        filter_options: Passed to the filter's wrapper. For "lagrangian": cost_limit, kp, ki, kd.
            Unless `penalty` is given, PPO on a task pays a toll for corrections.
        env_kwargs: Passed to the task, or to an outside environment's function.
        on_progress: Called with each new point of the learning curve.
    """
    config = configured(task, algorithm, filter, seed, filter_options or {}, env_kwargs or {})
    recipe = recipes.recipe(config["algorithm"], config["task"])
    return carry_out(config, recipe, steps, out, on_progress)


def carry_out(
    config: dict[str, Any],
    recipe: Recipe,
    steps: int | None,
    out: str | Path | None = None,
    on_progress: Callable[[dict[str, float]], None] | None = None,
) -> Run:
    """The rest of `train`."""
    steps = recipe.steps if steps is None else validation.count("steps", steps)
    folder = None if out is None else Path(out)
    with nullcontext() if folder is None else manifest.claim(folder, config) as stored, isolated():
        charged = stored.get("toll") if stored else recipe.toll if toll.is_due(config) else None
        env = _environments(config, stored["n_envs"] if stored else recipe.n_envs)
        if charged:
            done = stored["history"][-1]["step"] if stored and stored["history"] else 0
            env = toll.Tolled(env, done, **charged)
        if folder is not None and stored and stored["checkpoint"]:
            run = _load(folder, stored, env)
            run.model.set_random_seed(config["seed"] + run.model.num_timesteps)  # other episodes
        else:
            run = _begin(config, recipe, env, charged)
            if folder is not None:
                _write_manifest(folder, run, None)
        if run.model.num_timesteps < steps:
            _learn(run, steps, folder, on_progress)
    if "cost" not in run.reported:
        warnings.warn(outside.UNJUDGED, validation.SafetyWarning, stacklevel=3)
    return run


def _begin(
    config: dict[str, Any], recipe: Recipe, env: VecEnv, charged: dict[str, float] | None
) -> Run:
    env.reset()  # settings that allow no start are refused before they take the folder
    is_outside = outside.is_outside(config["task"])
    env = copies.normalized(env, config, recipe) if is_outside else env
    model, reported = algorithms.build(config, env, recipe), set(() if is_outside else _OF_A_TASK)
    return Run(model, config, [], model.get_vec_normalize_env(), reported, charged)


def configured(
    task: str,
    algorithm: str,
    filter: str | None,
    seed: int,
    options: dict[str, Any],
    env_kwargs: dict[str, Any],
) -> dict[str, Any]:
    """A run's configuration, checked and spelt as it is stored."""
    task, gains = outside.environment_name(task), {}
    if respelled(filter or "", [lagrangian.NAME]) == lagrangian.NAME:
        gains, options = {"gains": lagrangian.checked(options)}, {}
    if outside.is_outside(task):
        filter = outside.filter_name(task, None if filter == "ubf" else filter, options)
    else:
        filter = factory.filter_name(filter or "")
        check_env_options(env_kwargs)
    algorithm, seed = algorithms.algorithm_name(algorithm, task), validation.count("seed", seed, 0)
    algorithms.algorithm_class(algorithm, filter)  # a missing package is named before any search
    config: dict[str, Any] = {"task": task, "algorithm": algorithm, "filter": filter, "seed": seed}
    return config | {"filter_options": options, "env_kwargs": env_kwargs} | gains


def _environments(config: dict[str, Any], count: int) -> VecEnv:
    if outside.is_outside(config["task"]):
        return copies.make(config, count)
    settings = {key: config[key] for key in ("filter", "env_kwargs")} | config["filter_options"]
    return factory.make_sb3_vec_env(config["task"], count, config["seed"], **settings)


def _learn(
    run: Run,
    steps: int,
    folder: Path | None,
    on_progress: Callable[[dict[str, float]], None] | None,
) -> None:
    model, saved = run.model, run.model.num_timesteps

    def on_point(point: dict[str, float]) -> None:
        nonlocal saved
        if outside.is_outside(run.config["task"]):
            run.reported.update(*callback.training_env.get_attr("reported"))
        if folder is not None and model.num_timesteps >= saved + CHECKPOINT_STEPS:
            _save(folder, run)
            saved = model.num_timesteps
        if on_progress:
            on_progress(point)

    callback = SafetyCallback(min(4096, max(steps // 8, 1)), on_point)
    callback.history, callback.watched = run.history, model.num_timesteps
    callback.totals |= {key: run.history[-1][key] for key in callback.totals if run.history}
    model.set_logger(
        configure(str(folder / "tensorboard"), ["tensorboard"]) if folder else Logger(None, [])
    )
    try:
        model.learn(
            steps - model.num_timesteps, callback, reset_num_timesteps=not model.num_timesteps
        )
        model.logger.dump(model.num_timesteps)
    finally:
        model.logger.close()
    if folder is not None:
        _save(folder, run)


def load_run(folder: str | Path) -> Run:
    """The latest checkpoint of a folder that `train` wrote. Like any SB3 file it can run code."""
    stored = manifest.read(Path(folder))
    if not stored["checkpoint"]:
        raise ValueError(f"{folder} has no checkpoint yet. Run the same training again.")
    with isolated():
        return _load(Path(folder), stored, None)


def load_statistics(folder: Path) -> VecNormalize | None:
    """The `VecNormalize` of a run's latest checkpoint, if it was trained under one."""
    return _statistics(folder, manifest.read(folder))


def _statistics(folder: Path, stored: dict[str, Any]) -> VecNormalize | None:
    if not stored.get("normalized"):
        return None
    return normalization.load(folder / stored["checkpoint"] / normalization.NAME)


def _load(folder: Path, stored: dict[str, Any], env: VecEnv | None) -> Run:
    checkpoint = folder / stored["checkpoint"]
    statistics = _statistics(folder, stored)
    if env is not None and statistics is not None:
        statistics.set_venv(env)
        env = statistics
    learner = algorithms.algorithm_class(stored["config"]["algorithm"], stored["config"]["filter"])
    model = learner.load(checkpoint / "model.zip", env, "cpu")
    if env is not None and isinstance(model, OffPolicyAlgorithm):
        model.load_replay_buffer(checkpoint / "replay.pkl", truncate_last_traj=False)
    reported = set(stored.get("reported", _OF_A_TASK))
    return Run(model, stored["config"], stored["history"], statistics, reported, stored.get("toll"))


def _write_manifest(folder: Path, run: Run, checkpoint: str | None) -> None:
    content = {"config": run.config, "n_envs": run.model.n_envs, "checkpoint": checkpoint}
    content |= {"toll": run.toll} if run.toll else {}
    if outside.is_outside(run.config["task"]):
        content |= {"normalized": run.statistics is not None, "reported": sorted(run.reported)}
    manifest.write(folder, content | {"versions": storage.versions(), "history": run.history})


def _save(folder: Path, run: Run) -> None:
    """Write a new checkpoint, point the manifest at it, and only then remove the old one."""
    previous = manifest.read(folder)["checkpoint"]
    checkpoint = folder / ("checkpoint-b" if previous == "checkpoint-a" else "checkpoint-a")
    checkpoint.mkdir(exist_ok=True)
    run.model.save(checkpoint / "model.zip")
    if run.statistics is not None:
        run.statistics.save(str(checkpoint / normalization.NAME))
    if isinstance(run.model, OffPolicyAlgorithm):
        run.model.save_replay_buffer(checkpoint / "replay.pkl")
    _write_manifest(folder, run, checkpoint.name)
    if previous:
        shutil.rmtree(folder / previous, ignore_errors=True)
