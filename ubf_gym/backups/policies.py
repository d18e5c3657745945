"""The policies that a backup follows on a simulator: linear laws, and users' own."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.simulator import Simulator


class Policy(Protocol):
    @property
    def name(self) -> str: ...

    def __call__(self, simulator: Simulator, /) -> np.ndarray:
        """The input that it wants in the simulator's present state."""


class Chart(NamedTuple):
    """Offsets from a centre, with the listed angles taken the short way round."""

    center: np.ndarray
    angles: list[int]

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        offsets = vectors - self.center
        for i in self.angles:
            if offsets.ndim == 1:  # as a rollout asks, for which NumPy's scalars are slow
                offsets[i] = (offsets.item(i) + math.pi) % math.tau - math.pi
            else:
                offsets[..., i] = (offsets[..., i] + math.pi) % math.tau - math.pi
        return offsets


@dataclass(frozen=True, eq=False)
class Law:
    """u = bias − gain·offset. With `scores` there is a row for each action, and the best wins."""

    name: str
    bias: np.ndarray
    gain: np.ndarray
    chart: Chart
    scores: bool = False

    @cached_property
    def _is_constant(self) -> bool:
        return not self.gain.any() and not self.scores

    def __call__(self, simulator: Simulator) -> np.ndarray:
        if self._is_constant:
            return self.bias
        value = self.bias - self.gain.dot(self.chart(simulator.vector()))
        return simulator.low + value.argmax() if self.scores else value


@dataclass(eq=False)
class Given(Shared):
    """A user's policy: a function of the observation, or an object with SB3's `predict`.

    A model that lives under `VecNormalize` is shown what it would see there.
    """

    policy: Any
    name: str = "your policy"

    def __call__(self, simulator: Simulator) -> np.ndarray:
        observation = simulator.dynamics.observation
        if hasattr(self.policy, "predict"):
            if scaling := getattr(self.policy, "get_vec_normalize_env", lambda: None)():
                observation = scaling.normalize_obs(observation)
            action = self.policy.predict(observation, deterministic=True)[0]
        else:
            action = self.policy(observation)
        if np.size(action) != len(simulator.low) or not np.isfinite(action).all():
            raise ValueError(
                f"The backup policy must return an action of {len(simulator.low)} finite numbers, "
                f"but returned {action!r}."
            )
        return np.ravel(action).astype(float)
