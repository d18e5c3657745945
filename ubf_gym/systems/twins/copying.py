"""Copy what an environment holds. Like `deepcopy`, but faster; it follows closures and weak
references, and a copy owns nothing outside itself: it has no window, no file and no `__del__`."""

import copy
import copyreg
import enum
import io
import logging
import random
import types
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import PurePath
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from ubf_gym.runtime.reachable import module_of
from ubf_gym.systems.twins.muffling import SINK, is_outlet

Dice = np.random.Generator | np.random.RandomState | random.Random
StandIn = Callable[[object], object]
"""What stands for a generator, or for a part of a physics engine. None to copy it."""
T = TypeVar("T")


def by_type(function: Callable[[type], T]) -> Callable[[type], T]:
    """`cache`, for which mypy does not take a class to be hashable."""
    return cache(function)


SHARED: set[type] = {type(None), bool, int, float, str, np.float64}
"""Types whose instances need no copy. It grows as more are met."""

_IMMUTABLE = (
    *(int, float, complex, str, bytes, range, type, enum.Enum, types.ModuleType),
    *(np.number, np.bool_, np.dtype, np.ufunc, EnvSpec, gym.Space, logging.Logger, PurePath),
    *(property, types.CodeType, type(Ellipsis), type(NotImplemented), type(SINK)),
)
_HOOKS = ("__deepcopy__", "__reduce__", "__reduce_ex__", "__getstate__", "__new__")
_GRAPHICS = {"pygame", "pyglet", "glfw", "OpenGL", "matplotlib", "mpl_toolkits", "tkinter"}
_SHAPES = {"Path", "Bbox", "Rect", "FRect", "Vector2", "Vector3", "Mask"}
"""What those libraries have that is plain geometry."""
_KEEP_OPEN = tuple
"""A `__del__` that does nothing. One written in Python could swallow a KeyboardInterrupt."""


@by_type
def is_window(kind: type) -> bool:
    """Whether it looks as if it only serves to draw. A twin that is not `whole` goes without."""
    graphical = str(getattr(kind, "__module__", "")).partition(".")[0] in _GRAPHICS
    is_named = kind.__name__.endswith(("Viewer", "Renderer"))
    return is_named or (graphical and kind.__name__ not in _SHAPES)


@by_type
def harmless(kind: type) -> type:
    """The class for a copy, whose end must not close what the original holds."""
    if getattr(kind, "__del__", _KEEP_OPEN) is _KEEP_OPEN:
        return kind
    names = {"__module__": module_of(kind), "__qualname__": kind.__qualname__}
    return type(kind)(kind.__name__, (kind,), names | {"__del__": _KEEP_OPEN, "__slots__": ()})


def _disarm(value: object) -> None:
    if (kind := harmless(type(value))) is not type(value):
        value.__class__ = kind


def names_a_window(name: str) -> bool:
    return any(word in name.lower() for word in ("window", "screen", "viewer", "render", "canvas"))


