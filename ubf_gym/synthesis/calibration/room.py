"""Size the room, and the watch's thresholds, in closed loop on draws that are not scenarios."""

import numpy as np

from ubf_gym.backups.calibration import Calibration
from ubf_gym.certifiers.scenarios import watch
from ubf_gym.synthesis.calibration.closed_loop import ClosedLoop, Episode, too_wide
from ubf_gym.synthesis.calibration.exploring import FIRST_ROOM
from ubf_gym.synthesis.calibration.selection import Selection, repaired
from ubf_gym.synthesis.calibration.tails import beyond
from ubf_gym.systems.attacker import AGENTS

FEWEST_EPISODES, MOST_EPISODES = 12, 160
RISK, SPARE = np.array([[1e-6], [1e-3]]), np.array([[1.5], [1.0]])
"""The chance aimed at in an episode, and the least factor over the worst one. The first row is for
what is used of the room, whose true tail is heavier than the fitted one. The second is for
shortfalls, which take from it only if they come right at the edge."""
LEAST_ROOM = 0.002
"""Of the scale. It covers rounding, and the gap between the worst draw and a hard bound."""
REPAIRS = 2
"""So many violations are blamed on the horizon and the scenarios, before any is on the room."""
FAILING = 0.1
"""The share of violating episodes that shows a range to be too wide."""


def measured(
    loop: ClosedLoop, selection: Selection, moved: np.ndarray, may_lengthen: bool
) -> Calibration:
    """Each episode runs with the room that those before it call for.

    An episode needs what it used of the room, and what any one step fell short of its prediction.
    Half of them are on the runners-up: the risk lies in corners that few draws come from.
    """
    chosen, runners_up = selection
    certifier, budget, scale = loop.certifier(chosen), loop.budget, chosen.scale
    widest = np.minimum(chosen.widest, loop.widest(certifier))
    room = first = np.minimum(FIRST_ROOM * scale, widest)
    repairs, fewest = REPAIRS, FEWEST_EPISODES
    episodes, needs = list[Episode](), list[np.ndarray]()
    share = max(budget.steps - budget.spent, 0) // MOST_EPISODES + 1
    for number in range(5 * MOST_EPISODES):
        if len(needs) >= fewest and budget.used >= 1:
            break
        due, is_moved = budget.spent + share, moved.all() or number // len(AGENTS) % 2
        edge = np.maximum(room, moved * is_moved)
        among = runners_up if loop.random.random() < 0.5 else ()
        if not len((one := loop.episode(certifier, edge, loop.length, among)).margins):
            continue
        budget.spend(max(due - budget.spent, 0))
        may_repair = one.margins.min() < 0 and repairs
        if may_repair and (better := repaired(loop, chosen, one.seed, may_lengthen)):
            chosen, repairs, fewest = better, repairs - 1, len(needs) + FEWEST_EPISODES
            certifier, runners_up = loop.certifier(chosen), [x for x in runners_up if x != one.seed]
            continue
        if one.margins.min() < 0:  # a small budget is stretched, to tell bad luck from a wide range
            fewest = max(fewest, min(len(needs) + FEWEST_EPISODES, 4 * FEWEST_EPISODES))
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
    counts = {"episodes": len(episodes), "violations": sum(later)}
    return chosen._replace(room=room, widest=widest, thresholds=_thresholds(held), **counts)  # type: ignore[arg-type]


def _thresholds(held: list[Episode]) -> np.ndarray:
    """The watch's, by the episodes that did not violate."""
    extent = np.vstack([one.extent for one in held])
    rounding = 2e-4 * np.ptp(extent, axis=0) + 1e-6 * np.abs(extent).max(axis=0) + 1e-12
    own = beyond([one.peaks for one in held], watch.FALSE_ALARM, watch.SPARE)
    return np.maximum(own, watch.BORROWED * own.max(axis=1, keepdims=True)) + rounding
