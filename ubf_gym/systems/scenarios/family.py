"""Where scenarios come from: a user's function that draws simulators, or one exact twin."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any, cast

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.sharing import Portable
from ubf_gym.systems.scenarios.scenario import Scenario, Sight
from ubf_gym.systems.scenarios.spaces import require_alike
from ubf_gym.systems.simulator import Dynamics, Simulator
from ubf_gym.systems.twins import Twin, layers, layout, probe
from ubf_gym.systems.twins.code import essence
from ubf_gym.systems.twins.copying import detach
from ubf_gym.systems.twins.errors import brief
from ubf_gym.systems.twins.margins import Info

Model = Callable[[np.random.Generator], gym.Env]
Sync = Callable[[Any, Any], object]
Behind = Callable[[Dynamics], Simulator]
"""Puts a twin behind the plant's actuator."""

SEEDS = 2**40
"""The draws of a calibration have seeds below this, and those that measure the risk above."""
SURVEYED = 16
"""The draws that are looked into, to lay out the state and to know the family again."""


class Family(ABC):
    """The simulators that a plant may be, each known by a seed.

    Attributes:
        lead: A tested twin of one.
        searched: What backups are searched on.
        identity: Alike for families whose draws are alike.
    """

    lead: Twin
    searched: Simulator
    identity: str

    @abstractmethod
    def scenario(self, seed: int) -> Scenario:
        """Call it while the family is not isolated: it may run a constructor."""

    @abstractmethod
    def sight(self, observation: object, info: Info, is_reset: bool) -> Sight:
        """Of the real plant."""

    def sight_again(self, sight: Sight) -> Sight | None:
        """Before a decision, if the plant can be read between its steps."""
        return None

    def isolated(self) -> AbstractContextManager[object]:
        return self.lead.isolated()


class Noises(Family):
    """An exact twin, whose scenarios differ only in the random numbers that are yet to be drawn."""

    def __init__(self, twin: Twin, behind: Behind) -> None:
        self.lead, self._behind, self.searched = twin, behind, behind(twin)
        self.identity = twin.traits.identity

    def scenario(self, seed: int) -> Scenario:
        return Scenario(self._behind(self.lead), seed, None)

    def sight(self, observation: object, info: Info, is_reset: bool) -> Sight:
        self.lead.saw(observation, info, is_reset)
        return Sight(observation, info, self.lead.capture())

    def sight_again(self, sight: Sight) -> Sight:
        return sight._replace(snapshot=self.lead.capture())


