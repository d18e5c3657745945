"""Read options the way that people type them."""

import ast
import json
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from ubf_gym import validation
from ubf_gym.wrappers.factory import is_own
from ubf_gym.wrappers.naming import respelled
from ubf_gym.wrappers.options import ENV_OPTIONS, FILTER_FLAGS

_WORDS: dict[str, bool | float | None] = {
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **dict.fromkeys(("none", "null"), None),
    **dict.fromkeys(("nan", "inf", "infinity"), math.nan),
}
_SPACE_BETWEEN_ITEMS = re.compile(r"(?<=[\w.\])])\s+(?=[+-]?[\w.\[(])")


class _Words(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        word = node.id.lower()
        return ast.Constant(_WORDS[word]) if word in _WORDS else node


def _literal(text: str) -> Any:
    """A constant, a list or a quoted text, in JSON's types. Anything else is text as it stands."""
    for source in text, _SPACE_BETWEEN_ITEMS.sub(",", text):
        try:
            tree = _Words().visit(ast.parse(source, mode="eval"))
            return json.loads(json.dumps(ast.literal_eval(tree)))
        except (SyntaxError, ValueError, TypeError, RecursionError):
            continue
    return text


def settings(pairs: Sequence[str] | None, spell: Callable[[str], str] = str) -> dict[str, Any]:
    """`name=value` pairs, with each name passed through `spell`."""
    result = {}
    for pair in pairs or ():
        name, equals, text = (part.strip() for part in pair.partition("="))
        name = name.replace("-", "_")
        if not equals or not name.isidentifier():
            raise ValueError(f"Write settings as name=value, such as gamma=0.2, not {pair!r}.")
        result[spell(name)] = value = _literal(text)
        try:
            json.dumps(value, allow_nan=False)
        except ValueError:
            raise ValueError(f"{name} must be finite, not {text!r}.") from None
    return result


def env_options(pairs: Sequence[str] | None) -> dict[str, Any]:
    """The values of `--env`."""
    options = settings(pairs, lambda name: respelled(name, ENV_OPTIONS))
    for name in "layout", "gust_mode":
        if isinstance(word := options.get(name), str):
            options[name] = word.lower()
    if isinstance(limit := options.get("max_episode_steps"), float) and limit.is_integer():
        options["max_episode_steps"] = int(limit)  # typed as 1e3
    return options


def filter_options(pairs: Sequence[str] | None, filter: str) -> dict[str, Any]:
    """The values of `--set`. The spelling of a user's own wrapper is not ours to correct."""
    if is_own(filter):
        return settings(pairs)
    options = settings(pairs, str.lower)
    for name, value in options.items():
        if name in FILTER_FLAGS:
            options[name] = validation.flag(name, value)
        elif isinstance(value, str):
            options[name] = value.lower().replace("_", "-")
    return options


def variants(series: str | None, common: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The value of `--vary`: the UBF filter's options for each label, such as "gamma=0.2"."""
    if series is None:
        return {"": common}
    name, _, values = series.partition("=")
    if not (pairs := [f"{name.strip()}={value}" for value in names([values])]):
        raise ValueError(f"Write --vary as name=values, such as gamma=0.1,0.3, not {series!r}.")
    return {pair: common | filter_options([pair], "ubf") for pair in pairs}


def names(values: Sequence[str] | None) -> tuple[str, ...]:
    """A repeated option, each use of which may list several names with commas."""
    return tuple(
        name.strip() for value in values or () for name in value.split(",") if name.strip()
    )
