"""All that a twin holds and is written with, for an audit to change and a digest to cover."""

import hashlib
import os
from collections.abc import Sequence

import numpy as np

from ubf_gym.systems.twins import layers
from ubf_gym.systems.twins.code import Code, Variable, essence
from ubf_gym.systems.twins.contents import DICE, NUMBERS, Contents, Path, contents, spell
from ubf_gym.systems.twins.layout import put
from ubf_gym.systems.twins.replica import Replica

_VARIABLES = (contents, "variables")
"""The first step of a path into the variables of modules and classes."""


class Inventory:
    """Of a twin as it stands.

    Args:
        replica, code: The twin's.
        variables: Those that its code reaches, by name.
        carried: The names of those that it changes.
        functions: The user's that run on it.
    """

    def __init__(
        self,
        replica: Replica,
        code: Code,
        variables: dict[str, Variable],
        carried: Sequence[str],
        functions: Sequence[object],
    ) -> None:
        self._replica, self._code, self._variables = replica, code, variables
        self._carried, self._functions = carried, list(functions)

    def leaves(self) -> Contents:
        """Every number and text, wherever it is kept."""
        held = {name: x.get() for name, x in self._variables.items() if name in self._carried}
        shared = {(_VARIABLES, *path[1:]): leaf for path, leaf in contents([held]).items()}
        return contents(self._replica.holdings()) | shared

    def alter(self, leaves: Contents) -> None:
        """Set some of the `leaves`."""
        self._replica.alter({path: x for path, x in leaves.items() if path[0] != _VARIABLES})
        for path, value in leaves.items():
            if path[0] == _VARIABLES:
                variable = self._variables[path[1][1]]
                variable.set(put(variable.get(), path[2:], np.asarray(value), set()))

    def spell(self, path: Path) -> str:
        return path[1][1] + spell(path[1:])[3:] if path[0] == _VARIABLES else spell(path)

    def constants(self) -> list[float]:
        """The numbers that the environment's code and the user's functions are written with."""
        values = [variable.get() for variable in self._variables.values()]
        found = essence([self._code.codes, values, self._functions], 8)
        return [float(x) for x in found if isinstance(x, NUMBERS)]

    def digest(self, *facts: object) -> str:
        """Alike for all copies of an environment: it leaves out generators, logs and paths."""
        own, values = self._replica.own, [x.get() for x in self._variables.values()]
        idle = {id(layer) for layer in own if layers.keeps_books(layer)}
        books = {i for i, root in enumerate(self._replica.holdings()) if id(root) in idle}
        held = [(path, x) for path, x in self.leaves().items() if path[0][1] not in books]
        leaves = [
            leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf
            for path, leaf in [*held, *contents([values]).items()]
            if path[-1] != DICE and not (isinstance(leaf, str) and os.sep in leaf)
        ]
        codes = sorted(repr(list(essence(code))) for code in self._code.codes)
        kinds = [type(layer).__qualname__ for layer in own]
        text = repr((codes, kinds, leaves, list(essence(self._functions, 5)), facts))
        return hashlib.sha256(text.encode()).hexdigest()
