"""The face of a twin, whatever its kind."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.sharing import Portable
from ubf_gym.systems.actions import Action, Actions
from ubf_gym.systems.twins import layers, masks, sight
from ubf_gym.systems.twins.ambient import Ambient, Cell, States, moved, read, write
from ubf_gym.systems.twins.contents import seed_dice
from ubf_gym.systems.twins.copying import detach
from ubf_gym.systems.twins.inventory import Inventory
from ubf_gym.systems.twins.margins import Info, Margins
from ubf_gym.systems.twins.muffling import Muffler
from ubf_gym.systems.twins.replica import Replica, Traits
from ubf_gym.systems.twins.restoring import Hooks, RestoredReplica

Advance = Callable[[Any, Action], tuple[bool, Info]]
"""A user's stand-in for `step`: from a simulator and an action, to `terminated` and `info`."""


class Snapshot(NamedTuple):
    """A moment of the environment. Only the twin that made it can load it."""

    state: object
    ambient: States
    observation: object
    age: int
    """The steps since the reset."""
    mask: masks.Mask
    has_ended: bool = False


class Twin:
    """A private copy of `env`, which `make_twin` has tested. Run it only while it is `isolated`.

    Attributes:
        actions: The environment's action space.
        traits: What is known of the environment. The twin adds to it as it runs.
        observation: If `observed`, what the environment would have returned for this state.
        mask: What the latest `info` had as its "action_mask".
        info: That of the twin's latest whole step or reset. Snapshots do not hold it.
        by_sight: The state holds no floats, so that the observation must serve as the vector.
        size: How many margins `safe` returns.
        seconds: The rough wall time of a step.
        is_surprised: It has changed something ambient that its snapshots did not hold. They do
            now, but what it foretold before may be wrong. The caller clears this.
    """

    def __init__(
        self,
        env: gym.Env,
        margins: Margins,
        hooks: Hooks | None,
        advance: Advance | None,
        traits: Traits,
    ) -> None:
        self.env, self.margins, self.traits = env, margins, traits
        self.actions, self.muffler = Actions(env.action_space), Muffler(traits.written)
        self.by_sight, self.size, self.seconds = not traits.fields, traits.margins, traits.seconds
        self.observation: Any = None
        self.mask: masks.Mask = None
        self.info: Info = {}
        self.is_surprised = False
        self._hooks, self._advance = Portable(hooks), Portable(advance)
        self._age, self._has_ended, self._limit = 0, False, layers.time_limit(env)
        self._real = Snapshot(None, {}, None, 0, None)
        self._outside: States | None = None  # while isolated, the real states of the carried cells

    def __getstate__(self) -> dict[str, object]:
        lasting = {name: x for name, x in vars(self).items() if name not in ("replica", "ambient")}
        real = self._real._replace(state=None, ambient={})
        return lasting | {"_outside": None, "_real": real, "info": {}}

    def sibling(self, env: gym.Env, traits: Traits) -> "Twin":
        """A twin of the same layers, or of a copy of them, whose code needs no second reading."""
        other = Twin(env, self.margins, self._hooks.value, self._advance.value, traits)
        other.ambient, other.muffler = self.ambient, self.muffler
        return other

    @cached_property
    def ambient(self) -> Ambient:
        traits = self.traits
        return Ambient(layers.needed(self.env, traits.observed, traits.whole), traits.whole)

    @cached_property
    def replica(self) -> Replica:
        if hooks := self._hooks.value:
            with self.ambient.kept(), Muffler():  # this may run the environment's constructor
                return RestoredReplica(self.env, self.traits, hooks)
        if "mujoco" in sys.modules:
            from ubf_gym.systems.twins import physics

            if names := physics.engine_names(self.env.unwrapped):
                return physics.MujocoReplica(self.env, self.traits, names)
        return Replica(self.env, self.traits)

    @property
    def sim(self) -> gym.Env:
        """The twin's unwrapped simulator."""
        return self.replica.sim

    @property
    def kind(self) -> str:
        """How it copies and steps, in a few words."""
        return self.replica.kind

    @property
    def is_random(self) -> bool:
        """Whether a step was seen to draw random numbers, so that the twin knows the future."""
        return self.traits.is_random

    @property
    def takes_shortcut(self) -> bool:
        """Whether a user's `advance` stands in for the step."""
        return self.traits.shortcut

    @property
    def is_cheap(self) -> bool:
        """Whether it leaves out something that might explain a wrong forecast."""
        whole = layers.needed(self.env, True, whole=True)
        lacks = len(whole) > len(self.replica.real) or bool(self.replica.joints)
        return self.takes_shortcut or (lacks and not self.traits.whole)

    def refine(self) -> bool:
        """Become the most faithful twin that can be made, unless it is that already."""
        if self.traits.whole and not self.takes_shortcut:
            return False
        self.traits.whole, self.traits.bare, self.traits.shortcut = True, False, False
        self.__dict__ = self.__getstate__()
        return True

    # The real environment

    def saw(self, observation: object, info: Info, is_reset: bool = False) -> list[float] | None:
        """Note a real reset or step. Returns the real margins, or None if `info` lacks a key."""
        replica, before = self.replica, self._real
        sim, age = replica.real[-1], 0 if is_reset else before.age + 1
        if is_reset:
            replica.restarted()
            _ = sim.np_random  # made on first use, which would be too late to copy it
        elif before.state is not None and not self.traits.is_random:
            self.traits.is_random = replica.has_drawn(before.state)
        self._real = Snapshot(None, {}, self._keep(observation), age, info.get("action_mask"))
        return self.margins.if_known(sim, info)

    def capture(self) -> Snapshot:
        """The real environment as it is now."""
        shared = self._carried() if self._outside is None else self._outside
        self._real = Snapshot(self.replica.save(self.replica.real), shared, *self._real[2:])
        return self._real

    def real_vector(self) -> np.ndarray:
        """The real environment's state as floats, in a new array."""
        if self.by_sight:
            return sight.flat(self.env.observation_space, self._real.observation)
        return self.replica.real_layout.read(self.replica.roots(self.replica.real)).copy()

    # The twin

    def draw(self, seed: int, anew: bool = True) -> Snapshot:
        """Reset the twin and save it. If `anew`, it first takes the real environment's settings."""
        replica, ambient = self.replica, self.ambient
        with self.isolated():
            with ambient.kept() as before:
                if anew:
                    write(self._outside or {})
                    replica.follow()
                ambient.seed(seed)
                self.observation, info = replica.reset(seed)
                self._age, self.mask, self.info = 0, info.get("action_mask"), info
                self._has_ended = False
                self.carry({cell: x for cell, x in before.items() if not cell.is_random})
                snapshot = self.save()
            self.load(snapshot)  # which cuts the ties to any constant that the reset has put in
        return snapshot

    def save(self) -> Snapshot:
        """The twin as it is now."""
        state = self.replica.save(self.replica.own)
        seen = self._keep(self.observation)
        return Snapshot(state, self._carried(), seen, self._age, self.mask, self._has_ended)

    def load(self, snapshot: Snapshot) -> None:
        """Go to a snapshot, which stays as it is."""
        state, shared, self.observation, self._age, self.mask, self._has_ended = snapshot
        self.replica.load(state)
        if shared:
            write(shared)

    def reseed(self, seed: int) -> None:
        """Go on from the present state with other random numbers."""
        cells, dice = self.ambient.cells, self.replica.dice()
        for number, one in enumerate(dice):
            seed_dice(one, seed + number)
        for number, name in enumerate(self.traits.carried, len(dice)):
            if name in cells and cells[name].is_random:
                cells[name].seed(seed + number)

    def step(self, action: Action, exact: bool = False) -> tuple[list[float], bool]:
        """The margins after a step, and whether the episode has ended.

        With `exact` the environment's own step is taken, and not `advance`. The environment may
        keep the action, or clip it in place.
        """
        replica, traits = self.replica, self.traits
        self._age += 1
        try:
            if traits.shortcut and not exact and (advance := self._advance.value):
                ended, info = advance(replica.sim, action)
            else:
                self.observation, _, ended, truncated, info = without_cost(replica.step(action))
                ended, self.mask, self.info = ended or truncated, info.get("action_mask"), info
            margins = self.margins(replica.sim, info)
        except (OverflowError, FloatingPointError):
            return [-math.inf] * self.size, True
        except Exception as error:
            # A table as long as an episode runs out at an age that no step has ever outlived.
            is_older = self._age > traits.oldest
            has_run_out = is_older and isinstance(error, LookupError | StopIteration)
            if has_run_out or self._has_ended or self._age > self._limit:
                return [math.inf] * self.size, True
            raise
        self._has_ended |= bool(ended)
        if self._age > traits.oldest:
            traits.oldest = self._age
        if replica.has_diverged():
            return [-math.inf] * self.size, True
        return margins, bool(ended)

    def allowed(self) -> np.ndarray | None:
        """The environment's own mask of its discrete actions, flat, if it has one."""
        replica = self.replica
        mask = replica.top.get_wrapper_attr("action_masks")() if replica.has_masks else self.mask
        return None if mask is None else masks.flat(mask, self.actions.space)

    def vector(self) -> np.ndarray:
        """The twin's state as floats, in a buffer that the next call overwrites."""
        if self.by_sight:
            return sight.flat(self.env.observation_space, self.observation)
        return self.replica.layout.read(self.replica.roots(self.replica.own))

    def place(self, vector: np.ndarray) -> None:
        """The inverse of `vector`. It leaves `observation` as it was."""
        if not self.by_sight:
            self.replica.place(vector)

    @property
    def inventory(self) -> Inventory:
        advance = self._advance.value if self.takes_shortcut else None
        return Inventory(self.replica, self.ambient, [self.margins.safe, advance])

    # Isolation

    def isolated(self) -> AbstractContextManager[None]:
        """Within this, nothing that the twin does reaches the real environment or the world."""
        return self._set_aside(() if self.traits.bare else self.ambient.watched)

    def experimenting(self) -> AbstractContextManager[None]:
        """`isolated` for a long while, which makes it worth watching every ambient cell."""
        return self._set_aside(self.ambient.cells.values())

    @contextmanager
    def _set_aside(self, watched: Iterable[Cell]) -> Iterator[None]:
        if self._outside is not None:
            yield
            return
        replica, outside = self.replica, self._carried()
        others = read([cell for cell in watched if cell not in outside])
        with self.muffler, replica.guarded():
            self._outside, outlets = outside, self.ambient.divert()
            try:
                yield
            finally:
                self.carry(others)
                self._outside = None
                write(outside | outlets)

    def carry(self, before: States) -> None:
        """From now on snapshots hold the cells that have left these states. Only while isolated."""
        assert self._outside is not None
        for cell, state in moved(before).items():
            if cell not in self._outside:
                self._outside[cell], self.is_surprised = state, True
                self.traits.carried += (cell.name,)
                self.traits.is_random |= cell.is_random

    def _carried(self) -> States:
        cells = self.ambient.cells
        return {cells[name]: cells[name].read() for name in self.traits.carried if name in cells}

    def _keep(self, observation: object) -> object:
        return detach(observation) if self.traits.observed or self.by_sight else None


def without_cost(result: tuple[Any, ...]) -> tuple[Any, ...]:
    """A step's five values. Of six, the third is a cost, and goes into `info`."""
    if len(result) != 6:
        return result
    observation, reward, cost, terminated, truncated, info = result
    return observation, reward, terminated, truncated, {**info, "cost": cost}
