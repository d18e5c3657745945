"""The twin of a simulator that the user saves and restores."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.twins.contents import has_rolled, read_dice, set_dice
from ubf_gym.systems.twins.copying import Dice, detach, harmless
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful
from ubf_gym.systems.twins.muffling import Muffler
from ubf_gym.systems.twins.replica import Frozen, Replica, Stack, Traits

Hooks = tuple[Callable[..., object], Callable[..., object]]
SOURCES = COPY, SECOND, REAL = "a copy", "a second instance", "the real environment"
"""What the rollouts might run on, best first."""

_PLAIN = (float, int, str, np.number)
_SMALL = (*_PLAIN, Dice, type(None))
_UNGUARDED = Muffler(needed=None)
"""A user's `save` and `restore` may well go through a file."""


def adapted(hooks: Hooks, sim: gym.Env) -> tuple[Hooks, tuple[str, ...]]:
    """The user's hooks as functions of a simulator, and the sources on which they can run."""
    if not (isinstance(hooks, tuple | list) and len(hooks) == 2 and all(map(callable, hooks))):
        raise BadTwin(
            "snapshot must be a pair of functions: save(sim), which returns the state, and "
            f"restore(sim, state). It is {hooks!r}."
        )
    save, restore = hooks
    if inspect.ismethod(save) and inspect.ismethod(restore):
        owners = {harmless(type(save.__self__)), harmless(type(restore.__self__))}
        if owners == {harmless(type(sim))}:
            return (save.__func__, restore.__func__), SOURCES
    try:
        inspect.signature(save).bind()
    except (TypeError, ValueError):
        return hooks, SOURCES
    # They take no simulator, and so can only mean the real one.
    return (lambda sim: save(), lambda sim, state: restore(state)), (REAL,)


class _State(NamedTuple):
    saved: object  # by the user
    settings: dict[str, object]
    dice: dict[str, tuple[Dice, object]]
    wrappers: Frozen


class RestoredReplica(Replica):
    """Beside the user's state it carries the generators, plain settings and the wrappers."""

    def __init__(self, env: gym.Env, traits: Traits, hooks: Hooks) -> None:
        source, real = traits.source, env.unwrapped
        self.kind, (self._save, self._restore) = f"snapshot= on {source}", hooks
        # Between instances made apart, a whole number may be a handle.
        self._plain = (float, bool) if source == SECOND else _PLAIN
        self._lent: _State | None = None  # the real state, while it is guarded
        super().__init__(
            env, traits, _second(real) if source == SECOND else {REAL: real}.get(source)
        )
        if source == COPY:
            self.thaw(self.freeze(self.real, {}))

    def save(self, stack: Stack) -> _State:
        if self._lent and stack is self.real:
            return self._lent
        sim, wrappers = stack[-1], self.freeze(stack[:-1], {})
        dice = {name: (x, read_dice(x)) for name, x in _held(sim, Dice).items()}
        return _State(self._saved(sim), _held(sim, self._plain), dice, wrappers)

    def load(self, state: _State) -> None:
        self.thaw(state.wrappers)
        self._put(self.sim, state.saved, state.settings)
        held = vars(self.sim)
        for name, (dice, position) in state.dice.items():
            if self.traits.source == REAL:
                held[name] = dice
            elif type(held.get(name)) is not type(dice):
                held[name] = copy.deepcopy(dice)
            set_dice(held[name], position)

    def follow(self) -> None:
        self.thaw(self.freeze(self.real[:-1], {}))
        vars(self.sim).update(_held(self.real[-1], self._plain))

    def roots(self, stack: Stack) -> list[object]:
        return [self._saved(stack[-1])]

    def place(self, vector: np.ndarray) -> None:
        self.layout.write(roots := self.roots(self.own), vector)
        self._put(self.sim, roots[0], {})

    def has_drawn(self, state: _State) -> bool:
        moved = (has_rolled(dice, then) for dice, then in state.dice.values())
        return any(moved) or super().has_drawn(state.wrappers)

    def dice(self) -> list[Dice]:
        return [*_held(self.sim, Dice).values(), *super().dice()]

    def holdings(self) -> list[object]:
        sim = self.sim
        return [self._saved(sim), _held(sim, self._plain), _held(sim, Dice), *self.own[:-1]]

    def take_back(self, holdings: list[Any]) -> None:
        self._put(self.sim, *holdings[:2])

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Puts the real simulator back. Before the test, any source may share its state."""
        if self.traits.identity and self.traits.source != REAL:
            yield
            return
        sim, held = self.real[-1], vars(self.real[-1])
        before = {name: x for name, x in held.items() if isinstance(x, _SMALL)}
        dice = [(x, read_dice(x)) for x in before.values() if isinstance(x, Dice)]
        absent = {"_np_random", "_np_random_seed", "render_mode"} - held.keys()
        with suppress(Exception):  # before the first reset there may be nothing to save
            self._lent = self.save(self.real)
        held["render_mode"] = None
        try:
            yield
        finally:
            lent, self._lent = self._lent, None
            try:
                if lent:
                    self._put_back(sim, lent.saved)
            finally:
                held.update(before)
                for name in absent:
                    held.pop(name, None)
                for generator, position in dice:
                    set_dice(generator, position)

    def _saved(self, sim: gym.Env) -> object:
        with _UNGUARDED:
            return _private(self._save(sim))

    def _put(self, sim: gym.Env, saved: object, settings: dict[str, object]) -> None:
        vars(sim).update(settings)
        with _UNGUARDED:
            self._restore(sim, _private(saved))

    def _put_back(self, sim: gym.Env, saved: object) -> None:
        try:
            self._put(sim, saved, {})
        except KeyboardInterrupt:  # which must not leave the real one where a rollout ended
            self._put(sim, saved, {})
            raise


def _held(sim: gym.Env, kinds: Any) -> dict[str, Any]:
    held = vars(sim).items()
    return {name: x for name, x in held if isinstance(x, kinds) and name != "render_mode"}


def _second(sim: gym.Env) -> gym.Env:
    if sim.spec is None:
        raise Unfaithful("it has no spec from which to make a second instance")
    kwargs = {key: x for key, x in sim.spec.kwargs.items() if key != "render_mode"}
    spec = dataclasses.replace(sim.spec, kwargs=kwargs, additional_wrappers=())
    other = gym.make(spec, disable_env_checker=True).unwrapped
    other.reset(seed=0)
    return other


def _private(state: object) -> object:
    """A copy, since `save` and `restore` may hand the simulator's own arrays to and fro."""
    if type(state) not in (np.ndarray, dict, list, tuple):
        with suppress(Exception):  # an opaque handle
            return copy.deepcopy(state)
    return detach(state)
