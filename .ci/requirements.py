"""Print requirements for pip, derived from pyproject.toml."""

import argparse
import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
EXTRAS = [entry for extra in PROJECT["optional-dependencies"].values() for entry in extra]


def name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0]


def lowest() -> list[str]:
    """Constraints that hold every package, those of the extras too, at its lower bound."""
    entries = [*PROJECT["dependencies"], *EXTRAS]
    bounds = {(name(e), bound) for e in entries for bound in re.findall(r">=\s*([\w.]+)", e)}
    if unbounded := set(map(name, entries)) - dict(bounds).keys():
        raise SystemExit(f"No lower bound in pyproject.toml for: {', '.join(sorted(unbounded))}")
    return [f"{package}=={bound}" for package, bound in sorted(bounds)]


def without_training() -> list[str]:
    """The dependencies but for those of training, which bring torch, and the test runner."""
    kept = [
        e for e in PROJECT["dependencies"] if name(e) not in {"stable-baselines3", "tensorboard"}
    ]
    return kept + [entry for entry in EXTRAS if name(entry) in {"hypothesis", "pytest"}]


if __name__ == "__main__":
    kinds = {"lowest": lowest, "without-training": without_training}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=kinds)
    print(*kinds[parser.parse_args().kind](), sep="\n")
