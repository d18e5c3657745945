"""`learn_backup`, as users call it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import gymnasium as gym

from ubf_gym import storage, validation
from ubf_gym.backups.found import FoundBackup
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.runtime.forking import require_xla
from ubf_gym.systems.twins import Safe
from ubf_gym.systems.twins.margins import Margins

STEPS, FEWEST_STEPS = 300_000, 1000


def learn_backup(
    make_env: Callable[[], gym.Env],
    safe: Safe,
    steps: int = STEPS,
    seed: int = 0,
    *,
    folder: str | Path | None = None,
    progress: bool | None = None,
) -> FoundBackup:
    """Learn a safety critic and its backup policy from `reset` and `step` alone.

    Practice violates the constraint many times. Pass the result to `shield` as `backup=`, with
    `twin=False` if the environment cannot be copied. Print it to see what practice showed.

    Args:
        make_env: Returns a new practice environment, with Discrete actions or a bounded Box. It is
            called again and again, so if it draws parameters, the backup meets their whole range.
        safe: As for `shield`. Its margins need no scaling, and may be as plain as ±1.
        steps: Those of all practice environments together, the calibration's included.
        seed: Seeds the networks, the agents and the resets.
        folder: Where to keep the progress and, as `backup.json`, the result. The same call then
            resumes after an interruption. By default nothing is stored.
        progress: Whether to show progress. By default it is shown once 3 s have passed.
    """
    if isinstance(make_env, gym.Env) or not callable(make_env):
        raise TypeError(
            "make_env must be a function that returns a new environment, such as "
            f'`lambda: gymnasium.make("Hopper-v5")`, not {type(make_env).__name__}.'
        )
    steps, seed = validation.count("steps", steps, FEWEST_STEPS), validation.count("seed", seed, 0)
    shown = None if progress is None else validation.flag("progress", progress)
    margins, folder = Margins(safe), None if folder is None else Path(folder)
    require_xla("learn_backup")
    from ubf_gym.synthesis.learning.course import Course  # optax is slow to import

    with Deadline(math.inf, shown) as deadline, storage.held(folder) if folder else nullcontext():
        found = Course(make_env, margins, steps, seed, deadline).run(folder)
    found.learned[0].warn_if_blind()
    return found
