"""Train on a task or an outside environment, with checkpoints to resume from and to reload.

A checkpoint is saved every 20,480 steps. The same command resumes from it, also with more
`--steps`; episodes in progress start afresh. A folder that holds another run, or in which one is
training, is refused. On a task, `train` ends with 100 deterministic episodes: success while
training can be a CLF's doing.

`train` runs on one torch thread and seeds the global generators, and puts both back afterwards.
SAC's and TD3's settings are tried on the double integrator only.
"""

import shutil
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from ubf_gym import storage, validation
from ubf_gym.agents import algorithms, environments, lagrangian, manifest, normalization, recipes
from ubf_gym.agents.callback import OnPoint, Point, SafetyCallback
from ubf_gym.agents.isolation import isolated
from ubf_gym.agents.manifest import Config
from ubf_gym.agents.outside import REPORTS, UNJUDGED
from ubf_gym.agents.penalties import AdvantagePenalty, Toll, VecRewardPenalty
from ubf_gym.agents.recipes import Options, Recipe
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers.naming import respelled

CHECKPOINT_STEPS = 20_480


@dataclass
class Run:
    """A trained agent."""

    model: BaseAlgorithm
    config: Config
    """`task`, `algorithm`, `filter`, `filter_options`, `env_kwargs`, `seed` and, for the
    `lagrangian`, its `gains`."""
    history: list[Point]
    """The learning curve, as in `SafetyCallback`. Under a shield it has the `twin_steps` so far."""
    statistics: VecNormalize | None = None
    """If there are any, the model expects `statistics.normalize_obs(observation)`."""
    reported: set[str] = field(default_factory=lambda: set(REPORTS))
    """Those of "cost", "is_success" and "filter_status" that the environment gave in `info`.
    Without "cost" nothing judged it, and the 0 violations in `history` mean nothing."""
    toll: Options | None = None
    """What it lost for corrections in training, beside the filter's own `penalty`."""
    fall_penalty: float = 0.0
    """What it lost in training for each episode that ended before its time limit."""
    episode_steps: int | None = None
    """Where its recipe cut the episodes in training, and so those of `history`."""

    def make_env(self, **env_kwargs: object) -> gym.Env:
        """One environment like those that it was trained in, with observations normalised alike."""
        env = environments.of_run(self.config).make(**env_kwargs)
        if self.statistics is None or not self.statistics.norm_obs:
            return env
        return normalization.Normalized(env, self.statistics)


def train(
    task: str,
    algorithm: str = "ppo",
    *,
    filter: str = "ubf",
    steps: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    filter_options: Options | None = None,
    env_kwargs: Options | None = None,
    on_progress: OnPoint | None = None,
) -> Run:
    """Train an agent with tuned settings. Torch's threads and the global seeds stay as they were.

    Args:
        task: A built-in task, by name ("Quadrotor") or id. Or an outside environment: a ready-made
            one's name, or "module:function" for a function that returns it.
        algorithm: "ppo", "sac", "td3" or, for Discrete actions with masks, "maskable-ppo".
        filter: A filter's name, or "module:function" for your own wrapper. An
            outside environment keeps its own, except under "none" and "lagrangian".
        steps: The total number of environment steps. The default suits the task.
        seed: Seeds the agent and the environments.
        out: A folder for checkpoints and TensorBoard logs. If it holds this run, training resumes.
        filter_options: Passed to the filter's wrapper. For "lagrangian": cost_limit, kp, ki, kd.
            Unless `penalty` is given, PPO on a task pays a larger one for corrections.
        env_kwargs: Passed to the task, or to an outside environment's function.
        on_progress: Called with each new point of the learning curve.
    """
    config = configured(task, algorithm, filter, seed, filter_options or {}, env_kwargs or {})
    recipe = recipes.recipe(config["algorithm"], config["task"])
    return carry_out(config, recipe, steps, out, on_progress)


def configured(
    task: str, algorithm: str, filter: str | None, seed: int, options: Options, env_kwargs: Options
) -> Config:
    """A run's configuration, checked and spelt as it is stored."""
    environment, gains = environments.resolve(task), None
    if respelled(filter or "", [lagrangian.NAME]) == lagrangian.NAME:
        gains, options = lagrangian.checked(options), {}
    environment = environment.changed(None if filter == "ubf" else filter, options, env_kwargs)
    config = Config(
        task=environment.name,
        algorithm=algorithms.algorithm_name(algorithm, environment.is_task),
        filter=environment.filter,
        seed=validation.count("seed", seed, 0),
        filter_options=options,
        env_kwargs=env_kwargs,
    )
    # A missing package is named before any search.
    algorithms.algorithm_class(config["algorithm"], config["filter"])
    return config | {"gains": gains} if gains else config


