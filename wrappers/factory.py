"""Built-in tasks under a named filter: one, many for Gymnasium, or many for stable-baselines3."""

import pkgutil
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import AutoresetMode

from ubf_gym import validation
from ubf_gym.envs.tasks import TASKS
from ubf_gym.envs.vector import TaskVectorEnv
from ubf_gym.wrappers.assembly import Assembly
from ubf_gym.wrappers.single import CLFCBFFilter, InputRate, UBFSafetyFilter
from ubf_gym.wrappers.vector import VectorRateWrapper

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class Preset(NamedTuple):
    wrapper: Callable[..., gym.Env[Any, Any]]
    options: dict[str, Any]
    description: str


FILTERS = {
    "none": Preset(InputRate, {}, "No filter"),
    "penalty": Preset(InputRate, {"violation_penalty": 0.15}, "No filter, violations penalised"),
    "clf-cbf": Preset(CLFCBFFilter, {}, "CLF-CBF-QP with slacks"),
    "cbf": Preset(CLFCBFFilter, {"clf": False}, "The same without the CLF"),
    "clf-cbf-hard": Preset(
        CLFCBFFilter, {"barrier_weight": None, "clf_weight": None}, "CLF-CBF-QP, no slacks"
    ),
    "ubf-paper": Preset(UBFSafetyFilter, {"mode": "continuous"}, "The paper's UBF-QP, unchecked"),
    "ubf-high-order": Preset(UBFSafetyFilter, {"backup": None}, "High-order UBF, checked"),
    "ubf": Preset(UBFSafetyFilter, {}, "Rollout UBF"),
    "ubf-stable": Preset(UBFSafetyFilter, {"stability": True}, "Rollout UBF with the CLF"),
}
_LOOPS: dict[Any, Any] = {
    InputRate: Assembly.unfiltered,
    CLFCBFFilter: Assembly.baseline,
    UBFSafetyFilter: Assembly.filtered,
}


def load(reference: str) -> Any:
    """The object named by "module:name". The current directory is searched too."""
    if "" not in sys.path:
        sys.path.append("")
    try:
        return pkgutil.resolve_name(reference)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"Cannot load {reference!r} as module:name: {error}.") from error


def task_name(task: str) -> str:
    """ "Quadrotor", from that or from the id "UBF/Quadrotor-v0"."""
    short = task.removeprefix("ubf_gym:").removeprefix("UBF/").removesuffix("-v0")
    return validation.one_of("task", short, TASKS)


def preset(filter: str) -> Preset:
    """A filter by name, or a user's "module:function" that wraps an environment."""
    if ":" in filter:
        return Preset(load(filter), {}, filter)
    return FILTERS[validation.one_of("filter", filter, FILTERS)]


def make_env(
    task: str, filter: str, options: dict[str, Any], **env_kwargs: Any
) -> gym.Env[Any, Any]:
    wrapper, defaults, _ = preset(filter)
    return wrapper(gym.make(f"UBF/{task_name(task)}-v0", **env_kwargs), **defaults | options)


def make_native_vector_env(
    *, filter: str | None = None, filter_options: dict[str, Any] | None = None, **settings: Any
) -> gym.vector.VectorEnv:
    """What `gym.make_vec` calls. Without `filter` the environments are bare."""
    env = TaskVectorEnv(**settings)
    if filter is None:
        if filter_options:
            raise ValueError("filter_options needs a filter: pass filter='ubf', for example.")
        return env
    wrapper, defaults, _ = FILTERS[validation.one_of("filter", filter, FILTERS)]
    return VectorRateWrapper(
        env, _LOOPS[wrapper](Assembly(env), **defaults | (filter_options or {}))
    )


def make_vector_env(
    task: str,
    filter: str,
    options: dict[str, Any],
    count: int,
    mode: AutoresetMode,
    **env_kwargs: Any,
) -> gym.vector.VectorEnv:
    """Native for the named filters. A user's own wraps each copy separately."""
    if ":" in filter:
        copies = [lambda: make_env(task, filter, options, **env_kwargs)] * count
        return gym.vector.SyncVectorEnv(copies, autoreset_mode=mode)
    settings = {"filter": filter, "filter_options": options, "autoreset_mode": mode, **env_kwargs}
    return gym.make_vec(f"UBF/{task_name(task)}-v0", count, **settings)


def make_sb3_vec_env(
    env_id: str,
    n_envs: int = 1,
    seed: int | None = None,
    *,
    filter: str = "ubf",
    env_kwargs: dict[str, Any] | None = None,
    **filter_options: Any,
) -> "VecEnv":
    """A monitored stable-baselines3 `VecEnv` that steps and filters all copies in one call.

    Args:
        env_id: A built-in task, such as "UBF/Quadrotor-v0".
        n_envs: The number of copies.
        seed: Copy i is seeded with `seed + i` at the next reset.
        filter: "ubf", "clf-cbf", "none", or another name from `docs/wrappers.md`.
        env_kwargs: Passed to the environment, as by `gym.make`.
        **filter_options: Passed to the filter's wrapper.
    """
    from stable_baselines3.common.vec_env import VecMonitor  # only now, since it imports torch

    from ubf_gym.wrappers.sb3 import SB3VecEnv

    count, mode = validation.count("n_envs", n_envs), AutoresetMode.DISABLED
    env = SB3VecEnv(
        make_vector_env(env_id, filter, filter_options, count, mode, **env_kwargs or {})
    )
    if seed is not None:
        env.seed(seed)
    return VecMonitor(env)
