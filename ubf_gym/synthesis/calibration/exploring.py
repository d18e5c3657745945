"""Let hostile agents lead a rough shield to the edge, where all later stages work."""

from typing import NamedTuple

import numpy as np

from ubf_gym.backups.calibration import Calibration
from ubf_gym.synthesis.calibration.closed_loop import WIDEST, ClosedLoop, Correction

SCENARIOS, EPISODES, FIRST_ROOM = 2, 8, 0.08
"""Of the rough shield. Its room is in units of the scale."""
MOMENTS = 32
LOST = -0.1
"""A moment whose best plan had less surplus than this is beyond the edge."""
PRESSED, MOVED = 0.15, 0.25
"""A margin whose edge fewer episodes meet has that edge moved in, past this share of the steps."""


class Edge(NamedTuple):
    """Agents that never reach an edge show nothing of it, so such an edge is brought to them.

    Attributes:
        rough: Its room includes `moved`.
        moved: How far each margin's edge was moved in.
        moments: Some corrections.
    """

    rough: Calibration
    moved: np.ndarray
    moments: list[Correction]


def first_guess(loop: ClosedLoop) -> Calibration:
    """Any few scenarios, no room, and each margin's scale from the safe part of some walks."""
    seen = []
    for plant in loop.draws(8):
        with loop.isolated():
            for u in loop.inputs(50):
                _, margins, has_ended = plant.step(plant.simulator.fit(u))
                seen.append(margins)
                if has_ended or min(margins) < 0:
                    break
    sizes = np.abs(np.nan_to_num(seen, posinf=0.0, neginf=0.0))
    usual, largest = np.quantile(sizes, 0.75, axis=0), sizes.max(axis=0)
    scale = np.where(usual > 0, usual, np.where(largest > 0, largest, 1.0))
    return Calibration(loop.seeds(SCENARIOS), scale, 0 * scale, 0 * scale)


def explored(loop: ClosedLoop, guess: Calibration, steps: int) -> Edge:
    """In episodes of so many steps."""
    widest = loop.widest(certifier := loop.certifier(guess))
    room, moved = np.minimum(FIRST_ROOM * guess.scale, widest), 0 * widest
    episodes = [loop.episode(certifier, room, steps) for _ in range(EPISODES)]
    if begun := [one for one in episodes if len(one.margins)]:
        lowest = np.array([one.planned.min(axis=0) for one in begun])
        is_met = (lowest < room + 0.02 * guess.scale).mean(axis=0) >= PRESSED
        often = np.quantile(np.vstack([one.planned for one in begun]), MOVED, axis=0)
        moved = np.where(is_met, 0.0, np.clip(often, 0.0, 0.9 * widest / WIDEST))
        # Such a margin may move by itself, and room for all of that would shut the agent out.
        usual = np.median([one.margins.min(axis=0) for one in begun], axis=0)
        widest = np.where(is_met, widest, np.clip(WIDEST * usual, room, widest))
    if moved.any():
        room, episodes = np.maximum(room, moved), [] if moved.all() else episodes
        episodes += [loop.episode(certifier, room, -(-steps // 2)) for _ in range(EPISODES)]
    moments = _sampled([x for one in episodes for x in one.corrections], loop.random)
    return Edge(guess._replace(room=room, widest=widest), moved, moments)


def _sampled(corrections: list[Correction], random: np.random.Generator) -> list[Correction]:
    """It favours the margins that were seldom the tightest."""
    if not (saved := [one for one in corrections if one.surplus > LOST] or corrections):
        return []
    tightest = np.array([one.margin for one in saved])
    weights = 1 / np.bincount(tightest)[tightest]
    some = random.choice(len(saved), min(MOMENTS, len(saved)), False, weights / weights.sum())
    return [saved[i] for i in some]
