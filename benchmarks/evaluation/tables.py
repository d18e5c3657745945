"""The results as tables of plain text, and as CSV."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from typing import Any

Row = dict[str, Any]
"""One of the `rows` of `results.json`, or another object in that file."""
Table = tuple[list[str], list[list[str]]]
"""The headings and the lines. A line may be shorter: its last entry then explains why."""
_RANKED_BY = ("violated", "success", "time_to_goal", "return")


def percent(interval: Sequence[Any]) -> str:
    rate, low, high = interval
    if rate == 0:
        return f"0 (<{100 * high:.1f}%)"
    return f"{rate:.0%}" if rate == 1 else f"{rate:.1%} ({100 * low:.0f}–{100 * high:.0f})"


def success(interval: Sequence[Any]) -> str:
    return percent(interval) if interval[0] else "0%"


def number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.0e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"


def spread(interval: Sequence[Any]) -> str:
    mean, _, high = interval
    if mean is None:
        return "–"
    if high is None or high - mean <= 1e-12:
        return number(mean)
    return f"{number(mean)} ± {number(float(f'{high - mean:.2g}'))}"


def label(row: Row) -> str:
    """The filter's name, with the correction penalty if one is given."""
    penalty = row["options"].get("penalty")
    return row["filter"] if penalty is None else f"{row['filter']} (penalty {penalty:g})"


def _metric(name: str, show: Callable[[Any], str], of: str = "metrics") -> Callable[[Row], str]:
    return lambda row: show(row[of][name]) if name in row.get(of, ()) else "–"


def _effort(row: Row) -> str:
    curves = row.get("curves")
    return f"{len(curves)} × {curves[0]['step'][-1]:,}" if curves else "–"


COLUMNS: dict[str, Callable[[Row], str]] = {
    "Violating episodes": _metric("violated", percent),
    "Violating steps": _metric("violating_steps", number),
    "State depth": _metric("state_depth", number),
    "Input depth": _metric("input_depth", number),
    "Violations in training": lambda row: spread(row.get("training_violations", [None] * 3)),
    "Success": _metric("success", success),
    "Time to goal (s)": _metric("time_to_goal", spread),
    "Return": _metric("return", spread),
    "Intervention rate": _metric("intervention_rate", spread),
    "Correction": _metric("correction", spread),
    "Roughness": _metric("roughness", spread),
    "Slack": _metric("slack", spread),
    "Solver failures": _metric("failures", number),
    "µs per step": _metric("seconds_per_step", lambda seconds: number(1e6 * seconds), "timing"),
    "Violating, filter off": _metric("violated", percent, "unfiltered"),
    "Success, filter off": _metric("success", success, "unfiltered"),
    "Runs × steps": _effort,
}
BRIEF = (
    "Violating episodes",
    "Violations in training",
    "Success",
    "Time to goal (s)",
    "Return",
    "Correction",
)


def ranked(rows: Sequence[Row]) -> list[Row]:
    """By deterministic evaluation: those that never violate first, then by success and time."""

    def key(row: Row) -> tuple[float, ...]:
        means = (row["metrics"].get(name, [0])[0] or 0 for name in _RANKED_BY)
        violated, success, time, total = means
        return violated > 0, -success, time, -total

    return sorted(rows, key=key)


def table(rows: Sequence[Row], columns: Sequence[str]) -> Table:
    """Without the columns in which no row has a value."""
    done = [row for row in rows if row["status"] == "done"]
    columns = [c for c in columns if not done or any(COLUMNS[c](row) != "–" for row in done)]

    def line(row: Row) -> list[str]:
        if row["status"] != "done":
            return ["cannot express this task" if row["status"] == "inexpressible" else "FAILED"]
        return [COLUMNS[column](row) for column in columns]

    return ["Agent", "Filter", *columns], [[row["agent"], label(row), *line(row)] for row in rows]


def _as_text(value: object) -> object:
    """Keep a spreadsheet from reading a name as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def as_csv(results: Row) -> str:
    """One line per row. An interval becomes three columns; each line names its provenance."""
    lines = []
    for row in results["rows"]:
        line = {key: row.get(key) for key in ("task", "agent", "filter", "status", "reason")}
        values = row.get("metrics", {}) | row.get("timing", {})
        values |= {f"unfiltered_{name}": value for name, value in row.get("unfiltered", {}).items()}
        values |= {key: row[key] for key in ["training_violations"] if key in row}
        for name, value in values.items():
            is_interval = isinstance(value, list)
            line |= zip(
                (name, f"{name}_low", f"{name}_high"),
                value if is_interval else [value],
                strict=False,
            )
        lines.append(line | {"options": json.dumps(row["options"])})
    origin = {key: json.dumps(results[key]) for key in ("format_version", "config", "versions")}
    text = io.StringIO()
    writer = csv.DictWriter(text, [*dict.fromkeys(key for line in lines for key in line), *origin])
    writer.writeheader()
    writer.writerows(
        {key: _as_text(value) for key, value in (line | origin).items()} for line in lines
    )
    return text.getvalue()
