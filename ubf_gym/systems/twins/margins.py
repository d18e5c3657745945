"""The user's `safe`, checked and turned into a list of floats."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym.runtime.reachable import captured
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.twins.copying import SHARED
from ubf_gym.systems.twins.errors import BadTwin

Info = dict[str, Any]
Safe = Callable[..., object]

_EXAMPLE = "such as `lambda sim: 2.4 - abs(sim.state[0])`"


class Margins(Shared):
    """Calls `safe`. Its first answer sets how many margins there are."""

    def __init__(self, safe: Safe) -> None:
        if not callable(safe):
            raise BadTwin(f"safe must be a function of the simulator, {_EXAMPLE}, not {safe!r}.")
        self.safe, self.size, self.needs_info = safe, 0, False
        try:
            signature = inspect.signature(safe)
        except ValueError:  # written in C
            return
        self.needs_info = "info" in signature.parameters
        try:
            signature.bind(None, **({"info": None} if self.needs_info else {}))
        except TypeError:
            raise BadTwin(
                f"safe must take (sim) or (sim, info), {_EXAMPLE}, but takes {signature}."
            ) from None

    def __call__(self, sim: gym.Env, info: Info) -> list[float]:
        value = self.safe(sim, info=info) if self.needs_info else self.safe(sim)
        if isinstance(value, float):
            margins = [float(value)]
        elif isinstance(value, (list, tuple)) and _FLOATS.issuperset(map(type, value)):
            margins = list(map(float, value))
        else:
            margins = _flatten(value)
        if len(margins) != self.size or not margins:
            self._set_size(len(margins))
        if math.isnan(sum(margins)):
            return [-math.inf if math.isnan(margin) else margin for margin in margins]
        return margins

    def if_known(self, sim: gym.Env, info: Info) -> list[float] | None:
        """The margins, or None if they need what only a step puts in `info`."""
        try:
            return self(sim, info)
        except KeyError:
            if not self.needs_info:
                raise
            return None

    def refuse_closure(self, real: gym.Env) -> None:
        """Refuse a `safe` that would judge every rollout by where the real environment stands."""
        function = getattr(self.safe, "func", self.safe)
        held = [getattr(function, "__self__", None), *getattr(self.safe, "args", ())]
        if inspect.isfunction(function):
            held += captured(function)
        parts = {id(part) for part in vars(real).values() if type(part) not in SHARED}
        if not any(isinstance(value, gym.Env) or id(value) in parts for value in held):
            return
        spy = _Spy()
        with suppress(Exception):  # it fails on the spy, or on an environment not yet reset
            self.safe(spy, info=spy) if self.needs_info else self.safe(spy)
        if not spy.touched:
            raise BadTwin(
                "safe ignores its argument and reads the real environment, so it cannot judge "
                f"the twin's rollouts. Read the state from the argument, {_EXAMPLE}."
            )

    def _set_size(self, size: int) -> None:
        if self.size or not size:
            before = f" after {self.size} before" if self.size else ""
            raise BadTwin(
                f"safe returned {size} margins{before}. It must always return the same number, "
                "at least one: take the least of those that come and go."
            )
        self.size = size


_FLOATS = {float, np.float64, np.float32, int}


def _flatten(value: object) -> list[float]:
    if isinstance(value, list | tuple):
        return [margin for item in value for margin in _flatten(item)]
    array = np.asarray(value)
    if array.dtype.kind == "b":
        raise BadTwin("safe must return numbers, not Booleans: write a - b for a >= b.")
    if array.dtype.kind not in "fiu":
        raise BadTwin(f"safe must return numbers that are >= 0 where safe, not {value!r}.")
    return array.astype(float, copy=False).ravel().tolist()


class _Spy:
    touched = False

    def __getattr__(self, name: object) -> None:
        self.touched = True
        raise LookupError(name)

    __getitem__ = __contains__ = __getattr__
