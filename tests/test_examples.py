"""The examples, and every block of Python in the README and the docs."""

import importlib
import re

import compare
import pytest
from systems import ROOT

from ubf_gym.wrappers import check_filter

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, scope)
    assert len(scope) > 2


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
