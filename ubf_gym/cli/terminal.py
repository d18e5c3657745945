"""Tables, progress bars and output files for the command line."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    bars: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True)) as display:

        def update(name: str, done: int, total: int) -> None:
            if total:
                if name not in bars:
                    bars[name] = display.add_task(name)
                display.update(bars[name], completed=min(done, total), total=total)

        yield update


def output_file(path: Path, *suffixes: str) -> None:
    """Check before the work that its result can be saved."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise ValueError(f"{path} must be a file that ends in {' or '.join(suffixes)}.")
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ValueError(f"Cannot save {path}: {nearest} is not a folder that you can write to.")


def save_figure(figure: "Figure", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    console.print(f"Saved {path}")
