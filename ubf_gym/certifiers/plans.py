"""A plan on a twin is data: its inputs, and the backup that follows them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.terminal import FORESEEN, Fate
from ubf_gym.systems.simulator import Margins

FOLLOWED = 12
"""A plan that a learned critic has ended is rolled out anew once so few of its steps are left."""


class Rollout(NamedTuple):
    """Inputs that were seen to be safe, one after another, and what came of the last."""

    inputs: list[np.ndarray]
    margins: list[Margins]
    backup: SimulatedBackup
    barrier: float
    """The lowest margin on the way, that of a violation included."""
    fate: Fate
    fatal: np.ndarray | None = None
    """The further input that broke a constraint."""
    lack: Sequence[float] = ()
    """If it fails: the margins after that input, or else the terminal conditions at its end."""

    @property
    def passes(self) -> bool:
        return self.fate is not Fate.FAILS

    @property
    def lasts(self) -> bool:
        return self.fate in (Fate.LASTS, Fate.ENDS)

    @property
    def is_known(self) -> bool:
        """Whether it ends well, and has steps enough left to be followed as it is."""
        if self.fate is Fate.CONFIDENT:
            return len(self.inputs) > max(self.backup.horizon, FOLLOWED)
        return self.lasts and len(self.inputs) >= (1 if self.fate is Fate.ENDS else FORESEEN)

    @property
    def is_running_out(self) -> bool:
        """Whether it has to be made longer before it is followed."""
        if self.backup.learned:  # a fall is past mending long before it is complete
            return not self.is_known
        return not self.lasts and len(self.inputs) < self.backup.horizon

    @property
    def tried(self) -> list[np.ndarray]:
        return self.inputs if self.fatal is None else [*self.inputs, self.fatal]


class Attempt(NamedTuple):
    """An input, the state that it leads to, and the best rollout that begins with it."""

    u: np.ndarray
    margins: Margins
    vector: np.ndarray
    rollout: Rollout