class Draws(Family):
    """What `model` returns. Of the plant it keeps only the spaces.

    Args:
        model, sync: The user's.
        plant: It is told apart from the draws.
        examine: Makes a tested twin. One serves all draws with the same layers.
        behind: Gives the actuator, for a first draw.
        size: The length of the vector that a saved backup acts on.
    """

    def __init__(
        self,
        model: Model,
        sync: Sync,
        plant: gym.Env,
        examine: Callable[[gym.Env], Twin],
        behind: Callable[[gym.Env], Behind],
        size: int | None,
    ) -> None:
        self._model, self._sync, self._examine = Portable(model), Portable(sync), Portable(examine)
        self._spaces = plant.action_space, plant.observation_space
        self._plant: gym.Env | None = layers.unwrap(plant)[-1]
        self._kinds: dict[str, Twin] = {}
        self._fields: layout.Fields | None = None
        first = self.draw(0)
        self.lead, self._behind = self._kind_of(first), behind(first)
        digests, fields = zip(*map(self._survey, range(SURVEYED)), strict=True)
        if self._survey(0)[0] != digests[0]:
            raise ValueError(
                "model= gave two different simulators for generators in the same state. Draw every "
                "parameter from the generator that it is given, and set it anew in each call."
            )
        # With the longest lag the vector is longest, and a law for that serves shorter lags too.
        self._fields = max(fields, key=lambda own: (layout.size(own) == size, layout.size(own)))
        for twin in self._kinds.values():
            twin.traits.is_random = any(other.is_random for other in self._kinds.values())
        alike = [seed for seed, own in enumerate(fields) if own == self._fields]
        self.searched = self._behind(cast(Dynamics, Mixture([*map(self._twin, alike)], self)))
        text = repr((digests, list(essence([model, sync], 5))))
        self.identity, self._plant = hashlib.sha256(text.encode()).hexdigest(), None

    def draw(self, seed: int) -> gym.Env:
        """The user's simulator itself. Its making leaves the global generators as they were."""
        with ExitStack() as held:
            if self._kinds:
                held.enter_context(self.lead.ambient.kept())
                held.enter_context(self.lead.replica.guarded())
                self.lead.ambient.seed(seed)
            env = self._model.value(np.random.default_rng(seed))
        if not isinstance(env, gym.Env):
            raise TypeError(f"model= must return a gymnasium.Env, not {brief(repr(env))}.")
        if env.unwrapped is self._plant:
            raise ValueError(
                "model= returned the plant itself, which is never to be copied. Return a separate "
                "simulator, or use foresight=False in place of model= and sync=."
            )
        require_alike("action", self._spaces[0], env.action_space)
        require_alike("observation", self._spaces[1], env.observation_space)
        return env

    def scenario(self, seed: int) -> Scenario:
        return Scenario(self._behind(self._twin(seed, follows=False)), seed, self._place)

    def sight(self, observation: object, info: Info, is_reset: bool) -> Sight:
        return Sight(detach(observation), info)

    @contextmanager
    def isolated(self) -> Iterator[None]:
        with ExitStack() as held:
            for twin in self._kinds.values():
                held.enter_context(twin.isolated())
            yield

    def _place(self, twin: Twin, sight: Sight) -> None:
        try:
            self._sync.value(twin.sim, detach(sight.observation))
        except Exception as error:
            raise ValueError(
                f"Calling sync failed with {brief(repr(error))}. It is given the unwrapped "
                f"simulator, a {type(twin.sim).__name__}, and an observation of the plant."
            ) from error
        twin.observation, twin.mask = sight.observation, sight.info.get("action_mask", twin.mask)

    def _kind_of(self, env: gym.Env) -> Twin:
        name = " ".join(type(layer).__qualname__ for layer in layers.unwrap(env))
        if name not in self._kinds:
            self._kinds[name] = self._examine.value(env)
        return self._kinds[name]

    def _twin(self, seed: int, follows: bool = True) -> Twin:
        """If it `follows`, it takes the draw's settings now: the next may be the same object."""
        kind = self._kind_of(env := self.draw(seed))
        if self._fields is not None:
            kind.traits.fields = self._fields
        twin = kind.sibling(env, kind.traits if self._fields is not None else replace(kind.traits))
        if follows:
            twin.draw(seed)
        return twin

    def _survey(self, seed: int) -> tuple[str, layout.Fields]:
        """A draw's digest, and its fields counted from the simulator out: wrappers may differ."""
        twin = self._twin(seed)
        with twin.experimenting():
            digest = twin.inventory.digest(layers.time_limit(twin.env))
            traits = probe.survey(twin, None, lambda _: True) or twin.traits
            count = len(twin.replica.roots(twin.replica.own))
        self._kind_of(twin.env).traits.is_random |= traits.is_random
        return digest, tuple(
            (((get, index % count - count), *path), shape)
            for ((get, index), *path), shape in traits.fields
        )


class Mixture:
    """Several twins as one `Dynamics`: each draw is of one of them, and a snapshot says which."""

    def __init__(self, twins: list[Twin], family: Family) -> None:
        self._twins, self._twin, self._family = twins, twins[0], family

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._twin, name)

    def draw(self, seed: int, anew: bool = True) -> tuple[Twin, object]:
        self._twin = self._twins[seed % len(self._twins)]
        return self._twin, self._twin.draw(seed, anew=False)

    def save(self) -> tuple[Twin, object]:
        return self._twin, self._twin.save()

    def load(self, snapshot: tuple[Twin, Any]) -> None:
        self._twin = snapshot[0]
        self._twin.load(snapshot[1])

    def experimenting(self) -> AbstractContextManager[object]:
        return self._family.isolated()
