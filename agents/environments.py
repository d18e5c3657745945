"""What a name stands for, with its settings: a built-in task or an outside environment."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from ubf_gym import validation
from ubf_gym.agents.manifest import Config
from ubf_gym.agents.outside import REPORTS, Outside
from ubf_gym.agents.recipes import Options, Recipe
from ubf_gym.agents.safety_gymnasium import READY_MADE
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers import factory
from ubf_gym.wrappers.naming import respelled, task_name
from ubf_gym.wrappers.options import check_env_options
from ubf_gym.wrappers.single import InputRate


@dataclass(frozen=True)
class BuiltIn:
    """A task under a named filter, or under a user's wrapper."""

    name: str
    filter: str = "ubf"
    filter_options: Options = field(default_factory=dict)
    env_kwargs: Options = field(default_factory=dict)
    is_task: ClassVar = True
    has_switch: ClassVar = True
    """Whether its filter can be left out."""
    most_frames: ClassVar = None
    """Of an animation, after its first."""

    def changed(self, filter: str | None, filter_options: Options, env_kwargs: Options) -> Self:
        """With a user's settings, checked and spelt as they are stored, on top of its own."""
        filter = self.filter if filter is None else factory.filter_name(filter)
        check_env_options(env_kwargs)
        kept = self.filter_options if filter == self.filter else {}
        return type(self)(self.name, filter, kept | filter_options, self.env_kwargs | env_kwargs)

    @property
    def corrects_for_free(self) -> bool:
        """Whether a filter of ours corrects its actions, and was given no `penalty` for that."""
        preset = factory.FILTERS.get(self.filter)
        corrects = preset is not None and preset.wrapper is not InputRate
        return corrects and "penalty" not in self.filter_options

    def make(self, **changes: object) -> gym.Env:
        settings = self.env_kwargs | changes
        return factory.make_env(self.name, self.filter, self.filter_options, **settings)

    def rendered(self) -> gym.Env:
        return self.make(render_mode="rgb_array")

    def for_training(
        self, count: int, seed: int, algorithm: str, episode_steps: int | None = None
    ) -> VecEnv:
        """Seeded copies whose episodes end by `episode_steps`, if the algorithm fits them."""
        limit = {"max_episode_steps": episode_steps} if episode_steps else {}
        settings: Options = {"filter": self.filter, "env_kwargs": self.env_kwargs | limit}
        return factory.make_sb3_vec_env(self.name, count, seed, **settings | self.filter_options)

    def normalized(self, env: VecEnv, algorithm: str, recipe: Recipe) -> VecEnv:
        """The copies as a new model is to see them. A task scales its own observations."""
        return env

    def reported(self, env: VecEnv) -> set[str]:
        """Those of `REPORTS` that the copies' `info` holds."""
        return set(REPORTS)


Environment = BuiltIn | Outside


def resolve(name: str) -> Environment:
    """With its default settings. "ubf_gym:UBF/Quadrotor-v0" is a task, not "module:function"."""
    name = respelled(name, READY_MADE)
    if isinstance(name, str) and (name in READY_MADE or (":" in name and "/" not in name)):
        return Outside(name.strip())
    try:
        return BuiltIn(task_name(name))
    except ValueError:
        return BuiltIn(validation.one_of("task", name, [*TASKS, *READY_MADE]))


def of_run(config: Config, name: str | None = None) -> Environment:
    """A run's own, or the named one. Only tasks share their settings with one another."""
    named = resolve(name or config["task"])
    if named.name != config["task"] and not (named.is_task and config["task"] in TASKS):
        return named
    settings: Options = dict(config)
    return replace(named, **{k: settings[k] for k in ("filter", "filter_options", "env_kwargs")})
