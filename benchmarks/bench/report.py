"""The results as one HTML page that needs no other file."""

import base64
import io
import json
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from operator import itemgetter

from matplotlib.figure import Figure

from ubf_gym.benchmarks.bench import overview
from ubf_gym.benchmarks.evaluation import figures, tables
from ubf_gym.benchmarks.evaluation.tables import Row
from ubf_gym.wrappers.factory import FILTERS

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1e293b; max-width: 78rem; margin: 2rem auto;
       padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 2px solid #e2e8f0 }
p, li { max-width: 52rem }
nav a { margin-right: 1rem; display: inline-block }
img { max-width: 100%; margin-top: 1rem }
nav { margin-bottom: 1rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .5rem; text-align: right }
th { vertical-align: bottom; border-bottom: 1px solid #64748b }
td { white-space: nowrap }
:is(th, td):nth-child(-n+2), td[colspan] { text-align: left }
td[colspan] { color: #64748b; font-style: italic }
tr.first td { border-top: 1px solid #cbd5e1 }
tr.unsafe td:nth-child(3) { color: #b91c1c; font-weight: 600 }
tbody tr:hover { background: #f1f5f9 }
summary { cursor: pointer; margin: .6rem 0 }
pre { white-space: pre-wrap; font-size: 13px }
"""
_NOTES = (
    "Violations come from a task's exact constraints, ten times per step, or from an outside "
    "environment's own cost. Depth is the worst over all episodes: metres (radians for tilt) for "
    "the state, the constraint's own scale for the input.",
    "Ranges are 95% intervals: over seeds for trained agents, otherwise over episodes. Where no "
    "episode violated, the bound on the rate stands in brackets.",
    "Correction and roughness are means per step of ‖v‖ and ‖Δu/dt‖, in units of the rate limit. "
    "Solver failures are steps with the status uncertified; for a QP, infeasible or not converged.",
    "A CLF steers to the goal whatever the agent does, so success while training need not be "
    "learning. Like for like, compare clf-cbf with ubf-stable, and cbf with ubf.",
    "All filters get the same starts, margins and search budget. The CLF-CBF-QP and the paper's "
    "UBF-QP are not rate-limited: they may change the input at once, which the others may not.",
)
_MAIN = (
    "Violating episodes",
    "Violating steps",
    "State depth",
    "Input depth",
    "Success",
    "Time to goal (s)",
    "Intervention rate",
    "Correction",
)
_MORE = ("Return", "Roughness", "Slack", "Solver failures", "µs per step")
_TRAINING = (
    "Violating episodes",
    "Violations in training",
    "Success",
    "Time to goal (s)",
    "Return",
    "Intervention rate",
    "Violating, filter off",
    "Success, filter off",
    "Runs × steps",
)
_ANSWER = (
    "Top left is best. Each trained policy is evaluated deterministically, under its filter and "
    "without. The table ranks those that then never violate first, and next by success and time."
)


def _table(table: tables.Table, unsafe: Sequence[bool] = ()) -> str:
    headings, lines = table
    body = []
    for index, line in enumerate(lines):
        marks = {"first": line[0] != lines[index - 1][0], "unsafe": unsafe and unsafe[index]}
        classes = [name for name, applies in marks.items() if applies]
        span = f' colspan="{len(headings) - len(line) + 1}"' * (len(line) < len(headings))
        cells = "".join(f"<td>{escape(text)}</td>" for text in line[:-1])
        body.append(
            f'<tr class="{" ".join(classes)}">{cells}<td{span}>{escape(line[-1])}</td></tr>'
        )
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    content = f"<thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody>"
    return f'<div class="scroll"><table>{content}</table></div>'


def _rows(rows: Sequence[Row], columns: Sequence[str], first: str = "Agent") -> str:
    unsafe = [
        columns[0] == _MAIN[0] and "metrics" in row and row["metrics"]["violated"][0] > 0
        for row in rows
    ]
    headings, lines = tables.table(rows, columns)
    return _table(([first, *headings[1:]], lines), unsafe)


def _image(figure: Figure, description: str) -> str:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=100, metadata={"Software": None})
    encoded = base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _details(summary: str, content: str) -> str:
    return f"<details><summary>{summary}</summary>{content}</details>"


def _search_table(trials: Sequence[Row]) -> str:
    def line(trial: Row) -> list[str]:
        setting = ", ".join(
            name if value is True else f"{name} {value:g}"
            for name, value in trial["options"].items()
        )
        values = [f"{trial[key]:.0%}" for key in ("violated", "success")]
        learned = (trial.get(key) for key in ("time", "return"))
        values += ["–" if x is None else tables.number(x) for x in (*learned, trial["correction"])]
        values += ["✓" * trial["chosen"]]
        return [trial["filter"], setting or "defaults", *values]

    headings = ["Filter", "Setting", "Violating episodes", "Success", "Time to goal (s)", "Return"]
    headings += ["Correction", "Chosen"]
    return _table((headings, [line(trial) for trial in trials]))


def _answer(rows: Sequence[Row]) -> Iterator[str]:
    """The trained agents, in one picture and one table."""
    trained = [row for row in rows if "curves" in row]
    tasks = {task: tables.ranked([*group]) for task, group in groupby(trained, itemgetter("task"))}
    if not tasks:
        return
    yield _image(overview.figure(tasks), "Violations in training against final return")
    yield f"<p>{escape(_ANSWER)}</p>"
    ranked = [row | {"agent": task} for task, group in tasks.items() for row in group]
    yield _rows(ranked, _TRAINING, "Task")


def _section(results: Row, task: str) -> Iterator[str]:
    rows, search, slack = (
        [r for r in results[key] if r["task"] == task] for key in ("rows", "search", "slack")
    )
    standard = [row for row in rows if "penalty" not in row["options"]]
    yield f'<h2 id="{escape(task)}">{escape(task)}</h2>'
    yield _rows(standard, _MAIN)
    yield _details("Return, roughness, slack, solver failures and time", _rows(standard, _MORE))
    if drawn := [row for row in standard if "paths" in row and row["filter"] != "penalty"]:
        yield "<h3>Trajectories</h3><p>The first episodes of each cell, seen from above.</p>"
        if task == "MovingObstacles":
            yield "<p>The obstacles sweep up and down; they are drawn in mid-swing.</p>"
        yield _image(figures.paths_figure(drawn), f"Trajectories on {task}")
    if trained := [row for row in standard if "curves" in row]:
        yield "<h3>Training</h3>"
        yield _image(figures.curves_figure(trained), f"Learning curves on {task}")
    if slack:
        yield "<h3>The slack weights of the CLF-CBF-QP</h3>"
        yield _image(
            figures.slack_figure(slack), f"Safety and success against slack weight on {task}"
        )
    if search:
        yield _details("The search for settings, on separate seeds", _search_table(search))


def as_html(results: Row) -> str:
    config = results["config"]
    parts = [
        "<h1>Safety filter benchmark</h1><nav>",
        *(f'<a href="#{t}">{t}</a>' for t in map(escape, config["tasks"])),
        "</nav>",
    ]
    if failures := results["failures"]:
        lines = [
            [cell["task"], cell["filter"], cell.get("agent", cell["kind"]), cell["reason"]]
            for cell in failures
        ]
        parts += ["<h2>Failed cells</h2>", _table((["Task", "Filter", "Cell", "Error"], lines))]
    parts += _answer(results["rows"])
    legend = [
        [name, FILTERS[name].description if name in FILTERS else "Your own"]
        for name in config["filters"]
    ]
    parts += [
        "<h2>How to read this</h2>",
        _table((["Filter", ""], legend)),
        "<ul>",
        *(f"<li>{escape(note)}</li>" for note in _NOTES),
        "</ul>",
    ]
    for task in config["tasks"]:
        parts += _section(results, task)
    origin = {key: results[key] for key in ("format_version", "hardware", "versions", "config")}
    facts = [f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in origin.items()]
    parts += ["<h2>Provenance</h2><pre>", escape("\n".join(facts)), "</pre>"]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    )
    head += f"<title>ubf-gym benchmark</title><style>{_STYLE}</style>"
    return "\n".join(
        [f'<!doctype html><html lang="en"><head>{head}</head><body>', *parts, "</body></html>"]
    )
