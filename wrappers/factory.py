"""Built-in tasks under a named filter: one, many for Gymnasium, or many for stable-baselines3.

The command line, `gym.make`, `gym.make_vec` and `make_sb3_vec_env` take these names.

- **`none`**: `InputRate(env)`.
- **`penalty`**: `InputRate(env, violation_penalty=0.15)`.
- **`lagrangian`**: `InputRate(env)`, on which `train` and `bench` run PPO-Lagrangian.
- **`clf-cbf`**: `CLFCBFFilter(env)`.
- **`cbf`**: `CLFCBFFilter(env, clf=False)`.
- **`clf-cbf-hard`**: `CLFCBFFilter(env, clf_weight=None, barrier_weight=None)`.
- **`ubf-paper`**: `UBFSafetyFilter(env, mode="continuous")`.
- **`ubf-high-order`**: `UBFSafetyFilter(env, backup=None)`.
- **`ubf`**: `UBFSafetyFilter(env)`.
- **`ubf-stable`**: `UBFSafetyFilter(env, stability=True)`.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import AutoresetMode

from ubf_gym import validation
from ubf_gym.envs.env import TaskEnv
from ubf_gym.envs.settings import Options
from ubf_gym.envs.vector import TaskVectorEnv
from ubf_gym.wrappers.naming import canonical, load, task_name
from ubf_gym.wrappers.options import check_filter_options, plain
from ubf_gym.wrappers.single import CLFCBFFilter, InputRate, UBFSafetyFilter, supervise
from ubf_gym.wrappers.vector import VectorRateWrapper

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class Preset(NamedTuple):
    wrapper: Callable[..., gym.Env]
    options: Options
    description: str


FILTERS = {
    "none": Preset(InputRate, {}, "No filter"),
    "penalty": Preset(InputRate, {"violation_penalty": 0.15}, "No filter, violations penalised"),
    "lagrangian": Preset(InputRate, {}, "No filter, PPO-Lagrangian with a PID multiplier"),
    "clf-cbf": Preset(CLFCBFFilter, {}, "CLF-CBF-QP with slacks"),
    "cbf": Preset(CLFCBFFilter, {"clf": False}, "CBF-QP with slacks, no CLF"),
    "clf-cbf-hard": Preset(
        CLFCBFFilter, {"barrier_weight": None, "clf_weight": None}, "CLF-CBF-QP, no slacks"
    ),
    "ubf-paper": Preset(UBFSafetyFilter, {"mode": "continuous"}, "The paper's UBF-QP, unchecked"),
    "ubf-high-order": Preset(UBFSafetyFilter, {"backup": None}, "High-order UBF, checked"),
    "ubf": Preset(UBFSafetyFilter, {}, "Rollout UBF"),
    "ubf-stable": Preset(UBFSafetyFilter, {"stability": True}, "Rollout UBF with stability"),
}


def is_own(filter: str) -> bool:
    """Whether this is a user's "module:function" that wraps an environment."""
    return isinstance(filter, str) and ":" in filter


def filter_name(filter: str) -> str:
    """A filter's name as `FILTERS` spells it, or a user's own."""
    return filter.strip() if is_own(filter) else canonical("filter", filter, FILTERS)


def preset(filter: str, options: Options | None = None) -> Preset:
    """A filter by its name, with these options on top of its own."""
    name = filter_name(filter)
    named = Preset(load(name), {}, name) if is_own(name) else FILTERS[name]
    if options and is_own(name):
        check_filter_options(named.wrapper, options)
    return named._replace(options=named.options | (options or {}))


def make_env(task: str, filter: str, options: Options, **env_kwargs: Any) -> gym.Env:
    wrapper, options, _ = preset(filter, options)
    return wrapper(gym.make(f"UBF/{task_name(task)}-v0", **env_kwargs), **options)


def _refuse_stray(filter_options: Options | None) -> None:
    if filter_options:
        raise ValueError("filter_options needs a filter: pass filter='ubf', for example.")


def make_task_env(
    *, filter: str | None = None, filter_options: Options | None = None, **settings: Any
) -> gym.Env:
    """What `gym.make` calls. Without `filter` the environment is bare."""
    env = TaskEnv(**settings)
    if filter is None:
        _refuse_stray(filter_options)
        return env
    wrapper, options, _ = preset(filter, filter_options)
    # To rebuild from a spec, Gymnasium compares the wrapper's arguments, which fails on arrays.
    return wrapper(env, **options if is_own(filter) else plain(options))


# Gymnasium reads the render modes off the entry point, to offer "rgb_array_list".
make_task_env.metadata = TaskEnv.metadata  # type: ignore[attr-defined]


def make_native_vector_env(
    *, filter: str | None = None, filter_options: Options | None = None, **settings: Any
) -> gym.vector.VectorEnv:
    """What `gym.make_vec` calls. Without `filter` the environments are bare."""
    env = TaskVectorEnv(**settings)
    if filter is None:
        _refuse_stray(filter_options)
        return env
    if is_own(filter):
        raise ValueError(f"{filter} wraps one environment: pass vectorization_mode='sync'.")
    wrapper, options, _ = preset(filter, filter_options)
    return VectorRateWrapper(env, supervise(wrapper, env, **options))


def make_vector_env(
    task: str,
    filter: str,
    options: Options,
    count: int,
    mode: AutoresetMode,
    **env_kwargs: Any,
) -> gym.vector.VectorEnv:
    """Native for the named filters. A user's own wraps each copy separately."""
    if is_own(filter):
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
    env_kwargs: Options | None = None,
    **filter_options: Any,
) -> "VecEnv":
    """A monitored stable-baselines3 `VecEnv` that steps and filters all copies in one call.

    Args:
        env_id: A built-in task, such as "UBF/Quadrotor-v0".
        n_envs: The number of copies.
        seed: Copy i is seeded with `seed + i` at the next reset.
        filter: "ubf", "clf-cbf", "none", or another filter's name.
        env_kwargs: Passed to the environment, as by `gym.make`.
        **filter_options: Passed to the filter's wrapper.
    """
    from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor  # these import torch

    from ubf_gym.wrappers.sb3 import SB3VecEnv

    count, settings = validation.count("n_envs", n_envs), env_kwargs or {}
    env: VecEnv
    if is_own(filter):
        env = DummyVecEnv([partial(make_env, env_id, filter, filter_options, **settings)] * count)
    else:
        mode = AutoresetMode.DISABLED
        env = SB3VecEnv(make_vector_env(env_id, filter, filter_options, count, mode, **settings))
    if seed is not None:
        env.seed(seed)
    monitored = VecMonitor(env)
    monitored.reset_infos = env.reset_infos  # SB3's wrappers hide it behind an empty list
    return monitored
