"""The rules of docs/architecture.md."""

import ast
import re
import tomllib

import pytest
from systems import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text()
FOLDERS = "ubf_gym", "wrappers", "agents", "benchmarks"
SOURCES = {
    path.relative_to(ROOT / "ubf_gym" if folder == "ubf_gym" else ROOT): ast.parse(path.read_text())
    for folder in FOLDERS
    for path in (ROOT / folder).rglob("*.py")
}
OTHERS = {"_replace", "_asdict", "_fields", "_make", "_src", "_exit", "_processes", "_saved_kwargs"}
OTHERS |= {"_last_obs", "_last_original_obs"}
"""Of named tuples, and of other libraries that offer no public way."""
ITSELF = "self", "cls", "super()"


def test_imports_point_one_way():
    """Of parts that share a layer, neither imports the other."""
    layers = re.search(r"^    (cli → .*)$", PAGE, re.MULTILINE)[1].split(" → ")
    depth = {name: number for number, layer in enumerate(layers) for name in layer.split(", ")}
    for path, tree in SOURCES.items():
        own = path.parts[0].removesuffix(".py")
        for node in ast.walk(tree) if own != "__init__" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ubf_gym"):
                targets = node.module.split(".")[1:2] or [name.name for name in node.names]
                assert all(t == own or depth[own] < depth[t] for t in targets), (path, targets)


def test_nothing_is_kept_in_a_thread_local():
    for path, tree in SOURCES.items():
        assert not re.search(r"threading\.local|import .*\blocal\b", ast.unparse(tree)), path


def test_a_private_name_stays_in_its_file():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ITSELF:
                assert not re.match("_[^_]", node.attr) or node.attr in OTHERS, (path, node.attr)
            if isinstance(node, ast.ImportFrom):
                assert not any(re.match("_[^_]", name.name) for name in node.names), path


def test_no_import_depends_on_the_private_parts_of_jax():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "jax._src" not in ast.unparse(node), path


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {".".join(["ubf_gym", *path.parent.parts]) for path in SOURCES}


@pytest.mark.parametrize("name", re.findall(r"`([\w/]+/[\w/]*(?:\.py)?)`", PAGE))
def test_what_the_page_names_exists(name):
    assert any((ROOT / folder / name).exists() for folder in (".", *FOLDERS))
