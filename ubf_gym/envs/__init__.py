"""The built-in Gymnasium environments."""

import gymnasium as gym

from ubf_gym.envs.tasks import TASKS


def register() -> None:
    for name, task in TASKS.items():
        gym.register(
            f"UBF/{name}-v0",
            entry_point="ubf_gym.wrappers.factory:make_task_env",
            vector_entry_point="ubf_gym.wrappers.factory:make_native_vector_env",
            max_episode_steps=task.episode_steps,
            kwargs={"task": name},
        )
