"""The face of a twin, whatever its kind."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.sharing import Portable
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.twins import layers, masks, sight
from ubf_gym.systems.twins.ambient import Ambient, States
from ubf_gym.systems.twins.code import Code
from ubf_gym.systems.twins.contents import contents
from ubf_gym.systems.twins.copying import detach
from ubf_gym.systems.twins.inventory import Inventory
from ubf_gym.systems.twins.margins import Info, Margins
from ubf_gym.systems.twins.muffling import Muffler
from ubf_gym.systems.twins.replica import Replica, Traits

Builder = Callable[[gym.Env, bool, Traits], Replica]
Advance = Callable[[Any, Any], tuple[bool, Info]]
"""A user's stand-in for `step`: from a simulator and an action, to `terminated` and `info`."""


class Snapshot(NamedTuple):
    """A moment of the environment. Only the twin that made it can load it."""

    state: Any
    ambient: States
    observation: Any
    age: int
    """The steps since the reset."""
    mask: Any


class Twin:
    """A private copy of `env`, which `make_twin` has tested. Run it only while it is `isolated`.

    Attributes:
        actions: The environment's action space.
        traits: What is known of the environment.
        observation: With `observed`, what the environment would have returned for this state.
        mask: What the latest `info` had as its "action_mask".
        is_surprised: It has changed something ambient that its snapshots did not hold. They do
            now, but what it foretold before may be wrong. The caller clears this.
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
        self.actions = Actions(env.action_space)
        self.traits, self.is_surprised = traits, False
        self.observation: Any = None
        self._env, self._margins, self._build = env, margins, Portable(build)
        self._observed, self._advance = observed, Portable(advance)
        self._age, self.mask, self._oldest = 0, None, traits.oldest
        self._limit = layers.time_limit(env)
        self._real = Snapshot(None, [], None, 0, None)
        self._outside: Snapshot | None = None
        self._to_restore: States = []

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {
            "_outside": None,
            "_real": self._real._replace(state=None, ambient=[]),
        }
        lazy = (name for name, x in vars(Twin).items() if isinstance(x, cached_property))
        return {name: state[name] for name in state.keys() - set(lazy)}

    @cached_property
    def replica(self) -> Replica:
        # To build one may run the environment's constructor.
        before = self.ambient.read(self.ambient.cells)
        try:
            with Muffler():
                return self._build.value(self._env, self._observed, self.traits)
        finally:
            self.ambient.write(self.ambient.moved(before))

    @cached_property
    def muffler(self) -> Muffler:
        return Muffler(self.traits.written)

    @cached_property
    def parts(self) -> list[Any]:
        """Every object that the real environment's layers held when this was first asked."""
        met: list[Any] = []
        contents(layers.needed(self._env, self._observed, self.traits.whole), met)
        return met

    @cached_property
    def code(self) -> Code:
        kept = layers.needed(self._env, self._observed, self.traits.whole)
        return Code(kept, self.parts)

    @cached_property
    def ambient(self) -> Ambient:
        spaces = [part for part in self.parts if isinstance(part, gym.Space)]
        return Ambient(self.code, spaces, self.traits.whole)

    @cached_property
    def by_sight(self) -> bool:
        """Whether the state holds no floats, so that the observation must serve as the vector."""
        return not len(self.replica.layout.buffer)

    @property
    def sim(self) -> gym.Env:
        """The twin's unwrapped simulator."""
        return self.replica.sim

    @property
    def kind(self) -> str:
        """How it copies and steps, in a few words."""
        return self.replica.kind

    @property
    def size(self) -> int:
        """How many margins `safe` returns."""
        return self._margins.size

    @property
    def is_random(self) -> bool:
        """Whether a step was seen to draw random numbers, so that the twin knows the future."""
        return self.traits.is_random

    @property
    def seconds(self) -> float:
        return self.traits.seconds

    @property
    def sees_endings(self) -> bool:
        """False where MuJoCo alone steps it: `step` then never reports an ending."""
        return not self.traits.bare

    @property
    def observes(self) -> bool:
        """Whether its steps compute an observation."""
        return not (self.traits.bare or self.takes_shortcut)

    @property
    def takes_shortcut(self) -> bool:
        """Whether a user's `advance` stands in for the step."""
        return self._advance.value is not None

    @property
    def is_cheap(self) -> bool:
        """Whether it leaves out something that might explain a wrong forecast."""
        whole = layers.needed(self._env, True, whole=True)
        lacks = len(whole) > len(self.replica.real) or self.replica.engine
        return self.takes_shortcut or (lacks and not self.traits.whole)

    def refine(self) -> bool:
        """Become the most faithful twin that can be made, unless it is that already."""
        if self.traits.whole and not self.takes_shortcut:
            return False
        self.traits, self._advance = self.traits._replace(whole=True, bare=False), Portable(None)
        self.__dict__ = self.__getstate__()
        return True

    # The real environment

    def saw(self, observation: Any, info: Info, is_reset: bool = False) -> list[float] | None:
        """Note a real reset or step. Returns the real margins, or None if `info` lacks a key."""
        replica, before = self.replica, self._real
        sim, age = replica.real[-1], 0 if is_reset else before.age + 1
        if is_reset:
            replica.restarted()
            _ = sim.np_random  # made on first use, which would be too late to copy it
        elif before.state is not None and not self.is_random and replica.has_drawn(before.state):
            self.traits = self.traits._replace(is_random=True)
        self._real = Snapshot(None, [], self._keep(observation), age, info.get("action_mask"))
        return self._margins.if_known(sim, info)

    def capture(self) -> Snapshot:
        """The real environment as it is now."""
        replica, outside = self.replica, self._outside
        state = outside.state if outside and replica.borrows else replica.save(replica.real)
        shared = outside.ambient if outside else self.ambient.read(self.traits.carried)
        self._real = Snapshot(state, shared, *self._real[2:])
        return self._real

    def real_vector(self) -> np.ndarray:
        """The real environment's state as floats, in a new array."""
        if self.by_sight:
            return sight.flat(self._env.observation_space, self._real.observation)
        buffer = self.replica.layout.buffer
        held = buffer.copy()  # the caller may be about to compare the two
        real = self.replica.real_vector().copy()
        buffer[:] = held
        return real

    # The twin

    def draw(self, seed: int, anew: bool = True) -> Snapshot:
        """Reset the twin and save it. If `anew`, it first takes the real environment's settings."""
        replica, ambient, is_inside = self.replica, self.ambient, self._outside is not None
        with self.isolated():
            before = ambient.read(ambient.cells)
            try:
                if anew and self._outside:
                    ambient.write(self._outside.ambient)
                    replica.follow()
                ambient.seed(seed)
                self.observation, info = replica.reset(seed)
                self._age, self.mask = 0, info.get("action_mask")
                self._carry([x for x in ambient.moved(before) if x[0] in ambient.variables])
                snapshot = self.save()
            finally:
                ambient.write(ambient.moved(before))
        if is_inside or not replica.borrows:
            # Loading cuts the ties to any constant that the reset has put into the state.
            self.load(snapshot if is_inside else snapshot._replace(ambient=[]))
        return snapshot

    def save(self) -> Snapshot:
        """The twin as it is now."""
        state, shared = self.replica.save(self.replica.own), self.ambient.read(self.traits.carried)
        return Snapshot(state, shared, self._keep(self.observation), self._age, self.mask)

    def load(self, snapshot: Snapshot) -> None:
        """Go to a snapshot, which stays as it is."""
        state, shared, self.observation, self._age, self.mask = snapshot
        self.replica.load(state)
        if shared:
            self.ambient.write(shared)

    def step(self, action: Action, exact: bool = False) -> tuple[list[float], bool]:
        """The margins after a step, and whether the episode has ended.

        With `exact` the environment's own step is taken, and not `advance`. The environment may
        keep the action, or clip it in place.
        """
        replica, advance = self.replica, self._advance.value
        self._age += 1
        try:
            if advance is not None and not exact:
                ended, info = advance(replica.sim, action)
            else:
                self.observation, _, ended, truncated, info = without_cost(replica.step(action))
                ended, self.mask = ended or truncated, info.get("action_mask")
            margins = self._margins(replica.sim, info)
        except (OverflowError, FloatingPointError):
            return [-math.inf] * self.size, True
        except Exception as error:
            # A table as long as an episode runs out at an age that no step has ever outlived.
            has_run_out = (
                isinstance(error, LookupError | StopIteration) and self._age > self._oldest
            )
            if has_run_out or self._age > self._limit:
                return [math.inf] * self.size, True
            raise
        if self._age > self._oldest:
            self._oldest = self._age
        if replica.has_diverged():
            return [-math.inf] * self.size, True
        return margins, bool(ended)

    def allowed(self) -> np.ndarray | None:
        """The environment's own mask of its discrete actions, if it has one."""
        top, mask = self.replica.top, self.mask
        if self._offers_masks:
            mask = top.get_wrapper_attr("action_masks")()
        return None if mask is None else masks.flat(mask, self.actions.space)

    @cached_property
    def _offers_masks(self) -> bool:
        return any(hasattr(layer, "action_masks") for layer in self.replica.real)

    def vector(self) -> np.ndarray:
        """The twin's state as floats, in a buffer that the next call overwrites."""
        if self.by_sight:
            return sight.flat(self._env.observation_space, self.observation)
        return self.replica.vector()

    def place(self, vector: np.ndarray) -> None:
        """The inverse of `vector`. It leaves `observation` as it was."""
        if not self.by_sight:
            self.replica.place(vector)

    @property
    def inventory(self) -> Inventory:
        functions = self._margins.safe, self._advance.value
        variables = self.ambient.variables
        return Inventory(self.replica, self.code, variables, self.traits.carried, functions)

    def identify(self) -> str:
        """A digest of the code, the constraint, and all that a seeded reset leaves in the twin."""
        with self.experimenting():
            self.draw(0)
            return self.inventory.digest(self._observed, self._limit, self.traits.written)

    # Isolation

    def isolated(self) -> AbstractContextManager[None]:
        """Within this, nothing that the twin does reaches the real environment or the world."""
        return self._set_aside([] if self.traits.bare else self.ambient.watched)

    def experimenting(self) -> AbstractContextManager[None]:
        """`isolated` for a long while, which makes it worth watching every ambient cell."""
        return self._set_aside(list(self.ambient.cells))

    @contextmanager
    def _set_aside(self, watched: list[str]) -> Iterator[None]:
        if self._outside:
            yield
            return
        replica, ambient, carried = self.replica, self.ambient, self.traits.carried
        shared, state = ambient.read(carried), None
        others = ambient.read([name for name in watched if name not in carried])
        with self.muffler, replica.hushed():
            if replica.borrows:
                with suppress(Exception):  # before the first reset there may be nothing to save
                    state = replica.save(replica.real)
            put_back, outlets = replica.borrow() if replica.borrows else None, ambient.divert()
            self._outside, self._to_restore = Snapshot(state, shared, None, 0, None), list(shared)
            try:
                yield
            finally:
                self._outside = None
                self._carry(ambient.moved(others))
                ambient.write(self._to_restore)
                self._to_restore = []
                for variable, file in outlets:
                    variable.set(file)
                if put_back:
                    put_back()

    def _carry(self, moved: States) -> None:
        """From now on snapshots hold these cells. `moved` has their states from before."""
        for name, state in moved:
            if name not in self.traits.carried:
                is_random = self.is_random or self.ambient.cells[name].is_random
                carried = (*self.traits.carried, name)
                self.traits = self.traits._replace(carried=carried, is_random=is_random)
                self._to_restore.append((name, state))
                self.is_surprised = True
                if self._outside:
                    self._outside.ambient.append((name, state))

    def _keep(self, observation: Any) -> Any:
        return detach(observation) if self._observed or self.by_sight else None


def without_cost(result: tuple[Any, ...]) -> tuple[Any, ...]:
    """A step's five values. Of six, the third is a cost, and goes into `info`."""
    if len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}
