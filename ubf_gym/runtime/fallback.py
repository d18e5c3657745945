"""Tell the user what the native back end declined, where it is in their code, and only once."""

import re
import sys
import warnings
from collections.abc import Iterable

from jax.extend.core import jaxprs_in_params
from jax.extend.source_info_util import summarize

from ubf_gym.runtime.native import Unsupported
from ubf_gym.runtime.native.operation import Traced, opened


class BackendWarning(UserWarning):
    """A function could not be compiled natively and runs, more slowly, through XLA."""


_announced: dict[tuple[str, str, int], object] = {}


def _place(places: Iterable[str]) -> str:
    """The first line that is of the user's code, or nothing."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("ubf_gym.")]
    ours = tuple(f"{getattr(module, '__file__', None)}:" for module in modules)
    return next((place for place in places if place and not place.startswith(ours)), "")


def problem(reason: Unsupported) -> str:
    place = _place(reason.places)
    return f"The native back end cannot compile {reason}{f', at {place}' if place else ''}."


def refuse_open_loops(function: Traced) -> None:
    """The library's own loops count their steps. Nothing shows that a user's `while_loop` does."""
    for eqn in opened(function)[0].eqns:
        if eqn.primitive.name == "while" and (place := _place([summarize(eqn.source_info)])):
            reason = Unsupported("a bound for a while_loop (scan has one)")
            reason.places = (place,)
            raise reason
        for inner in jaxprs_in_params(eqn.params):
            refuse_open_loops(inner)


def refusal(reason: Unsupported) -> ValueError:
    """The error for `backend="native"`."""
    return ValueError(f"{problem(reason)} Rewrite that part, or pass backend='xla'.")


def announce(reason: Unsupported) -> None:
    """Warn once for each cause, however many programs and environments share it.

    As with Python's own record of warnings, a `catch_warnings` block starts afresh, so a notice
    that was silenced in one is not lost.
    """
    kind = re.sub(r"[\d,]", "", str(reason))  # sizes differ between a function and its derivative
    key = kind, _place(reason.places), id(warnings.filters)
    if key not in _announced:
        remedy = "Using XLA, which is slower; backend='xla' silences this notice."
        warnings.warn(f"{problem(reason)} {remedy}", BackendWarning, stacklevel=2)
        _announced[key] = warnings.filters  # kept alive, so that its id is not used again
