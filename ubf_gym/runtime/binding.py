"""Bind the values that users' functions close over, and notice when they have changed since."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import numpy as np
from jax import Array

from ubf_gym.runtime.frozen import Frozen
from ubf_gym.runtime.reachable import Snapshot, snapshot

Function = Callable[..., object]

_called: ContextVar[dict[int, Function] | None] = ContextVar("called", default=None)
_generation = jax.make_user_context(0)
_generations = itertools.count(1)


def note(*functions: Function) -> None:
    """Tell the binding that is being made that it rests on these functions of a user's."""
    if (called := _called.get()) is not None:
        called.update((id(function), function) for function in functions)


@contextmanager
def afresh() -> Iterator[None]:
    """Keep JAX from reusing earlier traces of jitted helpers and loop bodies, with their values."""
    if _generation.value:
        yield
    else:
        with _generation(next(_generations)):
            yield


class Binding:
    """A function as it was at one moment, `frozen`, and a watch on what it read."""

    def __init__(self, function: Function, *examples: object) -> None:
        self._function, self._examples = function, examples
        self.sources: list[Function] = []
        self.frozen = self._latest = self._trace()
        self._seen: Snapshot | None = None

    def _trace(self) -> Frozen:
        called: dict[int, Function] = {}
        token = _called.set(called)
        try:
            with afresh():
                return Frozen.of(self._function, *self._examples)
        finally:
            _called.reset(token)
            self.sources = list(called.values())

    def latest(self, *, thorough: bool = False) -> Frozen:
        """The function as it is now. `thorough` traces it even if nothing seems to have changed."""
        if self.sources and (thorough or not self._seen or snapshot(self.sources) != self._seen):
            traced = self._trace()
            self._latest = self._latest if traced.digest == self._latest.digest else traced
            self._seen = snapshot(self.sources)
        return self._latest

    def has_changed(self, *, thorough: bool = False) -> bool:
        try:
            return self.latest(thorough=thorough).digest != self.frozen.digest
        except Exception:  # it ran when it was bound, so something has changed
            return True


class Live:
    """`jax.jit` for a function of float64 arrays, which follows the values that it closes over."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._bindings: dict[Hashable, Binding] = {}
        self._compiled: dict[Hashable, tuple[Frozen, Callable[..., Array]]] = {}

    def __call__(self, *arguments: object) -> Array:
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(arguments))
        if shapes not in self._bindings:
            examples = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), arguments)
            self._bindings[shapes] = Binding(self._function, *examples)
            frozen = self._bindings[shapes].frozen
        else:
            frozen = self._bindings[shapes].latest()
        note(*self._bindings[shapes].sources)
        if shapes not in self._compiled or self._compiled[shapes][0] is not frozen:
            self._compiled[shapes] = frozen, jax.jit(frozen)
        return self._compiled[shapes][1](*arguments)
