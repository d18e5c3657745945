"""Size the room, and the watch's thresholds, in closed loop on draws that are not scenarios."""

import numpy as np

from ubf_gym.backups.calibration import Calibration
from ubf_gym.backups.simulated import LOOK_AHEAD
from ubf_gym.certifiers.scenarios import watch
from ubf_gym.synthesis.calibration.closed_loop import ClosedLoop, Episode, too_wide
from ubf_gym.synthesis.calibration.exploring import FIRST_ROOM
from ubf_gym.synthesis.calibration.tails import beyond
from ubf_gym.systems.attacker import AGENTS

FEWEST_EPISODES, MOST_EPISODES = 12, 160
RISK, SPARE = 2e-4, 1.5
"""The chance aimed at that an episode uses up the room, and its least factor over the most used."""
LEAST_ROOM = 0.002
"""Of the scale. It covers rounding, and the gap between the worst draw and a hard bound."""
LENGTHENINGS = 2
"""So many violations are blamed on a short horizon, before any is blamed on the room."""
FAILING = 0.1
"""The share of violating episodes that shows a range to be too wide."""


def measured(
    loop: ClosedLoop, chosen: Calibration, moved: np.ndarray, may_lengthen: bool
) -> Calibration:
    """Each episode runs with the room that those before it call for.

    An episode needs what it used of the room, and what any one step fell short of its prediction.
    """
    certifier, budget, scale = loop.certifier(chosen), loop.budget, chosen.scale
    widest = np.minimum(chosen.widest, loop.widest(certifier))
    room = first = np.minimum(FIRST_ROOM * scale, widest)
    is_short = max(backup.horizon for backup in loop.found.backups) < LOOK_AHEAD[0]
    chances = LENGTHENINGS * (may_lengthen and is_short)
    episodes, needs = list[Episode](), list[np.ndarray]()
    share = max(budget.steps - budget.spent, 0) // MOST_EPISODES + 1
    for number in range(5 * MOST_EPISODES):
        if len(needs) >= FEWEST_EPISODES and budget.used >= 1:
            break
        due, is_moved = budget.spent + share, moved.all() or number // len(AGENTS) % 2
        edge = np.maximum(room, moved * is_moved)
        if not len((one := loop.episode(certifier, edge, loop.length)).margins):
            continue
        budget.spend(max(due - budget.spent, 0))
        if one.margins.min() < 0 and chances:
            loop.found.backups = [x.but(horizon=x.horizon * 3 // 2 + 1) for x in loop.found.backups]
            certifier, chances = loop.certifier(chosen), chances - 1
            continue
        used = [edge - one.margins.min(axis=0), one.shortfalls.max(axis=0)]
        # How deep a violation goes says little, as a system that is lost goes on falling.
        needs.append(np.clip(used, 0.0, np.maximum(1.2 * room, first)))
        episodes.append(one._replace(corrections=[]))
        least = first if len(needs) < FEWEST_EPISODES else LEAST_ROOM * scale
        room = np.clip(beyond(needs, RISK, SPARE).max(axis=0), least, widest)
    held = [one for one in episodes if one.margins.min() >= 0]
    later = [bool(one.margins.min() < 0) for one in episodes[len(episodes) // 2 :]]
    if not episodes:
        too_wide("no start keeps the room in the worst of them")
    if not held or sum(later) > max(FAILING * len(later), 2):
        too_wide(f"{sum(later)} of {len(later)} episodes violate, however the room is set")
    extent = np.vstack([one.extent for one in held])
    rounding = 2e-4 * np.ptp(extent, axis=0) + 1e-6 * np.abs(extent).max(axis=0) + 1e-12
    own = beyond([one.peaks for one in held], watch.FALSE_ALARM, watch.SPARE)
    thresholds = np.maximum(own, watch.BORROWED * own.max(axis=1, keepdims=True)) + rounding
    counts = {"episodes": len(episodes), "violations": sum(later)}
    return chosen._replace(room=room, widest=widest, thresholds=thresholds, **counts)  # type: ignore[arg-type]
