"""Draw what a shield sees: its scenarios' rollouts against the limit, as an agent runs at it."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from plant_table import shielded
from plants import SETUPS

from ubf_gym import load_backup

DT, STEPS, AHEAD = 0.02, 170, 40
LABELS = "Position (m)", "Angle (rad)"


def rollouts(env: Any) -> list[np.ndarray]:
    """The states under the backup in each scenario. This reaches into the shield."""
    certifier = env.supervisor.certifier

    def states(scenario: Any) -> np.ndarray:
        (simulator := scenario.simulator).load(scenario.origin)
        steps, found = simulator.rollout(certifier.backups[0].policy), []
        for _ in range(AHEAD):
            found.append(simulator.dynamics.sim.state)
            next(steps)
        return np.array(found)

    return certifier.run(lambda: list(map(states, certifier.ensemble.scenarios)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--backup", type=Path, help="as plant_table.py saved it")
    given, setup = parser.parse_args(), SETUPS["cart-pole"]
    env = shielded(setup, seconds=200, backup=given.backup and load_backup(given.backup))
    figure, axes = plt.subplots(2, sharex=True, figsize=(8, 4.6), layout="constrained")
    env.reset(seed=0)
    true, fans = [], {}
    for step in range(STEPS):
        true.append(env.unwrapped.state)
        if step % 40 == 10:
            fans[step] = rollouts(env)
        env.step(-np.ones(1))
    each = zip(axes, (0, 2), setup.limits, env.backup.calibration.room, LABELS, strict=True)
    for panel, column, limit, room, label in each:
        for side in -1, 1:
            edge = panel.axhline(side * limit, color="tab:red")
            band = panel.axhspan(
                side * (limit - room), side * limit, color="tab:red", alpha=0.18, lw=0
            )
        for step, paths in fans.items():
            times = DT * (step + np.arange(AHEAD))
            fan = panel.plot(times, np.array(paths)[:, :, column].T, color="tab:blue", lw=0.9)[0]
        (path,) = panel.plot(DT * np.arange(STEPS), np.array(true)[:, column], color="black")
        panel.set(ylabel=label, ylim=(-1.1 * limit, 1.1 * limit))
    axes[1].set_xlabel("Time (s), while the agent pushes one way at full force")
    names = "The plant's true state", "The backup in each scenario", "Room", "Limit"
    figure.legend(
        [path, fan, band, edge], names, loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(given.picture, dpi=110)


if __name__ == "__main__":
    main()
