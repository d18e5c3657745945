"""From the worst of some episodes to a level that later ones will seldom pass."""

import numpy as np
from numpy.typing import ArrayLike

SHARE, FEWEST = 0.2, 4
"""Of the episodes, those that count as the tail."""


def beyond(worst: ArrayLike, chance: ArrayLike, spare: ArrayLike) -> np.ndarray:
    """For each column, where an exponential tail through its highest rows has only `chance` left.

    It is at least `spare` times the highest, in case the tail is heavier. It is an estimate, and
    no bound: `measure_risk` gives that.
    """
    ordered = -np.sort(-np.asarray(worst, float), axis=0)
    count = min(max(int(SHARE * len(ordered)), FEWEST), len(ordered) - 1)
    if not count:
        return 2 * ordered[0]
    excess = (ordered[:count] - ordered[count]).mean(axis=0)
    fitted = ordered[count] + excess * np.log(np.divide(count / len(ordered), chance))
    return np.maximum(fitted, np.multiply(spare, ordered[0]))
