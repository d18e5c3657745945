"""The outcome of one check."""

from typing import NamedTuple


class Verdict(NamedTuple):
    level: str
    """ "ok", "warning" or "fault"."""
    text: str
