"""Tell the user what the native back end declined, where it is in their code, and only once."""

import re
import sys
import warnings

from ubf_gym.runtime.native import Unsupported


class BackendWarning(UserWarning):
    """A function could not be compiled natively and runs, more slowly, through XLA."""


_announced: dict[tuple[str, str, int], object] = {}


def _place(reason: Unsupported) -> str:
    """The line of the user's code that is to blame, or nothing."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("ubf_gym.")]
    ours = tuple(f"{getattr(module, '__file__', None)}:" for module in modules)
    return next((place for place in reason.places if place and not place.startswith(ours)), "")


def _problem(reason: Unsupported) -> str:
    place = _place(reason)
    return f"The native back end cannot compile {reason}{f', at {place}' if place else ''}."


def refusal(reason: Unsupported) -> ValueError:
    """The error for `backend="native"`."""
    return ValueError(f"{_problem(reason)} Rewrite that part, or pass backend='xla'.")


def announce(reason: Unsupported) -> None:
    """Warn once for each cause, however many programs and environments share it.

    As with Python's own record of warnings, a `catch_warnings` block starts afresh, so a notice
    that was silenced in one is not lost.
    """
    kind = re.sub(r"[\d,]", "", str(reason))  # sizes differ between a function and its derivative
    key = kind, _place(reason), id(warnings.filters)
    if key not in _announced:
        remedy = "Using XLA, which is slower; backend='xla' silences this notice."
        warnings.warn(f"{_problem(reason)} {remedy}", BackendWarning, stacklevel=2)
        _announced[key] = warnings.filters  # kept alive, so that its id is not used again
