"""What a benchmark runs, and the two presets."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from ubf_gym import validation
from ubf_gym.agents import algorithms, lagrangian, outside, recipes
from ubf_gym.agents.environments import resolve
from ubf_gym.agents.policies import agent_name, find_agent
from ubf_gym.agents.recipes import Options
from ubf_gym.agents.scripted import SCRIPTED, WITHOUT_TASK
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers import factory

TRAINED = "trained"
EDITION = 3
"""Of the search and the training recipe. A folder is resumed under the edition that began it, but
for the ready-made tasks, whose shields and recipes before edition 3 are gone."""
_WITHOUT_LAGRANGIAN = tuple(name for name in factory.FILTERS if name != lagrangian.NAME)
_SEEDS = dict.fromkeys(TASKS, 1) | {"SingleIntegrator": 5, "DoubleIntegrator": 5, "Quadrotor": 3}
_STEPS = dict.fromkeys(TASKS, 120_000) | {"SingleIntegrator": 100_000, "DoubleIntegrator": 100_000}
_STEPS["Quadrotor"] = 400_000


def _per_task(value: int | dict[str, int], task: str) -> int:
    return value[resolve(task).name] if isinstance(value, dict) else value


@dataclass(frozen=True, kw_only=True)
class BenchmarkConfig:
    """Tasks × filters × agents × seeds. `full` and `quick` are the presets of `ubf-gym bench`.

    Attributes:
        tasks: Built-in tasks, by name or id, or outside environments, as for `train`.
        filters: Filters' names, or "module:function" for your own wrapper.
        agents: "random", "held", "adversarial", "nominal", "trained", or your own: a run's folder,
            an SB3 model's file, or "module:policy".
        episodes: Per cell, for agents that are not trained here.
        seeds: Training runs per cell, as one number or one for each task.
        steps: Training steps per run, likewise. Where a task has none, those of `train`.
        trained_episodes: Per training run, once with its filter and once without.
        algorithm: What the trained agents learn with, but for the `lagrangian`.
        penalties: Further correction penalties to train the rollout UBF with, on the integrators.
        search_budget: The settings tried for each filter and task. With 1, the defaults are used.
        search_episodes: Per setting and agent in the search and in the slack sweep.
        slack_weights: The barrier weights at which to show the baseline's trade-off.
        cost_limit: The violating steps per episode that the `lagrangian` may spend.
    """

    tasks: tuple[str, ...] = tuple(TASKS)
    filters: tuple[str, ...] = _WITHOUT_LAGRANGIAN
    agents: tuple[str, ...] = ("random", "adversarial", "nominal", TRAINED)
    episodes: int = 100
    seeds: int | dict[str, int] = field(default_factory=_SEEDS.copy)
    steps: int | dict[str, int] = field(default_factory=_STEPS.copy)
    trained_episodes: int = 40
    algorithm: str = "ppo"
    penalties: tuple[float, ...] = (0.0, 0.3)
    search_budget: int = 8
    search_episodes: int = 16
    slack_weights: tuple[float, ...] = (0.01, 1.0, 100.0, 10_000.0)
    cost_limit: float = 0.0

    def __post_init__(self) -> None:
        spellings: dict[str, Callable[[str], str]] = {
            "tasks": lambda task: resolve(task).name,
            "filters": factory.filter_name,
            "agents": partial(agent_name, also=(TRAINED,)),
        }
        for name, spell in spellings.items():
            names = getattr(self, name)
            if isinstance(names, str) or not names:
                raise ValueError(f"{name} must be a list with at least one name, not {names!r}.")
            object.__setattr__(self, name, tuple(dict.fromkeys(map(spell, names))))
        for name in (task for task in self.tasks if task not in TASKS):
            outside.function_of(name)
            if not (self.filters_for(name) and self.agents_for(name)):
                raise ValueError(
                    f"{name} is an outside environment. Give it one of the filters ubf, none and "
                    "lagrangian, and random, held, trained or your own as an agent."
                )
        for name in self.filters:
            factory.preset(name)
        for name in self.agents:
            if name != TRAINED:
                (find_agent if set(self.tasks) & set(TASKS) else agent_name)(name)
        object.__setattr__(self, "algorithm", algorithms.algorithm_name(self.algorithm))
        for name in ("episodes", "trained_episodes", "search_budget", "search_episodes"):
            validation.count(name, getattr(self, name))
        usual = {
            "seeds": dict.fromkeys(self.tasks, 1),
            "steps": {task: recipes.recipe(self.algorithm, task).steps for task in self.tasks},
        }
        for name in usual:
            value = getattr(self, name)
            given = value if isinstance(value, dict) else dict.fromkeys(self.tasks, value)
            given = usual[name] | {resolve(t).name: n for t, n in given.items()}
            each = {t: validation.count(f"{name} for {t}", given[t]) for t in self.tasks}
            object.__setattr__(self, name, each)
        for penalty in self.penalties:
            validation.number("Each of penalties", penalty, zero=True)
        for weight in self.slack_weights:
            validation.number("Each of slack_weights", weight)
        validation.number("cost_limit", self.cost_limit, zero=True)

    @classmethod
    def full(cls, **changes: Any) -> Self:
        """Every task, filter and agent, with training runs as long as those of `train`."""
        settings: Options = {"filters": tuple(factory.FILTERS), "steps": {}, "penalties": ()}
        return cls(**settings | changes)

    @classmethod
    def quick(cls, **changes: Any) -> Self:
        """A few minutes: the double integrator, one short training run per filter."""
        settings: Options = {
            "tasks": ("DoubleIntegrator",),
            "episodes": 40,
            "seeds": 1,
            "steps": 70_000,
            "trained_episodes": 20,
            "search_budget": 2,
            "search_episodes": 8,
        }
        return cls.full(**settings | changes)

    def filters_for(self, task: str) -> tuple[str, ...]:
        """Those that apply. In an outside environment, "ubf" is its own."""
        if resolve(task).is_task:
            return self.filters
        return tuple(name for name in self.filters if name in ("ubf", *outside.UNFILTERED))

    def agents_for(self, task: str) -> tuple[str, ...]:
        """Those that apply. Most scripted ones know only the built-in tasks."""
        barred = () if resolve(task).is_task else SCRIPTED.keys() - WITHOUT_TASK
        return tuple(name for name in self.agents if name not in barred)

    def seeds_for(self, task: str) -> int:
        return _per_task(self.seeds, task)

    def steps_for(self, task: str) -> int:
        return _per_task(self.steps, task)
