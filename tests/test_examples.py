"""The examples, and every block of code in the README and the manual."""

import ast
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import compare
import pytest
from systems import ROOT

from ubf_gym.wrappers import check_filter

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("name", compare.EXAMPLES)
@pytest.mark.filterwarnings("ignore::ubf_gym.SafetyWarning")
@pytest.mark.slow
def test_an_example_is_safe_where_the_bare_environment_is_not(name):
    results = compare.compare(name, attack_steps=4000, train_steps=2048)
    assert results["filtered"][:3] == (0, 0, 0)
    assert sum(results["unfiltered"][:2]) > 0
    report = check_filter(importlib.import_module(name).make_env(), steps=2000)
    assert report.ok, str(report)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
def test_documented_code_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, as one script. Their assertions are the page's claims."""
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "documentation"}
    for block in blocks(page, "python"):
        exec(block, scope)
    assert len(scope) > 2


@pytest.mark.parametrize(
    ("name", "expected"),
    [("training.md", "Violating steps"), ("export.md", "(?s)under the policy.*PASSED.*alarms: 0")],
)
@pytest.mark.slow
def test_documented_commands_run(name, expected, tmp_path):
    page = ROOT / "docs" / name
    (tmp_path / "robot.c").write_text("".join(blocks(page, "c")))
    commands = "".join(blocks(page, "sh"))
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    ended = subprocess.run(
        ["sh", "-ec", commands], cwd=tmp_path, env=os.environ | path, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert re.search(expected, ended.stdout)


def test_no_other_page_has_a_block_that_is_not_run():
    others = {
        page.name for page in PAGES if set(re.findall(r"```(\w+)", page.read_text())) - {"python"}
    }
    assert others == {"README.md", "training.md", "export.md"}


def test_the_page_of_warnings_quotes_the_source():
    tops = "ubf_gym", "wrappers", "agents", "benchmarks"
    files = (path for top in tops for path in (ROOT / top).rglob("*.py"))
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text())))
    said = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    rows = re.findall(r'^\| (".*?") \|', (ROOT / "docs" / "warnings.md").read_text(), re.MULTILINE)
    quotes = re.findall(r'"(.*?)"', " ".join(rows))
    assert len(quotes) > 25
    assert [quote for quote in quotes if quote not in said] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        if name.startswith("https://"):
            continue
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], name
