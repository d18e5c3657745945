"""Notice when a plant's observations leave what the scenarios predict."""

import numpy as np

WINDOWS = np.array([1.0, 6.0, 36.0])
"""The steps over which errors are averaged: a jump shows at once, and a slight bias only slowly."""
SLACK = 0.25
"""The scenarios' range is widened on each side by this share, as they are only a few of many."""
SIGNS = (
    "has been higher than in any scenario",
    "has been lower than in any scenario",
    "has moved further than in any scenario",
    "has moved less far than in any scenario",
    "has strayed from every scenario",
)
"""What each statistic shows."""
FALSE_ALARM, SPARE = 3e-5, 1.75
"""A threshold is where so little chance is left for an episode, and at least this factor above the
highest peak that was seen."""
BORROWED = np.array([[0.5] * 5, *[[0.5, 0.5, 0.5, 0.15, 0.5]] * 2])[..., None]
"""A statistic that hardly stirred has shown no tail, so its threshold is at least this share of the
highest for its window and component. Pushes set that, and they make no plant steadily weak."""
UNLIKE = 1.0
"""A scenario is unlike the plant if its log mean square errors sum to this above another's."""


class Watch:
    """For one episode. It has a statistic for each window, sign and component of the observation.

    Errors are averaged before the scenarios are compared, so that noise cancels and a bias stays.

    Attributes:
        beyond: How far the latest observation was outside the scenarios' range.
        peaks: The highest that each statistic has been.
    """

    def __init__(self, observation: np.ndarray, scenarios: int) -> None:
        self._latest, self.beyond = observation, np.zeros(len(observation))
        self._rates = 1 / WINDOWS[:, None, None]
        self._means = np.zeros((scenarios, len(WINDOWS), 2, len(observation)))
        self._statistics = np.zeros((len(WINDOWS), len(SIGNS), len(observation)))
        self.peaks, self._squares = self._statistics.copy(), np.zeros_like(self._means[:, 0, 0])

    def update(self, observation: np.ndarray, predicted: np.ndarray) -> None:
        """`predicted` has a row for each scenario. One that has given up is NaN."""
        errors, statistics = observation - predicted, self._statistics
        if not np.isfinite(errors.sum()):
            self.peaks[0, -1, ~np.isfinite(observation)] = np.inf
            errors = np.nan_to_num(errors, posinf=0.0, neginf=0.0)
        self._squares += (errors**2 - self._squares) / WINDOWS[-1]
        moves = observation - self._latest - errors
        heading = 1.0 * (moves > 0).all(axis=0) - (moves < 0).all(axis=0)  # where all agree on it
        both = np.stack([errors, errors * heading], axis=1)[:, None]
        self._means += self._rates * (both - self._means)
        low, high = self._means.min(axis=0), self._means.max(axis=0)
        slack = SLACK * (high - low)
        statistics[:, 0:4:2], statistics[:, 1:4:2] = low - slack, -high - slack
        self.beyond = np.maximum(statistics[0, :2].max(axis=0), 0.0)
        statistics[:, -1] += self._rates[:, 0] * (self.beyond - statistics[:, -1])
        np.maximum(self.peaks, statistics, out=self.peaks)
        self._latest = observation

    def likeliest(self) -> np.ndarray:
        """For each scenario, whether it has predicted about as well as any."""
        floor = 0.01 * self._squares.mean(axis=0) + 1e-24  # no one component is to decide alone
        misfits = np.log(self._squares + floor).sum(axis=1)
        return ~(misfits > misfits.min() + UNLIKE)

    def finding(self, thresholds: np.ndarray) -> tuple[int, str] | None:
        """The component that is furthest above a threshold, and what it has done."""
        if not (self.peaks > thresholds).any():
            return None
        excess = self.peaks / thresholds
        _, sign, component = np.unravel_index(excess.argmax(), excess.shape)
        return int(component), "is not a number" if np.isinf(excess.max()) else SIGNS[sign]
