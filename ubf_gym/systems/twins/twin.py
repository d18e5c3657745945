"""The face of a twin, whatever its kind."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.sharing import Portable
from ubf_gym.systems.twins.ambient import Quiet, Streams, seeded
from ubf_gym.systems.twins.copying import detach
from ubf_gym.systems.twins.margins import Info, Margins
from ubf_gym.systems.twins.replica import Replica, Traits

Builder = Callable[[gym.Env, bool, Traits], Replica]
Advance = Callable[[Any, Any], tuple[bool, Info]]
"""A user's stand-in for `step`: from a simulator and an action, to `terminated` and `info`."""


class Snapshot(NamedTuple):
    """A moment of the environment. Only the twin that made it can load it."""

    state: Any
    streams: Streams | None
    observation: Any


class Twin:
    """A private copy of `env`, which `make_twin` has tested.

    Attributes:
        inputs: The environment's action space.
        is_random: A step draws random numbers, so the twin knows the future.
        seconds: The rough wall time of a step.
        sees_endings: False where MuJoCo alone steps it: `step` then never reports an ending.
        observes: Whether its steps compute an observation.
        observation: With `observed`, what the environment would have returned for this state.
    """

    def __init__(
        self,
        env: gym.Env,
        margins: Margins,
        build: Builder,
        observed: bool,
        traits: Traits,
        advance: Advance | None = None,
    ) -> None:
        self.inputs: Any = env.action_space
        self.is_random, self.seconds = traits.is_random, traits.seconds
        self.sees_endings = not traits.bare
        self.observes = not (traits.bare or advance)
        self.observation: Any = None
        self._env, self._margins, self._build = env, margins, Portable(build)
        self._observed, self._traits, self._advance = observed, traits, Portable(advance)
        self._seen: Any = None
        self._outside: Snapshot | None = None

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = vars(self) | {"_outside": None}
        return {name: x for name, x in state.items() if name not in ("_replica", "_by_sight")}

    @cached_property
    def _replica(self) -> Replica:
        with Quiet(), seeded(0):
            return self._build.value(self._env, self._observed, self._traits)

    @cached_property
    def _by_sight(self) -> bool:
        """Whether the state holds no floats, so that the observation must serve as the vector."""
        return not len(self._replica.layout.buffer)

    @property
    def kind(self) -> str:
        """How it copies and steps, in a few words."""
        return self._replica.kind

    @property
    def size(self) -> int:
        """How many margins `safe` returns."""
        return self._margins.size

    def saw(self, observation: Any, info: Info) -> list[float] | None:
        """Note a real reset or step. Returns the real margins, or None if `info` lacks a key."""
        self._seen = self._keep(observation)
        sim = self._replica.real[-1]
        if self.is_random:
            _ = sim.np_random  # made on first use, which would be too late to copy it
        return self._margins.if_known(sim, info)

    def capture(self) -> Snapshot:
        """The real environment as it is now."""
        replica = self._replica
        if self._outside and replica.borrows:
            return self._outside
        streams = self._outside.streams if self._outside else self._streams()
        return Snapshot(replica.save(replica.real), streams, self._seen)

    def draw(self, seed: int) -> Snapshot:
        """Reset the twin, with the real environment's settings, and save it."""
        replica = self._replica
        with self.isolated(), seeded(seed):
            replica.follow()
            if self._traits.own_spaces:
                replica.seed_spaces(seed)
            self.observation = replica.reset(seed)[0]
            snapshot = self.save()
        if self._outside or not replica.borrows:
            # Loading cuts the ties to any constant that the reset has put into the state.
            self.load(snapshot if self._outside else snapshot._replace(streams=None))
        return snapshot

    def save(self) -> Snapshot:
        """The twin as it is now."""
        replica = self._replica
        return Snapshot(replica.save(replica.own), self._streams(), self._keep(self.observation))

    def load(self, snapshot: Snapshot) -> None:
        """Go to a snapshot, which stays as it is."""
        state, streams, self.observation = snapshot
        self._replica.load(state)
        if streams:
            streams.restore()

    def step(self, action: np.ndarray | int) -> tuple[list[float], bool]:
        """The margins after a step, and whether the environment itself ended the episode."""
        replica, advance = self._replica, self._advance.value
        # Environments keep their action, or clip it in place.
        action = action.copy() if isinstance(action, np.ndarray) else action
        if advance is not None:
            ended, info = advance(replica.sim, action)
        else:
            self.observation, _, terminated, truncated, info = without_cost(replica.step(action))
            ended = terminated or truncated
        return self._margins(replica.sim, info), bool(ended)

    def vector(self) -> np.ndarray:
        """The twin's state as floats, in a buffer that the next call overwrites."""
        return self._flat(self.observation) if self._by_sight else self._replica.vector()

    def real_vector(self) -> np.ndarray:
        """The real environment's state as floats, in a new array."""
        if self._by_sight:
            return self._flat(self._seen)
        buffer = self._replica.layout.buffer
        held = buffer.copy()  # the caller may be about to compare the two
        real = self._replica.real_vector().copy()
        buffer[:] = held
        return real

    def place(self, vector: np.ndarray) -> None:
        """The inverse of `vector`. It leaves `observation` as it was."""
        if not self._by_sight:
            self._replica.place(vector)

    def isolated(self) -> AbstractContextManager[None]:
        """Within this, nothing that the twin does reaches the real environment or the user."""
        shares = self._traits.global_streams or self._replica.borrows
        return self._set_aside() if shares and not self._outside else Quiet()

    @contextmanager
    def experimenting(self) -> Iterator[None]:
        """`isolated`, for states that were placed: nor does the simulator complain of those."""
        with self.isolated(), self._replica.hushed():
            yield

    @contextmanager
    def _set_aside(self) -> Iterator[None]:
        replica, streams, state = self._replica, self._streams(), None
        with ExitStack() as exits:
            exits.enter_context(Quiet())
            if streams:
                exits.callback(streams.restore)
            if replica.borrows:
                with suppress(Exception):  # before the first reset there may be nothing to save
                    state = replica.save(replica.real)
                exits.callback(replica.borrow())
            self._outside = Snapshot(state, streams, self._seen)
            exits.callback(setattr, self, "_outside", None)
            yield

    def _streams(self) -> Streams | None:
        return Streams.now() if self._traits.global_streams else None

    def _keep(self, observation: Any) -> Any:
        return detach(observation) if self._observed or self._by_sight else None

    def _flat(self, observation: Any) -> np.ndarray:
        space = self._env.observation_space
        if observation is None:
            return np.zeros(gym.spaces.flatdim(space))
        return np.array(gym.spaces.flatten(space, observation), dtype=np.float64)


def without_cost(result: tuple[Any, ...]) -> tuple[Any, ...]:
    """A step's five values. Of six, the third is a cost, and goes into `info`."""
    if len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}
