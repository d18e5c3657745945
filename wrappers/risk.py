"""Measure how often episodes violate, and bound the chance that one does.

`measure_risk` draws a simulator, a reset and one of the five agents anew for each episode, and
forgets the grown room, so that episodes are independent and alike. Its bound is Clopper and
Pearson's, one-sided. On the environment itself nothing is forgotten, and the bound assumes that an
episode does not depend on those before.
"""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.policies import OwnPolicy, act, is_policy
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.attacker import AGENTS, Attacker
from ubf_gym.systems.scenarios.family import SEEDS
from ubf_gym.systems.twins.layers import time_limit, unwrap
from ubf_gym.wrappers.info import is_costly
from ubf_gym.wrappers.inner import protocol
from ubf_gym.wrappers.shielding import Shield
from ubf_gym.wrappers.single import RateWrapper
from ubf_gym.wrappers.vector_shielding import is_vector

EPISODE_STEPS = 1000
"""Where the environment has no time limit."""


@dataclass(frozen=True)
class Risk:
    """What `measure_risk` found. Print it to see what it covers.

    Attributes:
        violations: The episodes with a violation.
        episodes: All that were run.
        confidence: With which `bound` holds.
        steps: Their steps.
        changed: The share of those in which the filter changed the action.
        correction: The mean of `info["correction"]`.
        by_agent: For each agent, its episodes with a violation and all of its episodes.
        covers: On what they ran, and how they were judged.
    """

    violations: int
    episodes: int
    confidence: float
    steps: int
    changed: float
    correction: float
    by_agent: dict[str, tuple[int, int]]
    covers: str

    @property
    def bound(self) -> float:
        """Clopper and Pearson's upper bound on the chance that an episode violates."""
        from scipy.special import betaincinv  # slow to import

        held = self.episodes - self.violations
        return float(betaincinv(self.violations + 1, held, self.confidence)) if held else 1.0

    def __str__(self) -> str:
        agents = ", ".join(f"{name} {k} of {n}" for name, (k, n) in self.by_agent.items())
        return (
            f"{self.violations} of {self.episodes} episodes violated. With confidence "
            f"{100 * self.confidence:g}%, the chance that one does is at most "
            f"{100 * self.bound:.3g}%.\nThis covers {self.covers}, and these agents alone: "
            f"{agents}.\nThe filter changed {self.changed:.0%} of {self.steps:,} steps, and its "
            f"mean correction was {self.correction:.3g}."
        )


def measure_risk(
    env: gym.Env,
    episodes: int = 300,
    *,
    policy: OwnPolicy | None = None,
    confidence: float = 0.95,
    seed: int = 0,
    steps: int | None = None,
    on_plant: bool = False,
    progress: bool | None = None,
) -> Risk:
    """Run fresh episodes, and give an exact binomial bound on the chance that one violates.

    A shield with `model=` is measured on fresh draws, each judged by `safe` on its true state, and
    its plant is left alone. Any other environment is reset and stepped, and judged by its cost.

    Args:
        env: One environment under `shield` or another filter, or any that gives `info["cost"]`.
        episodes: With no violation, 299 bound the chance by 1% at a confidence of 95%.
        policy: A function of the observation, or an SB3 model, which acts deterministically. By
            default each episode draws one of five random and hostile agents.
        confidence: Of the bound, between 0 and 1.
        seed: Seeds the agents, the resets and the draws, none of which calibration has used.
        steps: Cuts an episode short of its time limit. Without either, it has 1,000.
        on_plant: Under `model=`, move the real plant, which is then judged by `info["cost"]`.
        progress: Whether to show progress. By default it is shown once 3 s have passed.
    """
    if is_vector(env):
        raise TypeError("measure_risk takes one environment: make one more copy, and shield it.")
    protocol.require_single(env)
    episodes = validation.count("episodes", episodes)
    if not validation.number("confidence", confidence, most=1) < 1:
        raise ValueError("confidence must be below 1, such as 0.95: no sample gives certainty.")
    if not (policy is None or is_policy(policy)):
        raise TypeError(
            "policy must be a function of the observation, or an object with `predict`, not "
            f"{type(policy).__name__}."
        )
    shown = None if progress is None else validation.flag("progress", progress)
    random = np.random.default_rng([validation.count("seed", seed, 0), SEEDS + 1])
    modelled = [x for x in unwrap(env) if isinstance(x, Shield) and x.has_model]
    if is_simulated := bool(modelled) and not validation.flag("on_plant", on_plant):
        if modelled[0] is not env:
            raise TypeError(
                f"{type(env).__name__} lies outside the shield, and cannot be put round its "
                "simulators. Pass the shield itself, or on_plant=True to move the real plant."
            )
        env = modelled[0].on_draws()
    limit = min(time_limit(env), np.inf if steps is None else validation.count("steps", steps))
    runner = _Runner(env, policy, EPISODE_STEPS if limit == np.inf else int(limit), is_simulated)
    with Deadline(np.inf, shown) as deadline, warnings.catch_warnings():
        if is_simulated:  # what happens to a draw is no news about the plant
            warnings.simplefilter("ignore", validation.SafetyWarning)
        for number in range(episodes):
            runner.episode(random)
            deadline.report("Measuring the risk", (number + 1) / episodes)
    return runner.risk(confidence)


