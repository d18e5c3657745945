"""Import Safety-Gymnasium 1.0, which was written for Gymnasium 0.28 and Python 3.8."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np

NAME = "safety_gymnasium"
MISSING = (
    "This task needs the safety-gymnasium package. Run `make safety-gymnasium`, or `pip install "
    "--no-deps safety-gymnasium==1.0.0` and `pip install 'gymnasium[mujoco]' pyyaml xmltodict`."
)


class _Colour(np.ndarray):
    """Its dataclasses have colours as defaults, which Python 3.11 wants hashable."""

    __hash__ = object.__hash__  # type: ignore[assignment]


def load(module: str) -> ModuleType:
    """One of its modules. Its `__init__`, which only registers ids and fails, is not run."""
    try:
        if NAME not in sys.modules:
            if (spec := importlib.util.find_spec(NAME)) is None:
                raise ValueError(MISSING)
            sys.modules[NAME] = importlib.util.module_from_spec(spec)
            colours = importlib.import_module(f"{NAME}.assets.color").COLOR
            colours.update({name: colour.view(_Colour) for name, colour in colours.items()})
            world = importlib.import_module(f"{NAME}.world")
            _plain_sky(world)
            _usual_arena(world)
        return importlib.import_module(f"{NAME}.{module}")
    except ModuleNotFoundError as error:
        raise ValueError(f"{error}. {MISSING}") from error


def _plain_sky(world: ModuleType) -> None:
    """Each reset reads the assets anew, and decodes a sky of 190 MB that only cameras see."""
    assets = world.yaml.safe_load(Path(world.BASE_DIR, "configs", "assets.yaml").read_text())
    assets["textures"]["skybox"] = {"@type": "skybox", "@builtin": "flat", "@width": 8}
    vars(world)["yaml"] = SimpleNamespace(load=lambda file, Loader: assets, FullLoader=None)


def _usual_arena(world: ModuleType) -> None:
    """Its `size` reserves 470 MB for each copy, and a process with many could no longer fork."""
    xml = world.xmltodict

    def unparse(document: dict[str, dict[str, object]]) -> str:
        document["mujoco"].pop("size", None)
        return str(xml.unparse(document))

    vars(world)["xmltodict"] = SimpleNamespace(parse=xml.parse, unparse=unparse)
