"""What a twin cannot help sharing with the process: global generators, and the variables of modules
and classes. A twin gets the use of them, and they are put back as it found them."""

import ctypes
import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import starmap
from types import SimpleNamespace
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from ubf_gym.systems.twins.code import Code, Variable
from ubf_gym.systems.twins.contents import has_rolled, same
from ubf_gym.systems.twins.copying import SHARED, Dice, read_dice, set_dice
from ubf_gym.systems.twins.muffling import SINK, is_outlet

SMALL = 256
"""A variable with more items is watched only in experiments, and its items are not looked into."""
MOST_WATCHED = 6
"""Round every decision so many variables are watched, the smallest first, beside all generators."""


class Cell(Protocol):
    """One shared thing."""

    is_random: bool

    def read(self) -> Any: ...

    def write(self, state: Any) -> None: ...

    def differs(self, state: Any) -> bool: ...

    def seed(self, seed: int) -> None: ...


class _Stream:
    """A library's global generator."""

    is_random = True

    def __init__(self, *functions: Callable[..., Any]) -> None:
        self.read, self.write, self.seed = functions

    def differs(self, state: Any) -> bool:
        return not same(self.read(), state)


class _NumPyStream:
    """`get_state` takes as long as several steps, so it is asked only when the bytes have moved."""

    is_random = True

    def __init__(self) -> None:
        self._latest: tuple[bytes | None, Any] = None, None

    def _bytes(self) -> bytes | None:
        bits: Any = np.random.get_bit_generator()  # type: ignore[attr-defined, unused-ignore]
        is_twister = type(bits) is np.random.MT19937  # 624 words and a position
        return ctypes.string_at(bits.ctypes.state_address, 2500) if is_twister else None

    def read(self) -> tuple[bytes | None, Any]:
        # A normal draw leaves a spare one outside those bytes, which may have been used since.
        old, state = self._latest
        if (now := self._bytes()) is None or now != old or state["has_gauss"]:
            self._latest = now, np.random.get_state(legacy=False)
        return self._latest

    def write(self, state: tuple[bytes | None, Any]) -> None:
        np.random.set_state(state[1])
        self._latest = state

    def differs(self, state: tuple[bytes | None, Any]) -> bool:
        return (now := self.read()) is not state and not same(now[1], state[1])

    def seed(self, seed: int) -> None:
        np.random.seed(seed % 2**32)


class _Held:
    """A variable. Its state is its value, and what is inside each object that this leads to."""

    def __init__(self, variable: Variable, code: Code) -> None:
        self.variable, self._code = variable, code
        insides = self.read()[1]
        self.is_mutable = bool(insides)
        self.is_random = any(isinstance(value, Dice) for value, _ in insides)
        self.size = sum(np.size(x) if type(x) is np.ndarray else len(x) for _, x in insides)
        self.size = 1 if self.is_random and len(insides) == 1 else self.size

    def read(self) -> tuple[Any, list[tuple[Any, Any]]]:
        value = self.variable.get()
        if type(value) is np.random.Generator:
            return value, [(value, read_dice(value))]
        return value, [] if type(value) in SHARED else list(self._insides(value, set()))

    def _insides(self, value: Any, seen: set[int]) -> Iterator[tuple[Any, Any]]:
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
            isinstance(value, SimpleNamespace) or self._code.is_own(type(value).__module__)
        ):
            yield from self._insides(getattr(value, "__dict__", None), seen)

    def write(self, state: tuple[Any, list[tuple[Any, Any]]]) -> None:
        if self.variable.get() is not state[0]:
            self.variable.set(state[0])
        for value, inside in state[1]:
            if isinstance(value, Dice):
                set_dice(value, inside)
            elif isinstance(value, np.ndarray):
                value[...] = inside
            elif _has_moved(value, inside):
                value.clear()
                if isinstance(value, dict):
                    half = len(inside) // 2
                    inside = dict(zip(inside[:half], inside[half:], strict=True))
                (value.extend if isinstance(value, list | deque) else value.update)(inside)

    def differs(self, state: tuple[Any, list[tuple[Any, Any]]]) -> bool:
        return self.variable.get() is not state[0] or any(starmap(_has_moved, state[1]))

    def seed(self, seed: int) -> None:
        for value, _ in self.read()[1]:
            if isinstance(value, np.random.Generator):
                set_dice(value, type(value.bit_generator)(seed).state)
            elif isinstance(value, np.random.RandomState | random.Random):
                value.seed(seed % 2**32)


