"""The command `learn-backup`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
from typer import Argument, Option

from ubf_gym.cli import typed
from ubf_gym.cli.learning import EnvOptions, Seed
from ubf_gym.cli.terminal import console
from ubf_gym.synthesis.learning.api import FEWEST_STEPS, STEPS, learn_backup
from ubf_gym.wrappers.naming import load


def learn(
    env: Annotated[
        str, Argument(help="A Gymnasium id, or module:function that returns a new environment.")
    ],
    safe: Annotated[str, Argument(help="The constraint `safe(sim)`, as module:function.")],
    out: Annotated[Path, Option(help="The folder for the progress and for backup.json.")],
    steps: Annotated[int, Option(min=FEWEST_STEPS, help="Steps of practice.")] = STEPS,
    seed: Seed = 0,
    env_options: EnvOptions = None,
) -> None:
    """Learn a backup for `shield` on practice environments. The same command resumes it."""
    make_env = partial(_made, _maker(env.strip()), **typed.settings(env_options))
    console.print(f"It is {learn_backup(make_env, load(safe), steps, seed, folder=out)}.")
    console.print(f"Saved {out / 'backup.json'}")


def _maker(name: str) -> Callable[..., gym.Env]:
    """An id may name its module too, as "highway_env:highway-v0" does."""
    module, _, attribute = name.rpartition(":")
    is_function = module and all(map(str.isidentifier, attribute.split(".")))
    return load(name) if is_function else partial(gym.make, name)


def _made(make: Callable[..., gym.Env], /, **options: Any) -> gym.Env:
    try:
        return make(**options)
    except (gym.error.Error, ImportError) as error:
        raise ValueError(f"Cannot make the environment: {error}") from error
