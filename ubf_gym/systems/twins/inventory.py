"""All that a twin holds and is written with, for an audit to change and a digest to cover."""

import hashlib
import os
from typing import NamedTuple

import numpy as np

from ubf_gym.systems.twins import layers
from ubf_gym.systems.twins.ambient import Ambient
from ubf_gym.systems.twins.code import essence
from ubf_gym.systems.twins.contents import DICE, NUMBERS, Contents, Path, contents, spell
from ubf_gym.systems.twins.layout import put
from ubf_gym.systems.twins.replica import Replica


class Inventory(NamedTuple):
    """Of a twin as it stands. `functions` are the user's that run on it."""

    replica: Replica
    ambient: Ambient
    functions: list[object]

    def leaves(self) -> Contents:
        """Every number and text, wherever it is kept."""
        return contents([*self.replica.holdings(), self._carried()])

    def alter(self, leaves: Contents) -> None:
        """Set some of the `leaves`."""
        holdings, carried = self.replica.holdings(), self._carried()
        for path, value in leaves.items():
            put([*holdings, carried], path, np.asarray(value), set())
        self.replica.take_back(holdings)
        for name, value in carried.items():
            self.ambient.variables[name].set(value)

    def spell(self, path: Path) -> str:
        is_variable = len(path) > 1 and path[1][1] in self.ambient.variables
        return spell(path[1:], path[1][1]) if is_variable else spell(path)

    def constants(self) -> list[float]:
        """The numbers that the environment's code and the user's functions are written with."""
        found = essence([self.ambient.code.codes, self._values(), self.functions], 8)
        return [float(x) for x in found if isinstance(x, NUMBERS)]

    def digest(self, *facts: object) -> str:
        """Alike for all copies of an environment: it leaves out generators, logs and paths."""
        own = self.replica.own
        idle = {id(layer) for layer in own if layers.keeps_books(layer)}
        books = {i for i, root in enumerate(self.replica.holdings()) if id(root) in idle}
        held = [(path, x) for path, x in self.leaves().items() if path[0][1] not in books]
        leaves = [
            leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf
            for path, leaf in [*held, *contents([self._values()]).items()]
            if path[-1] != DICE and not (isinstance(leaf, str) and os.sep in leaf)
        ]
        codes = sorted(repr(list(essence(code))) for code in self.ambient.code.codes)
        kinds = [type(layer).__qualname__ for layer in own]
        text = repr((codes, kinds, leaves, list(essence(self.functions, 5)), facts))
        return hashlib.sha256(text.encode()).hexdigest()

    def _values(self) -> list[object]:
        return [variable.get() for variable in self.ambient.variables.values()]

    def _carried(self) -> dict[str, object]:
        """The variables of modules and classes that the twin changes."""
        variables, carried = self.ambient.variables.items(), self.replica.traits.carried
        return {name: variable.get() for name, variable in variables if name in carried}
