"""What is measured ahead of time for a shield whose simulators only resemble the plant."""

from typing import NamedTuple

import numpy as np


class Calibration(NamedTuple):
    """Arrays have one entry for each margin, but for `thresholds`.

    Attributes:
        seeds: Each scenario's: it gives the simulator, its reset and its noise. The first is
            the slowest to get out of danger.
        scale: A margin's usual size.
        room: What a rollout has to keep of it.
        widest: The room that is kept once the plant has left the scenarios.
        thresholds: For each statistic of the watch.
        draws: How many simulators the scenarios were chosen from.
        episodes: How many were run in closed loop, each on another draw.
        violations: How many of the later half violated.
        identity: That of the simulators, `sync`, `safe`, the backups and the settings.
    """

    seeds: list[int]
    scale: np.ndarray
    room: np.ndarray
    widest: np.ndarray
    thresholds: np.ndarray = np.array(np.inf)
    draws: int = 0
    episodes: int = 0
    violations: int = 0
    identity: str = ""

    def __str__(self) -> str:
        room = ", ".join(f"{x:.3g}" for x in self.room[:6]) + ", …" * (len(self.room) > 6)
        return (
            f"in each of {len(self.seeds)} scenarios out of {self.draws} draws, with a room of "
            f"[{room}] that was calibrated in {self.episodes} episodes"
        )
