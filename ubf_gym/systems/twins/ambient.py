"""What a twin cannot help sharing with the process: global generators, and the variables of modules
and classes. A twin gets the use of them, and they are put back as it found them."""

import ctypes
import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import starmap
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.reachable import module_of
from ubf_gym.systems.twins.code import Code, Variable
from ubf_gym.systems.twins.contents import has_rolled, read_dice, same, seed_dice, set_dice
from ubf_gym.systems.twins.copying import SHARED, Dice
from ubf_gym.systems.twins.muffling import SINK, is_outlet

SMALL = 256
"""A variable with more items is watched only in experiments, and its items are not looked into."""
MOST_WATCHED = 6
"""Round every decision so many variables are watched, the smallest first, beside all generators."""

_Insides = list[tuple[object, Any]]
"""Each generator, array and container that a variable leads to, and what it holds."""


@dataclass(eq=False)
class _Stream:
    """A library's global generator."""

    name: str
    read: Callable[[], object]
    write: Callable[[Any], object]
    seed: Callable[[int], object]
    is_random = True

    def differs(self, state: object) -> bool:
        return not same(self.read(), state)


def _streams() -> Iterator[_Stream]:
    yield _numpy_stream()
    yield _Stream("random", random.getstate, random.setstate, random.seed)
    if torch := sys.modules.get("torch"):
        yield _Stream(
            "torch's generator",
            lambda: torch.get_rng_state().numpy().tobytes(),
            lambda state: torch.set_rng_state(torch.ByteTensor(bytearray(state))),
            torch.default_generator.manual_seed,
        )


def _numpy_stream() -> _Stream:
    """`get_state` takes as long as several steps, so it is asked only when the bytes have moved."""
    latest: list[Any] = [None, None]

    def read() -> object:
        nonlocal latest
        bits = np.random.get_bit_generator()  # type: ignore[attr-defined, unused-ignore]
        is_twister = type(bits) is np.random.MT19937  # 624 words and a position
        now = ctypes.string_at(bits.ctypes.state_address, 2500) if is_twister else None
        # A normal draw leaves a spare one outside those bytes, which may have been used since.
        if now is None or now != latest[0] or latest[1]["has_gauss"]:
            latest = [now, np.random.get_state(legacy=False)]
        return latest

    def write(state: list[Any]) -> None:
        nonlocal latest
        np.random.set_state(state[1])
        latest = state

    return _Stream("np.random", read, write, lambda seed: np.random.seed(seed % 2**32))


class _Held:
    """A variable. Its state is its value, and what is inside each object that this leads to."""

    def __init__(self, variable: Variable, code: Code) -> None:
        self.name, self.variable, self._code = variable.label, variable, code
        insides = self.read()[1]
        self.is_random = any(isinstance(value, Dice) for value, _ in insides)
        self.may_change = bool(insides) or variable.name in code.assigned
        self.size = sum(np.size(x) if type(x) is np.ndarray else len(x) for _, x in insides)

    def read(self) -> tuple[object, _Insides]:
        value = self.variable.get()
        if type(value) is np.random.Generator:
            return value, [(value, read_dice(value))]
        return value, [] if type(value) in SHARED else list(self._insides(value, set()))

    def _insides(self, value: object, seen: set[int]) -> Iterator[tuple[object, object]]:
        if type(value) in SHARED or id(value) in seen:
            return
        seen.add(id(value))
        if isinstance(value, Dice):
            yield value, read_dice(value)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and not isinstance(value, np.memmap):
                yield value, value.copy()
        elif isinstance(value, tuple | list | deque | set | dict):
            if not isinstance(value, tuple):
                yield value, _items(value)
            for item in _items(value) if len(value) <= SMALL else ():
                yield from self._insides(item, seen)
        elif not (isinstance(value, gym.Env | gym.Space) or callable(value)) and (
            isinstance(value, SimpleNamespace) or self._code.is_own(module_of(type(value)))
        ):
            yield from self._insides(getattr(value, "__dict__", None), seen)

    def write(self, state: tuple[object, _Insides]) -> None:
        if self.variable.get() is not state[0]:
            self.variable.set(state[0])
        for value, inside in state[1]:
            if isinstance(value, Dice):
                set_dice(value, inside)
            elif isinstance(value, np.ndarray):
                value[...] = inside
            elif isinstance(value, list | deque | set | dict) and _has_moved(value, inside):
                value.clear()
                if isinstance(value, dict):
                    half = len(inside) // 2
                    inside = dict(zip(inside[:half], inside[half:], strict=True))
                (value.extend if isinstance(value, list | deque) else value.update)(inside)

    def differs(self, state: tuple[object, _Insides]) -> bool:
        return self.variable.get() is not state[0] or any(starmap(_has_moved, state[1]))

    def seed(self, seed: int) -> None:
        for value, _ in self.read()[1]:
            if isinstance(value, Dice):
                seed_dice(value, seed)


