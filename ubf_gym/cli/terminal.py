"""Tables, progress bars and option parsing for the command line."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

# Without markup, so that users' text is printed as it is.
console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def print_table(
    headings: Sequence[str], lines: Sequence[Sequence[str]], title: str = "", text: int = 1
) -> None:
    """The first `text` columns are aligned left, the rest right."""
    table = Table(box=box.SIMPLE_HEAD, title=title or None, title_justify="left", pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="left" if index < text else "right", overflow="fold")
    for line in lines:
        table.add_row(*line)
    width = None if console.is_terminal else 200
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `update(name, done, total)`, which keeps one bar per name."""
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
    bars: dict[str, Any] = {}
    with Progress(*columns, console=Console(stderr=True)) as display:

        def update(name: str, done: int, total: int) -> None:
            if total:
                if name not in bars:
                    bars[name] = display.add_task(name)
                display.update(bars[name], completed=min(done, total), total=total)

        yield update


def settings(pairs: Sequence[str] | None) -> dict[str, Any]:
    """`name=value` pairs. A value is JSON or a Python constant, or else text."""
    result = {}
    for pair in pairs or ():
        name, equals, text = pair.partition("=")
        if not equals or not name.isidentifier():
            raise ValueError(f"Write settings as name=value, such as gamma=0.2, not {pair!r}.")
        try:
            result[name] = json.loads(
                {"True": "true", "False": "false", "None": "null"}.get(text, text)
            )
        except ValueError:
            result[name] = text
    return result


def names(values: Sequence[str] | None) -> tuple[str, ...]:
    """A repeated option, each use of which may list several names with commas."""
    return tuple(
        name.strip() for value in values or () for name in value.split(",") if name.strip()
    )


def output_file(path: Path, *suffixes: str) -> Path:
    """Check before the work that its result can be saved."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{path} must be a file that ends in {' or '.join(suffixes)}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
