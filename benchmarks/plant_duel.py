"""A cart that differs from its model, under a shield on that model and under one on its range."""

import copy
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.validation import SafetyWarning
from ubf_gym.wrappers import shield
from ubf_gym.wrappers.inner.protocol import Info, Transition

DT, EPISODE_STEPS, HOLD = 0.1, 80, 25
SEARCH_STEPS = 8000


class Cart(gym.Env):
    """It must stay between walls at ±1. A rough one is pushed, and has noisy sensors."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, mass: float = 1.0, is_rough: bool = False) -> None:
        self.mass, self.is_rough, self.x, self.v = mass, is_rough, 0.0, 0.0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        self.x = self.v = 0.0
        return np.zeros(2), {}

    def step(self, action: np.ndarray) -> Transition:
        push, *noise = self.np_random.uniform(-1, 1, 3).tolist() if self.is_rough else [0.0] * 3
        self.v += DT * (float(action[0]) + 0.1 * push) / self.mass
        self.x += DT * self.v
        seen = np.array([self.x + 0.005 * noise[0], self.v + 0.005 * noise[1]])
        return seen, 0.0, False, False, {}


def _mass(random: np.random.Generator) -> float:
    return random.uniform(0.7, 1.3)


def _safe(sim: Cart) -> float:
    return 1 - abs(sim.x)


def _sync(sim: Any, observation: np.ndarray) -> None:
    sim.x, sim.v = observation.tolist()


def _simulator(random: np.random.Generator) -> gym.Env:
    return gym.wrappers.TimeLimit(Cart(_mass(random), is_rough=True), EPISODE_STEPS)


class _Nominal(gym.Wrapper):
    """A shield on the exact model chooses each input, from the state that the plant shows."""

    def __init__(self, env: gym.Env, model: gym.Env) -> None:
        super().__init__(env)
        self._model = model

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self._model.reset(seed=seed)
        return self.env.reset(seed=seed)

    def step(self, action: np.ndarray) -> Transition:
        info = self._model.step(action)[4]
        observation, *outcome, _ = self.env.step(info["input"])
        _sync(self._model.unwrapped, observation)
        return observation, *outcome, info  # type: ignore[return-value]


def run(is_nominal: bool, episodes: int, seed: int) -> Row:
    """Each episode has another cart and an unused shield. Its agent holds a full push a while."""
    plant = Cart(is_rough=True)
    options: dict[str, Any] = {"steps": SEARCH_STEPS, "seed": seed, "progress": False}
    if is_nominal:
        unused: Any = _Nominal(plant, shield(Cart(), _safe, **options))
    else:
        unused = shield(plant, _safe, model=_simulator, sync=_sync, **options)
    random, margins = np.random.default_rng([seed, 1]), np.zeros((episodes, EPISODE_STEPS))
    corrections = np.zeros_like(margins)
    for episode in range(episodes):
        cart = (env := copy.deepcopy(unused)).unwrapped
        cart.mass = _mass(random)
        env.reset(seed=int(random.integers(2**31)))
        pushes = (-1.0) ** (np.cumsum(random.random(EPISODE_STEPS) < 1 / HOLD) + episode)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)  # the picture shows what they would say
            for step, push in enumerate(pushes):
                corrections[episode, step] = env.step([push])[4]["correction"]
                margins[episode, step] = _safe(cart)
    means = {"violated": np.mean(margins.min(axis=1) < 0), "correction": corrections.mean()}
    return {
        "task": "Cart",
        "filter": "nominal" if is_nominal else "scenarios",
        "metrics": {name: [mean] for name, mean in means.items()},
        "margins": list(margins),
    }
