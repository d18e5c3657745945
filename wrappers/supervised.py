"""What every wrapper shows of its supervisor, for one environment or for many."""

from collections.abc import Callable

import numpy as np

from ubf_gym.wrappers.supervisor import Supervisor


class Supervised:
    supervisor: Supervisor

    @property
    def backend(self) -> str:
        """The back end that each step runs on: "native" or "xla", or with a twin "python"."""
        return self.supervisor.episodes.backend

    @property
    def guarantee(self) -> str:
        """ "forever", "horizon", "statistical", "learned" or "none". See `docs/method.md`."""
        return self.supervisor.guarantee

    @property
    def evidence(self) -> str:
        """What it rests on: "proved", "sampled", "claimed", "measured", "learned" or "none"."""
        return self.supervisor.evidence

    @property
    def judges(self) -> bool:
        """For the library: whether it can tell a violation by itself."""
        return self.supervisor.plant.judges

    @property
    def action_masks(self) -> Callable[[], np.ndarray]:
        """Call it for the Discrete actions that would pass now, as MaskablePPO does."""
        if not (actions := self.supervisor.actions).is_discrete:  # tools ask whether it exists
            raise AttributeError(f"Only Discrete actions have masks, not {actions.space}.")
        return self.supervisor.masks
