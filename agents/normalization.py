"""The statistics of stable-baselines3's `VecNormalize`, which a model's file does not hold."""

import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from ubf_gym.envs.tasks import Task

Observation = np.ndarray | dict[str, np.ndarray]
NAME = "vecnormalize.pkl"
"""In a run's checkpoint."""


def beside(model: Path) -> Path | None:
    """The file that SB3's `CheckpointCallback`, its examples or the RL Zoo save with a model."""
    folder, stem = model.parent, model.stem
    zoo = [config.with_name("vecnormalize.pkl") for config in folder.glob("*/config.yml")]
    candidates = [
        folder / (re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1) + ".pkl"),
        folder / stem / "vecnormalize.pkl",
        folder / NAME,
        folder / "vec_normalize.pkl",
        *(zoo if len(zoo) == 1 else ()),
    ]
    return next((path for path in candidates if path.is_file()), None)


def load(path: Path) -> VecNormalize:
    content, remedy = path.read_bytes(), "Save them with VecNormalize.save."
    try:
        statistics = pickle.loads(content)
    except Exception as error:  # a damaged pickle may raise anything
        raise ValueError(f"{path} holds no VecNormalize statistics ({error!r}). {remedy}") from None
    if not isinstance(statistics, VecNormalize):
        raise ValueError(f"{path} holds no VecNormalize statistics. {remedy}")
    return statistics


def seek(model: BaseAlgorithm, name: str, task: Task | None) -> VecNormalize | None:
    """Those beside the file `name`, unless the model shows that they are another model's."""
    if (used := was_used(model, task)) is False:
        return None
    found = beside(Path(name)) if Path(name).is_file() else None
    if used and not found:
        raise ValueError(
            f"{name} was trained under VecNormalize. Put vecnormalize.pkl beside it, or "
            "give eval --vecnormalize FILE (or --vecnormalize none, to do without)."
        )
    return load(found) if found else None


def was_used(model: BaseAlgorithm, task: Task | None) -> bool | None:
    """Whether the model learned from normalised observations, or None if it does not show.

    SB3 saves the last observations that the model saw and, under `VecNormalize`, raw ones too. An
    off-policy model always has raw ones, and reward scaling alone leaves them as well. So the two
    are compared: raw observations of one layout show the same goal, wherever the agent is.
    Without a task there is no goal to compare.
    """
    seen, raw = model._last_obs, model._last_original_obs
    if raw is None:
        return False if model.num_timesteps else None
    if task is None or not (isinstance(seen, np.ndarray) and isinstance(raw, np.ndarray)):
        return None if isinstance(model, OffPolicyAlgorithm) else True
    for one, other in zip(seen, raw, strict=False):
        just_reset = not one[-task.input_dim :].any()  # the input rests, and the goal may be new
        if just_reset or np.allclose(task.decode(one)[1], task.decode(other)[1], atol=1e-4):
            return False
    return True


class Normalized(gym.ObservationWrapper):
    """Shows observations as the model saw them in training. The statistics stay as they are."""

    def __init__(self, env: gym.Env, statistics: VecNormalize) -> None:
        super().__init__(env)
        self.statistics, space, clip = statistics, env.observation_space, statistics.clip_obs
        if isinstance(space, gym.spaces.Dict):
            keys = statistics.norm_obs_keys or ()
            scaled = {key: gym.spaces.Box(-clip, clip, space[key].shape) for key in keys}
            self.observation_space = gym.spaces.Dict(space.spaces | scaled)
        else:
            self.observation_space = gym.spaces.Box(-clip, clip, space.shape)

    @property
    def guarantee(self) -> str:
        """The filter's, if there is one."""
        return self.env.get_wrapper_attr("guarantee")

    @property
    def evidence(self) -> str:
        return self.env.get_wrapper_attr("evidence")

    def observation(self, observation: Observation) -> Observation:
        return self.statistics.normalize_obs(observation)
