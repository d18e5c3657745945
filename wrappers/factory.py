"""Native vector environments of the built-in tasks, for Gymnasium and for stable-baselines3."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from ubf_gym import validation
from ubf_gym.envs.vector import TaskVectorEnv
from ubf_gym.wrappers.assembly import Assembly
from ubf_gym.wrappers.single import CLFCBFFilter, InputRate, UBFSafetyFilter
from ubf_gym.wrappers.vector import VectorRateWrapper

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

FILTERS: dict[str, tuple[Any, Any]] = {
    "ubf": (UBFSafetyFilter, Assembly.filtered),
    "clf-cbf": (CLFCBFFilter, Assembly.baseline),
    "none": (InputRate, Assembly.unfiltered),
}
"""For each name, the wrapper for one environment and what builds its loop for many."""


def make_native_vector_env(
    *, filter: str | None = None, filter_options: dict[str, Any] | None = None, **settings: Any
) -> gym.vector.VectorEnv:
    """What `gym.make_vec` calls. Without `filter` the environments are bare."""
    env = TaskVectorEnv(**settings)
    if filter is None:
        if filter_options:
            raise ValueError("filter_options needs a filter: pass filter='ubf', for example.")
        return env
    build = FILTERS[validation.one_of("filter", filter, FILTERS)][1]
    return VectorRateWrapper(env, build(Assembly(env), **filter_options or {}))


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
        filter: "ubf", "clf-cbf" or "none", for `UBFSafetyFilter`, `CLFCBFFilter` or `InputRate`.
        env_kwargs: Passed to the environment, as by `gym.make`.
        **filter_options: Passed to that wrapper.
    """
    from stable_baselines3.common.vec_env import VecMonitor  # only now, since it imports torch

    from ubf_gym.wrappers.sb3 import SB3VecEnv

    own = [name for name in gym.registry if name.startswith("UBF/")]
    env_id = validation.one_of("task", env_id.removeprefix("ubf_gym:"), own)
    validation.one_of("filter", filter, FILTERS)
    settings = {"filter": filter, "filter_options": filter_options, **(env_kwargs or {})}
    env = SB3VecEnv(gym.make_vec(env_id, n_envs, autoreset_mode="Disabled", **settings))
    if seed is not None:
        env.seed(seed)
    return VecMonitor(env)
