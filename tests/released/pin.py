"""Run in a release's checkout, it stores that release's signatures, flags and examples."""

import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import typer

from ubf_gym.cli import app

MODULES = "ubf_gym", "ubf_gym.wrappers", "ubf_gym.agents", "ubf_gym.benchmarks"
IMPORTED_BY_STORED_FILES = (
    "ubf_gym.agents.recipes:settling_rate",
    "ubf_gym.agents.centring:Centred",
    "ubf_gym.wrappers.shielding:Shield",
)


def signature(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def signatures():
    found = dict.fromkeys(IMPORTED_BY_STORED_FILES)
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}:{name}"
            found[key] = signature(value)
            members = vars(value).items() if inspect.isclass(value) else ()
            found |= {
                f"{key}.{own}": signature(x)
                for own, x in members
                if own[0] != "_" and inspect.isfunction(x)
            }
    return found


if __name__ == "__main__":
    commands = typer.main.get_command(app).commands.items()
    flags = {
        name: sorted(flag for p in command.params for flag in p.opts) for name, command in commands
    }
    pages = {
        page.name: page.read_text()
        for page in [Path("README.md"), *sorted(Path("docs").glob("*.md"))]
    }
    blocks = {
        name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in pages.items()
    }
    examples = {name: blocks[name] for name in sys.argv[2:]}
    content = {"signatures": signatures(), "flags": flags, "examples": examples}
    Path(sys.argv[1]).write_text(json.dumps(content, ensure_ascii=False) + "\n")
