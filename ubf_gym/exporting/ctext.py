"""Numbers and words as C. A user's text cannot end a comment, nor continue it on the next line."""

import re
import textwrap

import numpy as np
from numpy.typing import ArrayLike


def number(value: float) -> str:
    """It reads back exactly. NAN and INFINITY need math.h."""
    return repr(float(value)).replace("nan", "NAN").replace("inf", "INFINITY")


def numbers(values: ArrayLike) -> str:
    return "{" + ", ".join(map(number, np.ravel(values))) + "}"


def quoted(text: object) -> str:
    """On one line, with anything but printable ASCII as its code point."""
    plain = re.sub(r"[^ -~]|\\", lambda found: f"<U+{ord(found[0]):04X}>", str(text))
    return f'"{plain}"'


def comment(*paragraphs: str, indent: str = "") -> str:
    """One that begins with a space is a table, and keeps its lines. Empty ones are left out."""
    lines: list[str] = []
    for text in filter(None, paragraphs):
        text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
        is_table = text.startswith(" ")
        lines += [""] * bool(lines and not is_table)
        lines += text.splitlines() if is_table else textwrap.wrap(text, 94 - len(indent))
    return indent + "/* " + f"\n{indent} * ".join(lines).replace(" \n", "\n") + " */"