def detach(value: Any) -> object:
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
        whole: Copy even what looks like a window, where that can be done.
        stand_in: Asked about each generator, view, and part of a physics engine.
    """

    __slots__ = ("memo", "stand_in", "whole")

    def __init__(self, memo: dict[int, Any], whole: bool, stand_in: StandIn | None = None) -> None:
        self.memo, self.whole, self.stand_in = memo, whole, stand_in

    def __call__(self, value: object) -> Any:
        kind: type = type(value)
        if kind in SHARED:
            return value
        key = id(value)
        if key not in self.memo:
            self.memo[key] = _method(kind)(self, value)
        return self.memo[key]

    def share(self, value: object) -> object:
        return value

    def window(self, value: object) -> object:
        if self.whole and getattr(value, "figure", None) is None:
            with suppress(Exception):
                return self.deep(value)
        return None

    def file(self, value: object) -> object:
        return SINK if is_outlet(value) else self.deep(value)

    def deep(self, value: object) -> object:
        """By the object's own means. What it holds is copied as everything else is."""
        if not hasattr(type(value), "__deepcopy__"):
            reduce = copyreg.dispatch_table.get(type(value))
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
            return value if isinstance(recipe, str) else self._rebuilt(value, recipe)
        visited = self.memo.setdefault(id(self.memo), [])  # where `deepcopy` lists the originals
        known, result = len(visited), copy.deepcopy(value, self.memo)
        for part in visited[known:]:
            if not hasattr(type(part), "__deepcopy__"):
                _disarm(self.memo[id(part)])
        return result

    def _rebuilt(self, value: object, recipe: tuple[Any, ...]) -> object:
        """Follow pickle's protocol."""
        make, arguments, state, items, pairs, setter = recipe + (None,) * (6 - len(recipe))
        self.memo.setdefault(id(self.memo), []).append((arguments, state))  # their ids stay taken
        result = self.memo[id(value)] = make(*map(self, arguments))
        if getattr(make, "__module__", None) == "copyreg":  # no constructor has opened anything
            _disarm(result)
        if state is not None:
            (setter or getattr(type(result), "__setstate__", _set_state))(result, self(state))
        for item in items or ():
            result.append(self(item))
        for key, item in pairs or ():
            result[self(key)] = self(item)
        return result

    def replaced(self, value: object) -> object:
        home = self.stand_in(value) if self.stand_in else None
        return self.deep(value) if home is None else home

    def reference(self, value: Any) -> object:
        """A weak reference to what is copied too leads to the copy, and keeps it alive."""
        if isinstance(value, weakref.ProxyTypes):
            return self(value.__repr__.__self__)
        target = self(value())
        return lambda: target

    def array(self, value: np.ndarray) -> object:
        base = value.base
        if value.dtype.kind == "O":
            result = self.memo[id(value)] = np.empty_like(value)
            for index, item in np.ndenumerate(value):
                result[index] = self(item)
            return result
        if base is None:
            return value.copy("K") if value.flags.writeable else value
        if self.stand_in and (view := self.stand_in(value)) is not None:
            return view
        if type(base) is np.ndarray and base.flags.owndata and base.flags.forc and value.size:
            return same_view(value, base, self(base))  # writing to one must still change the other
        return value.copy("K")

    def fixed(self, value: tuple[object, ...]) -> object:
        return value if SHARED.issuperset(map(type, value)) else tuple(map(self, value))

    def sequence(self, value: list[object] | deque[object]) -> object:
        result = self.memo[id(value)] = value.copy()
        if not SHARED.issuperset(map(type, value)):
            result.clear()
            result.extend(map(self, value))
        return result

    def mapping(self, value: dict[object, object]) -> object:
        result = self.memo[id(value)] = {}
        for key, x in value.items():
            result[key if type(key) is str else self(key)] = x if type(x) in SHARED else self(x)
        return result

    def instance(self, value: object) -> object:
        result: object = object.__new__(harmless(type(value)))
        self.memo[id(value)] = result
        held = vars(value).items()
        vars(result).update({name: x if type(x) in SHARED else self(x) for name, x in held})
        return result

    def method(self, value: types.MethodType | types.BuiltinMethodType) -> object:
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


def _set_state(target: object, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    if attributes:
        vars(target).update(attributes)
    for name, value in (slots or {}).items():
        object.__setattr__(target, name, value)


def same_view(view: np.ndarray, base: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The part of `other` that `view` is of `base`."""
    offset = view.ctypes.data - base.ctypes.data
    return np.ndarray(view.shape, view.dtype, other.ravel("K").data, offset, view.strides)


_Method = Callable[[Copier, Any], object]


@cache
def _method(kind: type) -> _Method:
    exact: dict[type, _Method] = {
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
    if issubclass(kind, (weakref.ref, *weakref.ProxyTypes)):
        return Copier.reference
    if issubclass(kind, gym.Env | EzPickle):  # their own way of copying may drop the state
        return Copier.instance
    if is_window(kind):
        return Copier.window
    if issubclass(kind, io.IOBase) or module_of(kind) in ("_csv", "tempfile"):
        return Copier.file
    if issubclass(kind, Dice) or module_of(kind).startswith("mujoco."):
        return Copier.replaced
    plain = all(getattr(kind, hook, None) is getattr(object, hook, None) for hook in _HOOKS)
    slotted = any(vars(parent).get("__slots__") for parent in kind.__mro__)
    return Copier.instance if plain and kind.__dictoffset__ and not slotted else Copier.deep
