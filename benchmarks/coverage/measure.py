"""Compare what a filter certifies and corrects with what the search shows to be viable."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.agents.controller import task_of
from ubf_gym.agents.scripted import RandomAgent
from ubf_gym.benchmarks.coverage.cases import States, draw
from ubf_gym.benchmarks.coverage.search import find_viable
from ubf_gym.benchmarks.evaluation import tables
from ubf_gym.benchmarks.evaluation.episodes import run_episodes
from ubf_gym.benchmarks.evaluation.metrics import mean_interval, rate_interval
from ubf_gym.benchmarks.speed.timing import interleave, stepper
from ubf_gym.benchmarks.stress import judge
from ubf_gym.envs.settings import Options
from ubf_gym.envs.tasks import Task
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.wrappers.factory import make_env

Interval = list[float | None]
YARDSTICK = "Pendulum-v1"
_OF_WRAPPER = "action", "nominal", "initial_input", "status_codes"
"""Under these options, the uncorrected successors could not be read off the episodes."""


class Sizes(NamedTuple):
    states: int
    episodes: int
    steps: int
    corrections: int


class Corrections(NamedTuple):
    """Under random actions."""

    share: Interval
    mean: Interval
    needless: Interval
    """The share of corrections whose uncorrected successor was viable."""


class Variant(NamedTuple):
    """The filter with one set of options."""

    label: str
    safety: SafetyFilter
    coverage: Interval
    missed: int
    """The certified states that the search failed on."""
    corrections: Corrections
    seconds: float
    pendulum_steps: float


class Survey(NamedTuple):
    task: Task
    viable: np.ndarray
    variants: list[Variant]


def certified(safety: SafetyFilter, states: States) -> np.ndarray:
    return np.array([safety.certifies(*state) for state in zip(*states, strict=True)], bool)


def _share(hits: np.ndarray) -> Interval:
    return rate_interval(int(hits.sum()), len(hits)) if len(hits) else [None] * 3


def _corrections(
    task: Task, safety: SafetyFilter, options: Options, sizes: Sizes, seed: int
) -> Corrections:
    endless = {"terminate_on_goal": False, "max_episode_steps": sizes.steps}
    played = run_episodes(task.name, "ubf", options, RandomAgent, sizes.episodes, seed, **endless)
    record = played.steps
    changed = record["filter_status"] != "passed"
    shuffled = np.random.default_rng(seed).permutation(np.argwhere(changed))
    step, episode = shuffled[: sizes.corrections].T
    x = np.concatenate([played.starts[None], record["state"]])[step, episode]
    u = np.insert(record["input"], 0, task.rest_input, axis=0)[step, episode]
    u += task.dt * record["action"][step, episode] * task.rate_limit
    params = played.params[episode]
    after, viable = judge.step(task.name, x, u, step * task.dt, params)
    successors = States(after, u, (step + 1) * task.dt, params).take(viable)
    # Here the filter's word counts too, since it can only speak against the filter.
    known = certified(safety, successors)
    known[~known] = find_viable(task, successors.take(~known), seed)
    viable[viable] = known
    share, mean = (values.mean(axis=0).tolist() for values in (changed, record["correction"]))
    return Corrections(mean_interval(share), mean_interval(mean), _share(viable))


def survey(name: str, variants: Mapping[str, Options], sizes: Sizes, seed: int) -> Survey:
    """Measure the task's filter with each labelled set of options, against one search."""
    if stray := [key for options in variants.values() for key in options if key in _OF_WRAPPER]:
        raise ValueError(f"{stray[0]} changes the wrapper, not what is certified: leave it out.")
    envs = {label: make_env(name, "ubf", options) for label, options in variants.items()}
    task = task_of(next(iter(envs.values())))
    timed = envs | {YARDSTICK: gym.make(YARDSTICK)}
    times = interleave({label: (stepper(env), sizes.steps) for label, env in timed.items()})
    states = draw(task, sizes.states, seed)
    viable = find_viable(task, states, seed)

    def measured(label: str) -> Variant:
        safety, seconds = envs[label].get_wrapper_attr("safety"), float(times[label].mean())
        inside = certified(safety, states)
        return Variant(
            label,
            safety,
            _share(inside[viable]),
            int(inside[~viable].sum()),
            _corrections(task, safety, variants[label], sizes, seed),
            seconds,
            seconds / float(times[YARDSTICK].mean()),
        )

    return Survey(task, viable, list(map(measured, variants)))


def _percent(interval: Interval) -> str:
    rate, low, high = interval
    if rate is None:
        return "–"
    if low is None or high is None:
        return f"{rate:.1%}"
    return f"{rate:.1%} ({100 * max(low, 0):.1f}–{100 * min(high, 1):.1f})"


def table(surveys: Sequence[Survey]) -> tables.Table:
    headings = ["Task", "Viable", "Coverage", "Missed", "Steps corrected", "Mean correction"]
    return [*headings, "Successor viable", "µs per step", "Pendulum steps"], [
        [
            f"{task.name} {variant.label}".strip(),
            f"{viable.sum():,} of {len(viable):,}",
            _percent(variant.coverage),
            str(variant.missed),
            _percent(variant.corrections.share),
            tables.spread(variant.corrections.mean),
            _percent(variant.corrections.needless),
            tables.number(1e6 * variant.seconds),
            f"{variant.pendulum_steps:.1f}",
        ]
        for task, viable, variants in surveys
        for variant in variants
    ]
