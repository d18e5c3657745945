"""Watch safety while stable-baselines3 trains."""

from collections import deque
from collections.abc import Callable

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from ubf_gym.filters.result import STATUSES

Point = dict[str, float]
OnPoint = Callable[[Point], None]
RECENT_EPISODES = 100
COUNTS = (
    "violations",
    "violating_episodes",
    "episodes",
    "interventions",
    "backups",
    "uncertified",
    "correction",
)


class SafetyCallback(BaseCallback):
    """Counts violations and corrections, and logs them under `safety/`.

    It counts what it has watched, over any number of calls to `learn`. A new one starts from zero,
    also on a model that has been trained before. Until an `info` has held a `cost`, it logs no
    violations, since nothing judges them.

    Args:
        every: The steps between two points of `history`.
        on_point: Called with each new point.

    Attributes:
        watched: The number of steps that it has seen.
        totals: Over those steps: the ones with `violations`, `interventions`, `backups` and
            `uncertified` status; `episodes` and `violating_episodes`; the sum of each `correction`.
        history: Points with the model's `step`, the totals, and the `success` rate and mean
            `return` of the latest 100 episodes since the environments were last reset.
    """

    def __init__(self, every: int = 4096, on_point: OnPoint | None = None) -> None:
        super().__init__()
        self.watched = 0
        self.totals = dict.fromkeys(COUNTS, 0.0)
        self.history: list[Point] = []
        self._every, self._on_point = every, on_point
        self._since_point, self._judged = 0, False
        self._observations: object = None
        self._recent: deque[tuple[float, float]] = deque(maxlen=RECENT_EPISODES)
        self._violating: set[int] = set()

    def _on_training_start(self) -> None:
        # SB3 keeps the latest observations unless it has reset, or been given, the environments.
        if self.model._last_obs is not self._observations:
            self._violating.clear()
            self._recent.clear()

    def _on_step(self) -> bool:
        totals, self._observations = self.totals, self.locals["new_obs"]
        for row, (info, done) in enumerate(
            zip(self.locals["infos"], self.locals["dones"].tolist(), strict=True)
        ):
            self._judged = self._judged or "cost" in info
            if info.get("cost"):
                totals["violations"] += 1
                totals["violating_episodes"] += row not in self._violating
                self._violating.add(row)
            status = info.get("filter_status", "passed")
            if (status := status if isinstance(status, str) else STATUSES[status]) != "passed":
                totals["interventions"] += 1
                totals["backups"] += status == "backup"
                totals["uncertified"] += status == "uncertified"
                totals["correction"] += info.get("correction", 0.0)
            if done:
                totals["episodes"] += 1
                self._violating.discard(row)
                self._recent.append(
                    (info.get("is_success", False), info.get("episode", {}).get("r", 0.0))
                )
        self.watched += len(self.locals["dones"])
        self._since_point += len(self.locals["dones"])
        if self._since_point >= self._every:
            self._add_point()
        return True

    def _on_training_end(self) -> None:
        if self._since_point:
            self._add_point()
        if self.watched and self.history:
            # SB3 writes nothing after the last step. A second logger leaves the model's as it is.
            last = Logger(None, self.logger.output_formats)
            self._record(last)
            last.dump(self.num_timesteps)

    def _add_point(self) -> None:
        # Successes end first, so episodes that are still running count as failures for now.
        successes, returns = np.reshape(self._recent, (-1, 2)).sum(axis=0).tolist()
        success = successes / max(
            len(self._recent), min(self.training_env.num_envs, RECENT_EPISODES)
        )
        reward = returns / max(len(self._recent), 1)
        point = {"step": self.num_timesteps, "success": success, "return": reward, **self.totals}
        self.history.append(point)
        self._since_point = 0
        self._record(self.logger)
        if self._on_point:
            self._on_point(point)

    def _record(self, logger: Logger) -> None:
        point = self.history[-1]
        judged = ("violations", "violating_episodes") if self._judged else ()
        for name in ("success", *judged, "uncertified"):
            logger.record(f"safety/{name}", point[name])
        logger.record("safety/intervention_rate", point["interventions"] / self.watched)
        logger.record("safety/mean_correction", point["correction"] / self.watched)
