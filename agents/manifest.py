"""A training run's `run.json`: its configuration, its learning curve and its checkpoint."""

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from ubf_gym import storage
from ubf_gym.agents.recipes import Options
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers.factory import is_own
from ubf_gym.wrappers.options import ENV_FLAGS, FILTER_FLAGS, plain

NAME, KIND = "run.json", "training run"
Content = dict[str, Any]


class Config(TypedDict):
    task: str
    algorithm: str
    filter: str | None
    """None is an outside environment's own."""
    seed: int
    filter_options: Options
    env_kwargs: Options
    gains: NotRequired[dict[str, float]]
    """The `lagrangian`'s."""


def write(folder: Path, content: Content) -> None:
    storage.write(folder / NAME, KIND, plain(content))


def read(folder: Path) -> Content:
    """The content, with each option as the value that the run was really trained with."""
    return _migrated(storage.read(folder / NAME, KIND))


@contextmanager
def claim(folder: Path, config: Config) -> Iterator[Content | None]:
    """Hold a folder, and give its content if that is this same run, or None if it is free."""
    _of_same_run(folder, config)  # a folder that is refused stays untouched
    with storage.held(folder):
        yield _of_same_run(folder, config)


def _of_same_run(folder: Path, config: Config) -> Content | None:
    try:
        wanted = json.loads(json.dumps(plain(config)))
    except TypeError as error:
        raise TypeError(
            f"A run in a folder stores its options as JSON ({error}). Put such an option into a "
            "wrapper of your own, and pass filter='module:function'."
        ) from None
    if (written := storage.claim(folder, NAME, KIND, {})) is None:
        return None
    stored = _migrated(written)
    if changed := [key for key in wanted if stored["config"].get(key) != wanted[key]]:
        details = "; ".join(
            f"{key} is {_shown(stored['config'].get(key), written['config'].get(key))}, "
            f"not {wanted[key]!r}"
            for key in changed
        )
        raise ValueError(
            f"{folder} holds a different {KIND} ({details}). Give its own settings to resume it, "
            "or choose another folder."
        )
    return stored


def _shown(meant: object, written: object) -> str:
    return repr(meant) if meant == written else f"{meant!r}, as which {written!r} was trained"


def _migrated(content: Content) -> Content:
    """Release 0.1.0 stored whatever was typed, and trained with what Python made of it."""
    config = dict(content["config"])
    if config["task"] not in TASKS:  # a function's own arguments are stored as given
        return content
    config["env_kwargs"] = env = _as_taken(config["env_kwargs"], ENV_FLAGS)
    if (limit := env.get("max_episode_steps")) is not None:
        env["max_episode_steps"] = math.ceil(limit) or -1  # 0 meant no limit
    if not is_own(config["filter"]) or config["filter"].startswith("ubf_gym."):
        config["filter_options"] = _as_taken(config["filter_options"], FILTER_FLAGS)
    return content | {"config": config}


def _as_taken(options: Options, flags: Iterable[str]) -> Options:
    """Any text was a true flag, even "FALSE", and NumPy read text such as ".5" as a number."""
    taken = dict(options)
    for name, value in options.items():
        if name in flags:
            taken[name] = bool(value)
        elif isinstance(value, str):
            with suppress(ValueError):
                taken[name] = float(value)
    return taken