def _items(container: Collection[Any]) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _has_moved(value: Any, inside: Any) -> bool:
    if isinstance(value, Dice):
        return has_rolled(value, inside)
    if isinstance(value, np.ndarray):
        return not same(value, inside)
    now = _items(value)
    return len(now) != len(inside) or not all(map(operator.is_, now, inside))


States = list[tuple[str, Any]]


class Ambient:
    """The cells that an environment shares with its twin, by name.

    Attributes:
        watched: Those that are cheap enough to look at round every decision.
        variables: Those of them that are variables, and hold no generator.
        outlets: The variables that hold an open file.
    """

    def __init__(self, code: Code, spaces: Iterable[gym.Space], thorough: bool) -> None:
        self.cells: dict[str, Cell] = {"np.random": _NumPyStream()}
        self.cells["random"] = _Stream(random.getstate, random.setstate, random.seed)
        if torch := sys.modules.get("torch"):
            self.cells["torch's generator"] = _torch_stream(torch)
        names_random = thorough or "random" in code.modules
        self.watched = [name for name in self.cells if name != "random" or names_random]
        variables = list(code.variables.values())
        spaces = [*spaces, *(x for v in variables if isinstance(x := v.get(), gym.Space))]
        for number, space in enumerate({id(space): space for space in _leaves(spaces)}.values()):
            _ = space.np_random  # made on first use
            variables.append(Variable(f"the generator of space {number}", space, "_np_random"))
        self.outlets = [variable for variable in variables if is_outlet(variable.get())]
        held = {
            variable.label: _Held(variable, code)
            for variable in variables
            if not (is_outlet(variable.get()) or isinstance(variable.get(), gym.Space))
        }
        self.cells |= held
        self.variables = {name: cell.variable for name, cell in held.items() if not cell.is_random}
        self.watched += [name for name, cell in held.items() if cell.is_random]
        small = [
            (cell.size, name)
            for name, cell in held.items()
            if (cell.is_mutable or cell.variable.name in code.assigned) and cell.size <= SMALL
            if not (cell.is_random or name.startswith("gymnasium."))  # it has only constants
        ]
        self.watched += [name for _, name in sorted(small)[:MOST_WATCHED]]

    def read(self, names: Iterable[str]) -> States:
        return [(name, self.cells[name].read()) for name in names if name in self.cells]

    def write(self, states: States) -> None:
        for name, state in states:
            self.cells[name].write(state)

    def moved(self, states: States) -> States:
        return [(name, state) for name, state in states if self.cells[name].differs(state)]

    def seed(self, seed: int) -> None:
        for offset, cell in enumerate(self.cells.values()):
            if cell.is_random:
                cell.seed(seed + offset * isinstance(cell, _Held))

    def divert(self) -> list[tuple[Variable, Any]]:
        """Point the outlets at nothing. Returns what they held."""
        held = [(variable, variable.get()) for variable in self.outlets]
        for variable in self.outlets:
            variable.set(SINK)
        return held


def _torch_stream(torch: Any) -> _Stream:
    def write(state: bytes) -> None:
        torch.set_rng_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))

    return _Stream(
        lambda: torch.get_rng_state().numpy().tobytes(), write, torch.default_generator.manual_seed
    )


def _leaves(spaces: Iterable[gym.Space]) -> Iterator[gym.Space]:
    for space in spaces:
        if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            yield from _leaves(space.values() if isinstance(space, gym.spaces.Dict) else space)
        elif hasattr(space, "_np_random"):
            yield space
