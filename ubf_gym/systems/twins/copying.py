"""Copy what an environment holds. Like `deepcopy`, but faster, and it follows closures."""

import copy
import enum
import random
import types
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

Dice = np.random.Generator | np.random.RandomState | random.Random

SHARED: set[type] = {type(None), bool, int, float, str, np.float64}
"""Types whose instances need no copy. It grows as more are met."""

_IMMUTABLE = (
    *(int, float, complex, str, bytes, range, type, enum.Enum, types.ModuleType),
    *(np.number, np.bool_, np.dtype, np.ufunc, EnvSpec),
)
_HOOKS = ("__deepcopy__", "__reduce__", "__reduce_ex__", "__getstate__", "__new__")
_GRAPHICS = {"pygame", "pyglet", "glfw", "OpenGL", "matplotlib", "mpl_toolkits", "tkinter"}


def is_window(kind: type) -> bool:
    graphical = str(getattr(kind, "__module__", "")).partition(".")[0] in _GRAPHICS
    return graphical or kind.__name__.endswith(("Viewer", "Renderer"))


def names_a_window(name: str) -> bool:
    return any(word in name.lower() for word in ("window", "screen", "viewer", "render", "canvas"))


def read_dice(dice: Dice) -> Any:
    if isinstance(dice, np.random.Generator):
        return dice.bit_generator.state
    return dice.getstate() if isinstance(dice, random.Random) else dice.get_state(legacy=False)


def set_dice(dice: Dice, state: Any) -> None:
    if isinstance(dice, np.random.Generator):
        dice.bit_generator.state = state
    elif isinstance(dice, random.Random):
        dice.setstate(state)
    else:
        dice.set_state(state)


def detach(value: Any) -> Any:
    """A copy of nested containers and arrays, which shares whatever else they hold."""
    kind = type(value)
    if kind is np.ndarray:
        return value.copy()
    if kind is dict:
        return {key: x if type(x) in SHARED else detach(x) for key, x in value.items()}
    return kind(map(detach, value)) if kind is list or kind is tuple else value


class Copier:
    """One pass of copying.

    Args:
        memo: As `deepcopy`'s: by the `id` of an object, what stands for it in the copy.
        own_spaces: Copy spaces too, as is needed where the environment samples from them.
        stand_in: What stands for a generator, or for an array in foreign memory. None to copy it.
    """

    __slots__ = ("memo", "own_spaces", "stand_in")

    def __init__(
        self, memo: dict[int, Any], own_spaces: bool, stand_in: Callable[[Any], Any] | None = None
    ) -> None:
        self.memo, self.own_spaces, self.stand_in = memo, own_spaces, stand_in

    def __call__(self, value: Any) -> Any:
        kind: type = type(value)
        if kind in SHARED:
            return value
        key = id(value)
        if key not in self.memo:
            self.memo[key] = _method(kind)(self, value)
        return self.memo[key]

    def share(self, value: Any) -> Any:
        return value

    def drop(self, value: object) -> None:
        return None

    def deep(self, value: Any) -> Any:
        return copy.deepcopy(value, self.memo)

    def dice(self, value: Dice) -> Dice:
        return self.stand_in(value) if self.stand_in else self.deep(value)

    def space(self, value: gym.Space) -> gym.Space:
        return self.instance(value) if self.own_spaces else value

    def array(self, value: np.ndarray) -> np.ndarray:
        base = value.base
        if value.dtype.hasobject:
            return self.deep(value)
        if base is None:
            return value.copy("K") if value.flags.writeable else value
        if self.stand_in and (view := self.stand_in(value)) is not None:
            return view
        if type(base) is np.ndarray and base.flags.owndata and base.flags.forc and value.size:
            return same_view(value, base, self(base))  # writing to one must still change the other
        return value.copy("K")

    def fixed(self, value: tuple[Any, ...]) -> tuple[Any, ...]:
        return value if SHARED.issuperset(map(type, value)) else tuple(map(self, value))

    def sequence(self, value: list[Any] | deque[Any]) -> list[Any] | deque[Any]:
        result = self.memo[id(value)] = value.copy()
        if not SHARED.issuperset(map(type, value)):
            result.clear()
            result.extend(map(self, value))
        return result

    def mapping(self, value: dict[Any, Any]) -> dict[Any, Any]:
        result = self.memo[id(value)] = {}
        for key, x in value.items():
            result[key if type(key) is str else self(key)] = x if type(x) in SHARED else self(x)
        return result

    def instance(self, value: Any) -> Any:
        result = self.memo[id(value)] = object.__new__(type(value))
        held = vars(value).items()
        vars(result).update({name: x if type(x) in SHARED else self(x) for name, x in held})
        return result

    def method(self, value: Any) -> Any:
        owner = self(value.__self__)
        if owner is value.__self__:
            return value
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, owner)
        return getattr(owner, value.__name__)

    def function(self, value: types.FunctionType) -> types.FunctionType:
        if not (value.__closure__ or value.__defaults__ or value.__kwdefaults__):
            return value
        cells = tuple(map(self, value.__closure__ or ()))
        result = types.FunctionType(
            value.__code__, value.__globals__, value.__name__, self(value.__defaults__), cells
        )
        result.__kwdefaults__ = self(value.__kwdefaults__)
        vars(result).update(vars(value))
        return result

    def cell(self, value: types.CellType) -> types.CellType:
        result = self.memo[id(value)] = types.CellType()
        if value != result:  # an empty cell equals only another
            result.cell_contents = self(value.cell_contents)
        return result


def same_view(view: np.ndarray, base: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The part of `other` that `view` is of `base`."""
    offset = view.ctypes.data - base.ctypes.data
    return np.ndarray(view.shape, view.dtype, other.ravel("K").data, offset, view.strides)


@cache
def _method(kind: type) -> Callable[[Copier, Any], Any]:
    exact: dict[type, Callable[[Copier, Any], Any]] = {
        np.ndarray: Copier.array,
        tuple: Copier.fixed,
        list: Copier.sequence,
        deque: Copier.sequence,
        dict: Copier.mapping,
        types.MethodType: Copier.method,
        types.BuiltinMethodType: Copier.method,
        types.FunctionType: Copier.function,
        types.CellType: Copier.cell,
    }
    if kind in exact:
        return exact[kind]
    if issubclass(kind, _IMMUTABLE):
        SHARED.add(kind)
        return Copier.share
    if issubclass(kind, Dice):
        return Copier.dice
    if issubclass(kind, gym.Space):
        return Copier.space
    if issubclass(kind, gym.Env):  # its own way of copying may drop the state, as EzPickle's does
        return Copier.instance
    if is_window(kind):
        return Copier.drop
    plain = all(getattr(kind, hook, None) is getattr(object, hook, None) for hook in _HOOKS)
    slotted = any(vars(parent).get("__slots__") for parent in kind.__mro__)
    return Copier.instance if plain and kind.__dictoffset__ and not slotted else Copier.deep
