"""Certify by rollouts in several scenarios, and grow careful when the plant calls for it."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.certifier import Certifier, Condition, Effort, Forecast, Lookahead, Trial
from ubf_gym.certifiers.scenarios.ensemble import Ensemble
from ubf_gym.certifiers.scenarios.outlooks import Order, Outlook
from ubf_gym.certifiers.scenarios.paths import Room
from ubf_gym.certifiers.scenarios.trials import Trials
from ubf_gym.certifiers.slopes import Slopes
from ubf_gym.certifiers.twin import broken_names
from ubf_gym.runtime import interrupts
from ubf_gym.systems.point import Motion, Point
from ubf_gym.systems.scenarios.family import Family
from ubf_gym.systems.scenarios.scenario import Sight

T = TypeVar("T")

GROWTH = 2.0
"""The room is at least so many times the most that the plant was seen to use of it."""
LEAST_PATIENCE = 0.1
"""The factor on the watch's thresholds once the room is gone. With all of it left, that is 2."""


class ScenarioCertifier(Certifier[tuple[()]]):
    """A point's `x` is the ensemble's margins. No plan is kept, since none would come true.

    Args:
        family: The simulators.
        found: The backups, with their calibration.
        most: The scenarios' steps for one step of the plant.
        learns: Whether the plant may widen the room. While that is being calibrated it may not.

    Attributes:
        finding: What the watch has found in this episode.
        chosen: The outlook of the latest decision.
    """

    effort = Effort(linearisations=2, bisections=1, tolerance=0.3, overshoot=0.08)
    """Each trial that passes is a rollout in every scenario."""
    advice = (
        "The shield found no plan that keeps the constraint in any scenario, so safety is not "
        "guaranteed. Widen the range that the simulators are drawn from, give a better backup=, or "
        "allow more max_twin_steps=."
    )
    chosen: Outlook
    _is_lost = False
    """Whether the latest step was uncertified, and not for want of work."""

    def __init__(self, family: Family, found: FoundBackup, most: int, learns: bool = True) -> None:
        assert found.calibration is not None
        self.found, self.calibration, self.most = found, found.calibration, most
        self.ensemble = Ensemble(family, self.calibration.seeds)
        simulator = self.ensemble.scenarios[0].simulator
        x, u = np.zeros(len(self.calibration.room)), np.zeros(len(simulator.low))
        super().__init__(
            simulator.actuator, Point.at(x, u, np.zeros(()), np.zeros(0)), (), "python"
        )
        self.is_uncertain, self._learns, self._applied = simulator.actions.is_continuous, learns, u
        if len(u) == 1:  # a second cut could only contradict the first
            self.effort = self.effort._replace(linearisations=1)
        self.forget()

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name not in ("chosen", "_order")}

    def forget(self) -> None:
        """Meet another plant."""
        self._grown, self._is_alarmed = self.calibration.room, False
        self.finding: tuple[int, str] | None = None

    @property
    def backups(self) -> list[SimulatedBackup]:
        return self.found.evidenced

    @property
    def steps(self) -> int:
        return self.ensemble.steps

    @property
    def room(self) -> np.ndarray:
        return np.maximum(self._grown, self.calibration.widest * self._is_alarmed)

    @cached_property
    def _order(self) -> Order:
        scenarios = self.ensemble.scenarios
        return Order(list(scenarios), scenarios[0], list(self.backups), Slopes())

    def run(self, work: Callable[[], T]) -> T:
        _ = self.ensemble.scenarios  # a copy draws them again, which isolation would hinder
        with interrupts.Deferred(), self.ensemble.family.isolated():
            return work()

    # The real plant

    def see(self, sight: Sight, is_reset: bool) -> None:
        """An alarm holds until a whole episode has passed without one."""
        ensemble, calibration = self.ensemble, self.calibration
        if is_reset:
            self._is_alarmed, self.finding = self.finding is not None, None
            vars(self).pop("_order", None)
            return ensemble.begin(sight)
        ensemble.follow(self._applied, sight)
        if self._learns:
            used = calibration.room - (ensemble.margins or np.inf)
            thresholds = self._patience(used) * calibration.thresholds
            self.finding = self.finding or ensemble.watch.finding(thresholds)
            self._is_alarmed |= self.finding is not None
            self._grown = np.fmax(self._grown, np.minimum(GROWTH * used, calibration.widest))

    def _patience(self, used: np.ndarray) -> float:
        """The watch needs less evidence as the room goes, and least once every plan is lost."""
        room = self.calibration.room
        share = np.fmax.reduce(used / np.where(room > 0, room, np.nan), initial=0.0)
        return LEAST_PATIENCE if self._is_lost else max(2 * (1 - share), LEAST_PATIENCE)

    def compare(self, z: Point, forecast: Forecast) -> tuple[np.ndarray, ArrayLike]:
        return self.ensemble.watch.beyond, self.finding is None

    # Decisions

    def _trials(
        self, u: np.ndarray, room: np.ndarray, proposed: Array, wanted: Array | None
    ) -> Trials:
        calibration = self.calibration
        scaled = Room.of(room, calibration.scale)
        most = self.most - len(calibration.seeds)  # each also follows the plant's step
        return Trials(self._order, self.ensemble.likeliest, scaled, most, u, proposed, wanted)

    def start(self, state: tuple[()], z: Point) -> tuple[tuple[()], ArrayLike, ArrayLike]:
        best = self._trials(z.u, self.calibration.room, 0 * z.u, None).fall_back()
        self.chosen = best.detail
        return state, best.surplus, best.acceptable and z.x.min() >= 0

    def at(self, state: tuple[()], z: Point, proposed: Array, wanted: Array | None) -> Lookahead:
        trials = self._trials(z.u, self.room, proposed, wanted)

        def commit(trial: Trial, _: Array) -> tuple[tuple[()], Forecast, ArrayLike]:
            self.chosen = trial.detail
            self._is_lost = self.chosen.is_whole and not trial.certified
            self._applied = self.chosen.worst.u
            after = Motion(z.x, self._applied.astype(float), z.t + self.actuator.dt)
            return state, Forecast(after.u, trial.surplus, after), True

        return Lookahead(z, Condition(trials.check, trials.slope), trials.fall_back, commit)

    def explain(self, z: Point) -> str:
        names = broken_names(self.chosen.lowest.tolist())
        return (
            f"In some scenario the best backup keeps too little room of {names}. Start further "
            "inside, or narrow what the simulators may be."
        )

    def culprits(self, z: Point) -> str:
        return broken_names(z.x.tolist())

    def allowed(self) -> np.ndarray | bool:
        def offered() -> np.ndarray | bool:
            first = self.ensemble.scenarios[0]
            first.simulator.load(first.origin)
            return first.simulator.offered()

        return self.run(offered)
