"""Time things side by side, so that a machine's changing load affects them alike."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np

Timed = Callable[[], float]
"""Does one unit of work and returns the seconds that count."""


def interleave(work: Mapping[str, tuple[Timed, int]], rounds: int = 10) -> dict[str, np.ndarray]:
    """The times of each job, which runs its given number of calls in each round."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for job, _ in work.values():
        job()  # compiles
    for _ in range(rounds):
        for name, (job, calls) in work.items():
            times[name] += [job() for _ in range(calls)]
    return {name: np.array(values) for name, values in times.items()}


def timed(
    function: Callable[..., object], arguments: Sequence[tuple[object, ...]] = ((),)
) -> Timed:
    """Calls the function on one tuple of arguments after another."""
    remaining = itertools.cycle(arguments)

    def call() -> float:
        current, start = next(remaining), perf_counter()
        function(*current)
        return perf_counter() - start

    return call


def stepper(env: Any) -> Timed:
    """Steps an environment, or a vector of them, under uniformly random actions."""
    space, random = env.action_space, np.random.default_rng(0)
    env.reset(seed=0)

    def step() -> float:
        action = (space.high * (2 * random.random(space.shape) - 1)).astype(space.dtype)
        start = perf_counter()
        _, _, terminated, truncated, _ = env.step(action)
        seconds = perf_counter() - start
        if isinstance(env, gym.Env) and (terminated or truncated):
            env.reset()
        return seconds

    return step
