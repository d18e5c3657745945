"""The twin of a simulator that the user saves and restores."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.twins.contents import has_rolled
from ubf_gym.systems.twins.copying import Dice, detach, harmless, read_dice, set_dice
from ubf_gym.systems.twins.errors import BadTwin, Unfaithful
from ubf_gym.systems.twins.muffling import files_allowed
from ubf_gym.systems.twins.replica import Frozen, Replica, Stack, Traits

Hooks = tuple[Callable[..., Any], Callable[..., Any]]
Source = Literal["a copy", "a second instance", "the real environment"]


def sources(hooks: Hooks, sim: gym.Env) -> list[Source]:
    """What the rollouts might run on, best first."""
    if not (isinstance(hooks, tuple | list) and len(hooks) == 2 and all(map(callable, hooks))):
        raise BadTwin(
            "snapshot must be a pair of functions: save(sim), which returns the state, and "
            f"restore(sim, state). It is {hooks!r}."
        )
    if _tied(_unbound(hooks, sim)):
        return ["the real environment"]
    return ["a copy", "a second instance", "the real environment"]


class _State(NamedTuple):
    saved: Any  # by the user
    settings: dict[str, Any]
    dice: dict[str, tuple[Dice, Any]]
    wrappers: Frozen


class RestoredReplica(Replica):
    """Beside the user's state it carries the generators, plain settings and the wrappers."""

    def __init__(
        self, hooks: Hooks, source: Source, env: gym.Env, observed: bool, traits: Traits
    ) -> None:
        self.kind = f"snapshot= on {source}"
        self.borrows = source == "the real environment"
        self._save, self._restore = hooks = _unbound(hooks, env.unwrapped)
        self._tied, self._source = _tied(hooks), source
        # Between instances made apart, a whole number may be a handle.
        apart = source == "a second instance"
        self._plain = (float, bool) if apart else (float, int, str, np.number)
        super().__init__(env, observed, traits)
        if source == "a copy":
            self.thaw(self.freeze(self.real, {}))

    def blanks(self) -> list[gym.Env]:
        return super().blanks() if self._source == "a copy" else self._with_simulator()

    def save(self, stack: Stack) -> _State:
        held = vars(stack[-1])
        settings = self._settings(stack[-1])
        dice = {name: (x, read_dice(x)) for name, x in held.items() if isinstance(x, Dice)}
        return _State(self._saved(stack[-1]), settings, dice, self.freeze(stack[:-1], {}))

    def load(self, state: _State) -> None:
        self.thaw(state.wrappers)
        held = vars(self.sim)
        held.update(state.settings)
        self._put(state.saved)
        for name, (dice, position) in state.dice.items():
            if self.borrows:
                held[name] = dice
            elif type(held.get(name)) is not type(dice):
                held[name] = copy.deepcopy(dice)
            set_dice(held[name], position)

    def follow(self) -> None:
        self.thaw(self.freeze(self.real[:-1], {}))
        vars(self.sim).update(self._settings(self.real[-1]))

    def roots(self, stack: Stack) -> list[Any]:
        return [self._saved(stack[-1])]

    def vector(self) -> np.ndarray:
        return self.layout.read(self.roots(self.own))

    def place(self, vector: np.ndarray) -> None:
        roots = self.roots(self.own)
        self.layout.write(roots, vector)
        self._put(roots[0])

    def has_drawn(self, state: _State) -> bool:
        moved = (has_rolled(dice, then) for dice, then in state.dice.values())
        return any(moved) or super().has_drawn(state.wrappers)

    def holdings(self) -> list[Any]:
        dice = {name: x for name, x in vars(self.sim).items() if isinstance(x, Dice)}
        return [self._saved(self.sim), self._settings(self.sim), dice, *self.own[:-1]]

    def take_back(self, holdings: list[Any]) -> None:
        vars(self.sim).update(holdings[1])
        self._put(holdings[0])

    def borrow(self) -> Callable[[], None]:
        """It guards the real simulator whatever the source: a copy may prove to share its state."""
        sim = self.real[-1]
        held = vars(sim)
        before = {k: x for k, x in held.items() if x is None or isinstance(x, _SMALL)}
        dice = [(x, read_dice(x)) for x in before.values() if isinstance(x, Dice)]
        absent = {"_np_random", "_np_random_seed", "render_mode"} - held.keys()
        saved = []
        with suppress(Exception):  # before the first reset there may be nothing to save
            saved.append(self._saved(sim))
        held["render_mode"] = None

        def put_back() -> None:
            for state in saved:
                self._put(state, sim)
            held.update(before)
            for name in absent:
                held.pop(name, None)
            for generator, position in dice:
                set_dice(generator, position)

        return put_back

    def _settings(self, sim: gym.Env) -> dict[str, Any]:
        held = vars(sim).items()
        return {name: x for name, x in held if isinstance(x, self._plain) and name != "render_mode"}

    def _saved(self, sim: gym.Env) -> Any:
        with files_allowed():
            return _private(self._save() if self._tied else self._save(sim))

    def _put(self, saved: Any, sim: gym.Env | None = None) -> None:
        target = () if self._tied else (self.sim if sim is None else sim,)
        with files_allowed():
            self._restore(*target, _private(saved))

    def _with_simulator(self) -> list[gym.Env]:
        *wrappers, sim = self.real
        if not self.borrows:
            if sim.spec is None:
                raise Unfaithful("it has no spec from which to make a second instance")
            kwargs = {key: x for key, x in sim.spec.kwargs.items() if key != "render_mode"}
            spec = dataclasses.replace(sim.spec, kwargs=kwargs, additional_wrappers=())
            sim = gym.make(spec, disable_env_checker=True).unwrapped
            sim.reset(seed=0)
        return [*(object.__new__(harmless(type(wrapper))) for wrapper in wrappers), sim]


_SMALL = float | int | str | np.number | Dice


def _private(state: Any) -> Any:
    """A copy, since `save` and `restore` may hand the simulator's own arrays to and fro."""
    if type(state) not in (np.ndarray, dict, list, tuple):
        with suppress(Exception):  # an opaque handle
            return copy.deepcopy(state)
    return detach(state)


def _unbound(hooks: Hooks, sim: gym.Env) -> Hooks:
    """Methods of the simulator as functions of any instance."""
    save, restore = hooks
    if inspect.ismethod(save) and inspect.ismethod(restore):
        owners = {harmless(type(save.__self__)), harmless(type(restore.__self__))}
        if owners == {harmless(type(sim))}:
            return save.__func__, restore.__func__
    return hooks


def _tied(hooks: Hooks) -> bool:
    """Whether they take no simulator, and so can only mean the real one."""
    try:
        inspect.signature(hooks[0]).bind()
    except (TypeError, ValueError):
        return False
    return True
