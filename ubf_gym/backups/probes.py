"""A few steps from fixed states, by which to know that a system still moves as it was sampled.

Only the components that bear on a constraint are set. All else that the simulator holds stays as it
is, so if any of that matters, the steps come out differently.
"""

from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ubf_gym.systems.simulator import Simulator

STEPS = 2
TOLERANCE = 1e-4
"""Of each component's spread. An engine's solver starts from where it last ended."""


class Probes(NamedTuple):
    """For each probe a row of `states`, `STEPS` inputs, and the states that follow them."""

    parts: list[int]
    spread: np.ndarray
    states: np.ndarray
    inputs: np.ndarray
    outcomes: np.ndarray

    def run(self, simulator: Simulator, number: int) -> np.ndarray:
        """From the present state. Each row has the parts and then the margins after a step.

        There are fewer rows if the episode ends, or if the made-up state is too much for it.
        """
        rows = []
        with suppress(Exception):
            vector = simulator.vector().copy()
            vector[self.parts] = self.states[number]
            simulator.place(vector)
            *lead, last = self.inputs[number]
            for margins, ended in islice(simulator.rollout(lambda _: last, lead), STEPS):
                if ended:
                    break
                rows.append([*simulator.vector()[self.parts], *margins])
        return np.array(rows)

    def agree(self, one: np.ndarray, other: np.ndarray, margins: np.ndarray | None = None) -> bool:
        """Whether two runs are alike as far as both go. With a unit for margins, those too."""
        unit = self.spread if margins is None else np.append(self.spread, margins)
        for a, b in zip(one, other, strict=False):
            a, b = np.clip(a[: len(unit)], -1e12, 1e12), np.clip(b[: len(unit)], -1e12, 1e12)
            if (np.abs(a - b) > TOLERANCE * unit + 1e-6 * np.abs(a)).any():
                return False
        return True
