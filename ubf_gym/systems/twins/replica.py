"""A second stack of wrappers and simulator, kept in step attribute by attribute."""

import copy
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.twins import layers
from ubf_gym.systems.twins.contents import DESCRIPTIONS, has_rolled, read_dice, set_dice
from ubf_gym.systems.twins.copying import SHARED, Copier, Dice, StandIn, harmless, names_a_window
from ubf_gym.systems.twins.errors import Unfaithful, brief
from ubf_gym.systems.twins.layout import Fields, Layout
from ubf_gym.systems.twins.margins import Info

Stack = Sequence[gym.Env]
"""Wrappers from the outside in, then the simulator."""


@dataclass
class Traits:
    """What a twin is asked to be, what its test finds out, and what it learns later.

    Attributes:
        observed: It keeps the observation, for a policy to act on.
        shortcut: The user's `advance` stands in for the step.
        source: What it runs on under `snapshot=`.
        fields: The floats of the state's vector.
        margins: How many `safe` returns.
        bare: A step is nothing but MuJoCo's.
        whole: Nothing is left out to save time: no wrapper, nor what looks like a window.
        written: The files that steps need to write, if holding those back did not work.
        carried: The names of the ambient cells that it changes, which snapshots therefore hold.
        is_random: A step draws random numbers.
        oldest: The most steps that an episode was seen to last.
        seconds: The rough wall time of a step.
        identity: A digest of its code and settings. It has none before it is surveyed.
    """

    observed: bool = False
    shortcut: bool = False
    source: str = ""
    fields: Fields = ()
    margins: int = 0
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

    attributes: list[tuple[dict[str, object], list[str]]]  # by layer: all, and the mutable ones
    dice: list[tuple[Dice, Dice, object]]  # each generator, the replica's own, and its state
    kept: dict[int, object]  # by id, what belongs to the replica and is not copied again


class Replica:
    """The twin of any environment that copies exactly, and the base of the other kinds."""

    kind = "a copy of the environment's attributes"
    joints: Fields = ()
    """What a physics engine holds of the state. The vector starts with it."""

    def __init__(self, env: gym.Env, traits: Traits, sim: gym.Env | None = None) -> None:
        """With `sim` it runs on that simulator, and not on a copy."""
        self.traits = traits
        self.real = layers.needed(env, traits.observed, traits.whole)
        wrappers = [_blank(layer) for layer in self.real[:-1]]
        self.own = [*wrappers, _blank(self.real[-1]) if sim is None else sim]
        self.top, self.sim = self.own[0], self.own[-1]
        self.step: Callable[[object], tuple[object, ...]] = self.top.step
        self.layout, self.real_layout = Layout(traits.fields), Layout(traits.fields)
        self.has_masks = any(hasattr(layer, "action_masks") for layer in self.real)
        self._dice: dict[tuple[int, type], Dice] = {}
        acting = [i for i, layer in enumerate(self.real) if not layers.is_idle(layer, False)]
        self._roots = {id(stack): [stack[i] for i in acting] for stack in (self.real, self.own)}
        self._kept: dict[int, object] = {id(layer): layer for layer in self.own}
        self._homes = dict(self._kept)
        own, home = dict(zip(map(id, self.real), self.own, strict=True)), self.sim
        for layer in reversed(layers.unwrap(env)):  # a skipped wrapper becomes what it wraps
            home = self._homes[id(layer)] = own.get(id(layer), home)

    def save(self, stack: Stack) -> object:
        """The state of `real` or of `own`."""
        return self.freeze(stack, {})

    def load(self, state: Any) -> None:
        self.thaw(state)

    def follow(self) -> None:
        """Take on the real environment's settings, though it may never have been reset."""
        self.load(self.save(self.real))

    def reset(self, seed: int) -> tuple[object, Info]:
        return self.top.reset(seed=seed)

    def roots(self, stack: Stack) -> Sequence[object]:
        """Where the floats of the vector are to be found."""
        return self._roots[id(stack)]

    def place(self, vector: np.ndarray) -> None:
        self.layout.write(self.roots(self.own), vector)

    def guarded(self) -> AbstractContextManager[None]:
        """Holds back what this kind of simulator would let out while the twin runs."""
        return nullcontext()

    def has_diverged(self) -> bool:
        """Whether the simulator has given up since the latest load, and hides that."""
        return False

    def has_drawn(self, state: Any) -> bool:
        """Whether the generators that a state was saved from have moved on since."""
        return any(has_rolled(dice, then) for dice, _, then in state.dice)

    def dice(self) -> list[Dice]:
        """The generators that it draws from, once a state has been loaded."""
        return list(self._dice.values())

    def restarted(self) -> None:
        """Note that the real environment was reset."""

    def holdings(self) -> list[Any]:
        """The roots of all that the replica holds."""
        return list(self.own)

    def take_back(self, holdings: list[Any]) -> None:
        """Adopt altered `holdings`, where they were only a copy."""

    def freeze(self, stack: Stack, homes: dict[int, object], view: StandIn | None = None) -> Frozen:
        """Copy the attributes.

        `homes` gives, by id, what stands for the objects not to copy, and `view` what stands for
        a view into a physics engine's memory.
        """
        frozen = Frozen([], [], self._kept | {id(home): home for home in homes.values()})

        def stand_in(value: object) -> object:
            if isinstance(value, Dice):
                # To set a generator's state is ten times faster than to make one.
                key = (len(frozen.dice), type(getattr(value, "bit_generator", value)))
                if key not in self._dice:
                    self._dice[key] = copy.deepcopy(value)
                frozen.dice.append((value, self._dice[key], read_dice(value)))
                home: object = self._dice[key]
            elif view is None or (home := view(value)) is None:
                return None
            frozen.kept[id(home)] = home
            return home

        copier = Copier(self._homes | homes, self.traits.whole, stand_in)
        for layer in stack:
            attributes, mutable = vars(layer).copy(), []
            for name, value in attributes.items():
                if type(value) not in SHARED and name not in DESCRIPTIONS:
                    attributes[name] = held = _copy_attribute(copier, layer, name, value)
                    if held is not value and held is not None and id(held) not in frozen.kept:
                        mutable.append(name)
            if "render_mode" in attributes:
                attributes["render_mode"] = None
            frozen.attributes.append((attributes, mutable))
        return frozen

    def thaw(self, frozen: Frozen) -> None:
        copier = Copier(frozen.kept.copy(), self.traits.whole)
        for layer, (attributes, mutable) in zip(self.own, frozen.attributes, strict=False):
            layer.__dict__ = own = attributes.copy()
            for name in mutable:
                own[name] = copier(own[name])
        for _, dice, state in frozen.dice:
            set_dice(dice, state)


def _blank(layer: gym.Env) -> gym.Env:
    return object.__new__(harmless(type(layer)))


def _copy_attribute(copier: Copier, layer: gym.Env, name: str, value: object) -> object:
    try:
        return copier(value)
    except Exception as error:
        if names_a_window(name):
            return None
        raise Unfaithful(
            f"{type(layer).__name__}.{name}, a {type(value).__name__}, cannot be copied "
            f"({brief(error)})"
        ) from error
