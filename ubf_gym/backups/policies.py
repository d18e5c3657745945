"""The policies that a backup follows on a simulator: linear laws, and users' own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from ubf_gym import validation
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actions import Action
from ubf_gym.systems.simulator import Simulator
from ubf_gym.systems.twins import Twin
from ubf_gym.systems.twins.errors import brief

T = TypeVar("T")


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


class Predictor(Protocol):
    """An SB3 model, or anything that acts like one."""

    def predict(self, observation: np.ndarray, *, deterministic: bool) -> tuple[Action, object]: ...


OwnPolicy = Callable[..., Action] | Predictor


class Unobserved(Simulator):
    """A twin under `advance=`. It computes no observation, so a policy is shown its simulator."""


@dataclass(eq=False)
class Given(Shared):
    """A user's policy."""

    policy: OwnPolicy
    name: str

    def __call__(self, simulator: Simulator) -> np.ndarray:
        action, actions = self._action(simulator), simulator.actions
        try:
            if actions.space.shape is None:  # it has parts
                return actions.vector(action)
            return validation.array("The action", action).reshape(len(actions.low))
        except ValueError:
            raise ValueError(
                f"The backup policy must return an action of {len(actions.low)} finite numbers, "
                f"as in {brief(actions.space)}, but {self.name} returned {brief(repr(action))}."
            ) from None

    def _action(self, simulator: Simulator) -> Action:
        policy = self.policy
        if hasattr(policy, "predict") or not isinstance(simulator, Unobserved):
            return act(policy, simulator.dynamics.observation)
        sim = cast(Twin, simulator.dynamics).sim
        try:
            return policy(sim)
        except Exception as error:
            raise ValueError(
                f"Under advance= there is no observation, so {self.name} was given the unwrapped "
                f"simulator, a {type(sim).__name__}, and failed with {brief(repr(error))}. "
                "Let it read the state as `safe` does, or leave out advance=."
            ) from error


def is_policy(value: object) -> bool:
    return callable(value) or hasattr(value, "predict")


def act(policy: OwnPolicy, observation: Any) -> Action:
    """A model that lives under `VecNormalize` is shown what it would see there."""
    if not hasattr(policy, "predict"):
        return policy(observation)
    if scaling := getattr(policy, "get_vec_normalize_env", lambda: None)():
        observation = scaling.normalize_obs(observation)
    return policy.predict(observation, deterministic=True)[0]


def listed(given: T | Sequence[T] | None) -> list[T]:
    """What a user gave as no backup, as one, or as several."""
    if not isinstance(given, list | tuple):
        return [] if given is None else [cast(T, given)]
    if not given:
        raise ValueError("The list of backups is empty. Give at least one, or leave it out.")
    return list(given)


def named(policies: Sequence[OwnPolicy]) -> list[Given]:
    """A user's policies. Where there are several, they are numbered from 1."""
    for policy in policies:
        if not is_policy(policy):
            raise TypeError(
                "A backup must be a function of the observation, an object with `predict`, or what "
                f"find_backup returned, not {type(policy).__name__}. Several go in one flat list."
            )
    return [
        Given(policy, f"your policy {n}" if len(policies) > 1 else "your policy")
        for n, policy in enumerate(policies, 1)
    ]
