"""What an environment's code can reach besides its own attributes, and what identifies it."""

import dis
import hashlib
import inspect
import numbers
import random
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.reachable import captured, module_of, names_in
from ubf_gym.systems.twins.contents import contents

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_FRAMEWORK = tuple(f"gymnasium.{name}" for name in ("core", "spaces", "utils", "envs.registration"))
_DESCRIPTIONS = {"metadata", "spec", "_abc_impl"}


class Variable(NamedTuple):
    """A name in a module, a class or a closure: one for the environment and all of its copies."""

    label: str
    owner: object
    name: str

    def get(self) -> object:
        if isinstance(self.owner, dict):
            return self.owner.get(self.name)
        return getattr(self.owner, self.name, None)

    def set(self, value: object) -> None:
        if isinstance(self.owner, dict):
            self.owner[self.name] = value
        else:
            setattr(self.owner, self.name, value)


class Code:
    """The functions of some objects' classes, and all that those name, followed as far as it is
    the environment's own: in a package that one of its layers comes from, or in none installed."""

    def __init__(self, layers: list[gym.Env]) -> None:
        self.parts: list[object] = []
        """Every object that the layers hold."""
        contents(layers, self.parts)
        self._packages = {_package(module_of(kind)) for x in layers for kind in type(x).__mro__}
        self._packages -= {*sys.stdlib_module_names, "stable_baselines3"}
        self.variables: dict[str, Variable] = {}
        self.codes: list[CodeType] = []
        self.modules: set[str] = set()
        """Those of others that it names."""
        self._seen: dict[int, object] = {}
        self._waiting = [*layers, *self.parts]
        while self._waiting:
            self._visit(self._waiting.pop())

    @cached_property
    def assigned(self) -> set[str]:
        """The names that it ever assigns to."""
        return {name for code in self.codes for name in _assigned(code)}

    def is_own(self, module: str | None) -> bool:
        package = _package(module)
        if (module or "").startswith(_FRAMEWORK):
            return False
        if package in self._packages or package in sys.stdlib_module_names:
            return package in self._packages
        file = str(getattr(sys.modules.get(package), "__file__", ""))
        return package != "ubf_gym" and not file.startswith(_INSTALLED) and "-packages" not in file

    def _visit(self, value: object) -> None:
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, FunctionType):
            self._read(value)
        elif isinstance(value, MethodType | staticmethod | classmethod):
            self._waiting.append(value.__func__)
        elif isinstance(value, property):
            self._waiting += [value.fget, value.fset]
        elif isinstance(value, partial):
            self._waiting.append(value.func)
        elif not isinstance(value, type):
            self._waiting.append(type(value))
        elif self.is_own(module_of(value)):
            self._waiting += value.__bases__
            for name, member in vars(value).items():
                self._meet(Variable(f"{value.__name__}.{name}", value, name), member)

    def _read(self, function: FunctionType) -> None:
        scope, names = function.__globals__, names_in(function.__code__)
        if not self.is_own(module := scope.get("__name__")):
            return
        self.codes.append(function.__code__)
        scopes = [(module, scope)]
        for module, scope in scopes:
            for name in filter(scope.__contains__, names):
                if not isinstance(value := scope[name], ModuleType):
                    self._meet(Variable(f"{module}.{name}", scope, name), value)
                elif _package(value.__name__) == "gymnasium" or not self.is_own(value.__name__):
                    self.modules.add(value.__name__)
                elif all(vars(value) is not known for _, known in scopes):
                    scopes.append((value.__name__, vars(value)))
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        is_held = "<locals>" in function.__qualname__ and not _is_method(function)
        for name, cell in cells:
            if cell != type(cell)() and not is_held:  # a closure among the attributes is copied
                label = f"{name} in {function.__qualname__.partition('.')[0]}"
                self._meet(Variable(label, cell, "cell_contents"), cell.cell_contents)

    def _meet(self, variable: Variable, value: object) -> None:
        self._waiting.append(value)
        if isinstance(getattr(value, "__self__", None), random.Random):
            self.modules.add("random")
        is_code = (
            module_of(type(value)) == "typing"
            or callable(value)
            or inspect.isdatadescriptor(value)
            or hasattr(value, "__get__")
        )
        if not (is_code or variable.name.startswith("__") or variable.name in _DESCRIPTIONS):
            self.variables.setdefault(variable.label, variable)


@cache
def _assigned(code: CodeType) -> set[str]:
    stores = (x for x in dis.get_instructions(code) if x.opname.startswith("STORE_"))
    names = {"cell_contents" if x.opname == "STORE_DEREF" else x.argval for x in stores}
    return names.union(*(_assigned(x) for x in code.co_consts if isinstance(x, CodeType)))


def _is_method(function: FunctionType) -> bool:
    return function.__qualname__.split(".")[-2] != "<locals>"


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def essence(value: object, depth: int = 4) -> Iterator[object]:
    """A function's code and the numbers that it closes over, alike in every process."""
    if isinstance(value, numbers.Number | str):
        yield np.asarray(value).tolist()
    elif isinstance(value, np.ndarray):
        yield value.tolist() if value.size == 1 else hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from essence(value.co_consts, depth)
    elif depth and inspect.isfunction(value):
        yield from essence((value.__code__, *captured(value)), depth - 1)
    elif isinstance(value, list | tuple | dict) and depth:
        for part in value.values() if isinstance(value, dict) else value:
            yield from essence(part, depth - isinstance(part, list | dict))
    elif depth and callable(value):
        parts = [getattr(value, name, None) for name in ("func", "args", "keywords", "__func__")]
        yield from essence([*parts, getattr(value, "__dict__", None)], depth - 1)