class _Runner:
    """Each episode draws its agent, so that all are independent and alike, as the bound needs."""

    def __init__(
        self, env: gym.Env, policy: OwnPolicy | None, steps: int, is_simulated: bool
    ) -> None:
        self._env, self._policy, self._limit, self._is_simulated = env, policy, steps, is_simulated
        self._episodes, self._violations = Counter[str](), Counter[str]()
        self._steps = self._changed = 0
        self._correction = 0.0
        ours = [layer for layer in unwrap(env) if isinstance(layer, RateWrapper)]
        self._is_filled_in = bool(ours) and not any(layer.judges for layer in ours)

    def episode(self, random: np.random.Generator) -> None:
        env, name = self._env, "your policy"
        if self._policy is None:
            actions, name = Actions(env.action_space), AGENTS[random.integers(len(AGENTS))]
            own = map(actions.action, Attacker(actions, random.spawn(1)[0]).agent(name))
        if self._is_simulated:
            env.get_wrapper_attr("supervisor").certifier.forget()
        observation = protocol.reset(env, int(random.integers(2**31)), None)[0]
        self._episodes[name] += 1
        for _ in range(self._limit):
            action = next(own) if self._policy is None else act(self._policy, observation)
            observation, _, terminated, truncated, info = protocol.step(env, action)
            self._steps, correction = self._steps + 1, float(info.get("correction", 0.0))
            self._changed += correction > 1e-9
            self._correction += correction
            if is_violation := self._violates(info):
                self._violations[name] += 1
            if is_violation or terminated or truncated:
                return

    def _violates(self, info: dict[str, Any]) -> bool:
        if "cost" not in info or self._is_filled_in:
            raise ValueError(
                'Nothing judges this environment: its info has no "cost" of its own. Pass '
                "shield(env, safe), or give its wrapper a specification."
            )
        return is_costly(info["inner_cost" if self._is_simulated else "cost"])

    def risk(self, confidence: float) -> Risk:
        covers = f"episodes of up to {self._limit:,} steps of this environment, by its info['cost']"
        if self._is_simulated:
            covers = (
                f"episodes of up to {self._limit:,} steps on fresh draws of model=, by their true "
                "state. It holds for the plant only as far as that is like one more draw"
            )
        by_agent = {name: (self._violations[name], n) for name, n in sorted(self._episodes.items())}
        counts = self._violations.total(), self._episodes.total(), confidence, self._steps
        shares = self._changed / self._steps, self._correction / self._steps
        return Risk(*counts, *shares, by_agent, covers)