def carry_out(
    config: Config,
    recipe: Recipe,
    steps: int | None,
    out: str | Path | None = None,
    on_progress: OnPoint | None = None,
) -> Run:
    """The rest of `train`."""
    steps = recipe.steps if steps is None else validation.count("steps", steps)
    folder = None if out is None else Path(out)
    with nullcontext() if folder is None else manifest.claim(folder, config) as stored, isolated():
        run = _begin(config, recipe, folder, stored)
        if run.model.num_timesteps < steps:
            _learn(run, steps, folder, on_progress)
    if "cost" not in run.reported:
        warnings.warn(UNJUDGED, validation.SafetyWarning, stacklevel=3)
    return run


def _begin(
    config: Config, recipe: Recipe, folder: Path | None, stored: manifest.Content | None
) -> Run:
    """From the latest checkpoint, with that run's copies and rewards, or else from the recipe."""
    environment, algorithm = environments.of_run(config), config["algorithm"]
    toll = recipe.correction_penalty if environment.corrects_for_free else None
    rates = toll._asdict() if toll else None
    fresh = {"n_envs": recipe.n_envs, "toll": rates, "fall_penalty": recipe.fall_penalty}
    fresh |= {"episode_steps": recipe.cut.steps} if recipe.cut else {}
    if stored is None or not stored["checkpoint"]:
        stored = fresh | {"history": [], "checkpoint": None}
    episode_steps = stored.get("episode_steps")
    env = environment.for_training(stored["n_envs"], config["seed"], algorithm, episode_steps)
    rates, falling = stored.get("toll"), stored.get("fall_penalty", 0.0)
    on_rewards = Toll(**rates) if rates and not rates.get("is_myopic") else None
    if on_rewards or falling:
        done = stored["history"][-1]["step"] if stored["history"] else 0
        env = VecRewardPenalty(env, done, on_rewards, falling)
    if folder is not None and stored["checkpoint"]:
        run = _load(folder, stored, env)
        run.model.set_random_seed(config["seed"] + run.model.num_timesteps)  # other episodes
        return run
    env.reset()  # settings that allow no start are refused before they take the folder
    model = algorithms.build(config, environment.normalized(env, algorithm, recipe), recipe)
    statistics = model.get_vec_normalize_env()
    run = Run(
        model, config, [], statistics, environment.reported(env), rates, falling, episode_steps
    )
    if folder is not None:
        _write_manifest(folder, run, None)
    return run


def _learn(run: Run, steps: int, folder: Path | None, on_progress: OnPoint | None) -> None:
    model, saved, environment = run.model, run.model.num_timesteps, environments.of_run(run.config)
    earlier = run.history[-1].get("twin_steps", 0) if run.history else 0

    def on_point(point: Point) -> None:
        nonlocal saved
        if not environment.is_task and callback.training_env.has_attr("twin_steps"):
            point["twin_steps"] = earlier + sum(callback.training_env.get_attr("twin_steps"))
        run.reported |= environment.reported(callback.training_env)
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
    callbacks: list[BaseCallback] = [callback]
    if run.toll and run.toll.get("is_myopic"):
        callbacks.append(AdvantagePenalty(Toll(**run.toll)))
    try:
        model.learn(
            steps - model.num_timesteps, callbacks, reset_num_timesteps=not model.num_timesteps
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


def _load(folder: Path, stored: manifest.Content, env: VecEnv | None) -> Run:
    checkpoint, statistics = folder / stored["checkpoint"], None
    if stored.get("normalized"):
        statistics = normalization.load(checkpoint / normalization.NAME)
        if env is not None:
            statistics.set_venv(env)
            env = statistics
    learner = algorithms.algorithm_class(stored["config"]["algorithm"], stored["config"]["filter"])
    model = learner.load(checkpoint / "model.zip", env, "cpu")
    if env is not None and isinstance(model, OffPolicyAlgorithm):
        model.load_replay_buffer(checkpoint / "replay.pkl", truncate_last_traj=False)
    reported = set(stored.get("reported", REPORTS))
    shaping = stored.get("toll"), stored.get("fall_penalty", 0.0), stored.get("episode_steps")
    return Run(model, stored["config"], stored["history"], statistics, reported, *shaping)


def _write_manifest(folder: Path, run: Run, checkpoint: str | None) -> None:
    content = {"config": run.config, "n_envs": run.model.n_envs, "checkpoint": checkpoint}
    content |= {"toll": run.toll} if run.toll else {}
    content |= {"fall_penalty": run.fall_penalty} if run.fall_penalty else {}
    content |= {"episode_steps": run.episode_steps} if run.episode_steps else {}
    if run.config["task"] not in TASKS:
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
