"""A second stack of wrappers and simulator, kept in step attribute by attribute."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.twins import layers
from ubf_gym.systems.twins.contents import DESCRIPTIONS, Contents, has_rolled
from ubf_gym.systems.twins.copying import (
    SHARED,
    Copier,
    Dice,
    harmless,
    names_a_window,
    read_dice,
    set_dice,
)
from ubf_gym.systems.twins.errors import Unfaithful, brief
from ubf_gym.systems.twins.layout import Fields, Layout, put

Stack = Sequence[gym.Env]
"""Wrappers from the outside in, then the simulator."""


class Traits(NamedTuple):
    """What the probe finds out, and what the twin learns later.

    Attributes:
        fields: The floats of the state's vector.
        rivals: Those that a shorter survey gives, on which a saved backup may have been found.
        bare: A step is nothing but MuJoCo's.
        whole: Nothing is left out to save time: no wrapper, nor what looks like a window.
        written: The files that steps need to write, if holding those back did not work.
        carried: The names of the ambient cells that it changes, which snapshots therefore hold.
        is_random: A step draws random numbers.
        oldest: The most steps that an episode was seen to last.
        seconds: The rough wall time of a step.
        identity: A digest of its code and settings.
    """

    fields: Fields = ()
    rivals: tuple[Fields, ...] = ()
    bare: bool = False
    whole: bool = False
    written: tuple[str, ...] = ()
    carried: tuple[str, ...] = ()
    is_random: bool = False
    oldest: int = 0
    seconds: float = 0.0
    identity: str = ""


class Frozen(NamedTuple):
    """Attributes at rest. Where they referred to a layer, they refer to the replica's."""

    attributes: list[tuple[dict[str, Any], list[tuple[str, Any]]]]  # by layer: shared, and not
    dice: list[tuple[Dice, Dice, Any]]  # each generator, the replica's own, and its state
    kept: dict[int, Any]  # by id, what belongs to the replica and is not copied again


class Replica:
    """The twin of any environment that copies exactly, and the base of the other kinds."""

    kind = "a copy of the environment's attributes"
    borrows = False
    """Whether it runs on the real simulator."""
    engine = False
    """Whether a physics engine holds the start of the vector."""

    def __init__(self, env: gym.Env, observed: bool, traits: Traits) -> None:
        self.traits = traits
        self.real = layers.needed(env, observed, traits.whole)
        self.own = self.blanks()
        self.top, self.sim = self.own[0], self.own[-1]
        self.step: Callable[[Any], tuple[Any, ...]] = self.top.step
        self.layout = Layout(traits.fields)
        self._dice: dict[tuple[int, type], Dice] = {}
        idle = [layers.only_observes(layer) or layers.keeps_books(layer) for layer in self.real]
        self._acting = [i for i, is_idle in enumerate(idle) if not is_idle]
        self._own_roots = [self.own[i] for i in self._acting]
        self._kept = {id(layer): layer for layer in self.own}
        self._homes = dict(self._kept)
        own, home = dict(zip(map(id, self.real), self.own, strict=True)), self.sim
        for layer in reversed(layers.unwrap(env)):  # a skipped wrapper becomes what it wraps
            home = self._homes[id(layer)] = own.get(id(layer), home)

    def blanks(self) -> list[gym.Env]:
        return [object.__new__(harmless(type(layer))) for layer in self.real]

    def save(self, stack: Stack) -> Any:
        """The state of `real` or of `own`."""
        return self.freeze(stack, {})

    def load(self, state: Any) -> None:
        self.thaw(state)

    def follow(self) -> None:
        """Take on the real environment's settings, though it may never have been reset."""
        self.load(self.save(self.real))

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        return self.top.reset(seed=seed)

    def roots(self, stack: Stack) -> list[Any]:
        """Where the floats of the vector are to be found."""
        return [stack[i] for i in self._acting]

    def vector(self) -> np.ndarray:
        return self.layout.read(self._own_roots)

    def real_vector(self) -> np.ndarray:
        return self.layout.read(self.roots(self.real))

    def place(self, vector: np.ndarray) -> None:
        self.layout.write(self._own_roots, vector)

    def borrow(self) -> Callable[[], None]:
        """Get ready to run on the real simulator, and return what puts it back."""
        return lambda: None

    def hushed(self) -> AbstractContextManager[None]:
        """Silences what a simulator says outside Python's warnings."""
        return nullcontext()

    def has_diverged(self) -> bool:
        """Whether the simulator has given up since the latest load, and hides that."""
        return False

    def has_drawn(self, state: Any) -> bool:
        """Whether the generators that a state was saved from have moved on since."""
        return any(has_rolled(dice, then) for dice, _, then in state.dice)

    def restarted(self) -> None:
        """Note that the real environment was reset."""

    def holdings(self) -> list[Any]:
        """The roots of all that the replica holds."""
        return list(self.own)

    def alter(self, leaves: Contents) -> None:
        """Set some of the leaves of `holdings`."""
        roots = self.holdings()
        for path, value in leaves.items():
            put(roots, path, np.asarray(value), set())
        self.take_back(roots)

    def take_back(self, holdings: list[Any]) -> None:
        """Where they were only a copy."""

    def counterpart(self, value: Any, stack: Stack) -> Any:
        """The replica's counterpart of a view into a physics engine's memory, or else None."""
        return None

    def freeze(self, stack: Stack, homes: dict[int, Any]) -> Frozen:
        """Copy the attributes. `homes` gives, by id, what stands for the objects not to copy."""
        frozen = Frozen([], [], self._kept | {id(home): home for home in homes.values()})

        def stand_in(value: Any) -> Any:
            if not isinstance(value, Dice):
                home = self.counterpart(value, stack)
            else:
                # To set a generator's state is ten times faster than to make one.
                key = (len(frozen.dice), type(getattr(value, "bit_generator", value)))
                if key not in self._dice:
                    self._dice[key] = copy.deepcopy(value)
                home = self._dice[key]
                frozen.dice.append((value, home, read_dice(value)))
            if home is not None:
                frozen.kept[id(home)] = home
            return home

        copier = Copier(self._homes | homes, self.traits.whole, stand_in)
        for layer in stack:
            shared, mutable = vars(layer).copy(), []
            for name, value in shared.items():
                if type(value) not in SHARED and name not in DESCRIPTIONS:
                    shared[name] = held = _copy_attribute(copier, layer, name, value)
                    if held is not value and held is not None and id(held) not in frozen.kept:
                        mutable.append((name, held))
            if "render_mode" in shared:
                shared["render_mode"] = None
            frozen.attributes.append((shared, mutable))
        return frozen

    def thaw(self, frozen: Frozen) -> None:
        copier = Copier(frozen.kept.copy(), self.traits.whole)
        for layer, (shared, mutable) in zip(self.own, frozen.attributes, strict=False):
            layer.__dict__ = attributes = shared.copy()
            for name, value in mutable:
                attributes[name] = copier(value)
        for _, dice, state in frozen.dice:
            set_dice(dice, state)


def _copy_attribute(copier: Copier, layer: gym.Env, name: str, value: Any) -> Any:
    try:
        return copier(value)
    except Exception as error:
        if names_a_window(name):
            return None
        raise Unfaithful(
            f"{type(layer).__name__}.{name}, a {type(value).__name__}, cannot be copied "
            f"({brief(error)})"
        ) from error