def _items(container: Collection[object]) -> list[object]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _has_moved(value: Dice | Collection[object], inside: list[object]) -> bool:
    if isinstance(value, Dice):
        return has_rolled(value, inside)
    if isinstance(value, np.ndarray):
        return not same(value, inside)
    now = _items(value)
    return len(now) != len(inside) or not all(map(operator.is_, now, inside))


Cell = _Stream | _Held
"""One shared thing."""
States = dict[Cell, Any]


def read(cells: Iterable[Cell]) -> States:
    return {cell: cell.read() for cell in cells}


def write(states: States) -> None:
    for cell, state in states.items():
        cell.write(state)


def moved(states: States) -> States:
    return {cell: state for cell, state in states.items() if cell.differs(state)}


class Ambient:
    """What some layers of an environment share with their twin.

    Attributes:
        code: That of the layers.
        cells: All that they share, by name.
        watched: The cells that are cheap enough to look at round every decision.
        variables: The cells that are variables and hold no generator, by name.
        outlets: The variables that hold an open file.
    """

    def __init__(self, layers: list[gym.Env], thorough: bool) -> None:
        self.code = code = Code(layers)
        variables = list(code.variables.values())
        spaces = _spaces([*code.parts, *(variable.get() for variable in variables)])
        variables = [x for x in variables if not isinstance(x.get(), gym.Space)]
        for number, space in enumerate({id(space): space for space in spaces}.values()):
            _ = space.np_random  # made on first use
            variables.append(Variable(f"the generator of space {number}", space, "_np_random"))
        self.outlets = [_Held(x, code) for x in variables if is_outlet(x.get())]
        held = [_Held(x, code) for x in variables if not is_outlet(x.get())]
        cells: list[Cell] = [*_streams(), *held]
        self.cells = {cell.name: cell for cell in cells}
        self.variables = {cell.name: cell.variable for cell in held if not cell.is_random}
        names_random = thorough or "random" in code.modules
        self.watched = [x for x in cells if x.is_random and (x.name != "random" or names_random)]
        small = [
            cell
            for cell in held
            if cell.may_change and cell.size <= SMALL
            if not (cell.is_random or cell.name.startswith("gymnasium."))  # it has only constants
        ]
        self.watched += sorted(small, key=operator.attrgetter("size", "name"))[:MOST_WATCHED]

    @contextmanager
    def kept(self) -> Iterator[States]:
        """Leave every cell as it is now."""
        before = read(self.cells.values())
        try:
            yield before
        finally:
            write(moved(before))

    def seed(self, seed: int) -> None:
        for offset, cell in enumerate(self.cells.values()):
            if cell.is_random:
                cell.seed(seed + offset * isinstance(cell, _Held))

    def divert(self) -> States:
        """Point the outlets at nothing. Returns what they held."""
        held = read(self.outlets)
        for outlet in self.outlets:
            outlet.variable.set(SINK)
        return held


def _spaces(values: Iterable[object]) -> Iterator[gym.Space]:
    """The spaces among some values that have a generator, and not parts."""
    for space in values:
        if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            yield from _spaces(space.values() if isinstance(space, gym.spaces.Dict) else space)
        elif isinstance(space, gym.Space) and hasattr(space, "_np_random"):
            yield space
