"""The problem that plans are made for under model error: exact, and smaller by a tube."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup
from ubf_gym.barriers import tightening, tree
from ubf_gym.certifiers.survey import Survey, survey
from ubf_gym.certifiers.tube import Tube, best_tube
from ubf_gym.filters.design import Design, Parts
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point

SCALES = np.linspace(0.99, 0.25, 75)
"""The sizes at which a backup may be run. A tube that leaves less is of no use."""


class NominalDesign(Design):
    """A design without model error or delay, whose constraints hold all over the tube.

    `actuator` is the real one, less the room that tracking needs.
    """

    def __init__(self, real: Design, actuator: Actuator, found: Survey, tube: Tube) -> None:
        self._real, self.found, self.tube, n = real, found, tube, real.model.state_dim
        self.params, self.guide, self._real_actuator = real.params, real.guide, actuator
        self.options = real.options._replace(disturbance=np.zeros(n), noise=np.zeros(n))
        self.actuator = Actuator(actuator.dt, actuator.rate_limit - tube.room)
        if actuator.low is not None and actuator.high is not None:
            low, high = actuator.low + tube.radius[n:], actuator.high - tube.radius[n:]
            self.actuator = replace(self.actuator, low=low, high=high)

    @classmethod
    def of(cls, real: Design, actuator: Actuator) -> "NominalDesign | None":
        """None unless a feedback holds the model in a tube that leaves room for plans."""
        options = real.options
        if not (options.uncertain and real.backups) or actuator.is_whole.any():
            return None
        errors = options.disturbance, options.noise
        if not (found := survey(real.problem, real.backups, actuator, errors, options.backend)):
            return None
        span = np.inf if actuator.low is None else np.subtract(actuator.high, actuator.low)  # type: ignore[arg-type]
        if not (tube := best_tube(found.model, actuator.rate_limit, span, found.weights)):
            return None
        nominal = cls(real, actuator, found, tube)
        return nominal if all(nominal.scales) else None

    @cached_property
    def parts(self) -> Parts:
        problem = copy.copy(self._real.problem)
        problem.system = replace(problem.system, delay=0)
        problem.spec = tightening.shrunk(problem.spec, self.tube.radius)
        each = zip(self._real.backups, self.found.rests, self.scales, strict=True)
        return Parts(problem, [self._planned(problem.spec, *one) for one in each], None)

    @cached_property
    def is_proved(self) -> bool:
        """Whether the tube and the constraints' tightening are exact."""
        problem = self._real.problem
        return self.tube.is_exact and tightening.shrinks_exactly(
            problem.spec, self.tube.radius, problem.example
        )

    @cached_property
    def scales(self) -> list[float]:
        """For each backup, the largest s that leaves the tube the other 1 − s of each limit.

        The limits are the actuator's, and the constraints on the components that s applies to.
        """
        problem, actuator, found = self._real.problem, self._real_actuator, self.found
        n, radius = problem.system.state_dim, self.tube.radius * ~found.is_neutral
        low, high = (-np.inf, np.inf) if actuator.low is None else (actuator.low, actuator.high)

        def fits(rest: Array, scale: Array) -> Array:
            """Constraints that fail at rest are about a place that a backup need not be in."""
            z, wide = problem.example._replace(x=rest[:n], u=rest[n:]), radius / (1 - scale)
            spec = tightening.shrunk(problem.spec, radius, 1 / (1 - scale))
            fails, holds = tree.values(problem.spec, z) <= 0, tree.values(spec, z) >= 0
            inside = (z.u - wide[n:] >= low) & (z.u + wide[n:] <= high)
            return inside.all() & (fails | holds).all()

        rests, scales = np.repeat(found.rests, len(SCALES), 0), np.tile(SCALES, len(found.rests))
        fitting = map_rows(fits, backend=self.options.backend, rest=rests, scale=scales)
        most = 1 - (self.tube.room / actuator.rate_limit).max()
        return (scales * fitting * (scales <= most)).reshape(-1, len(SCALES)).max(axis=1).tolist()

    def _planned(self, spec: tree.Tree, backup: Backup, rest: np.ndarray, scale: float) -> Backup:
        """The backup in miniature: on a linear model, its trajectories are its own, scaled.

        So it settles as before, within the smaller limits. Along a free component a trajectory
        that is moved is one too, so there the terminal set gives way to the tube.
        """
        zoom, n = np.where(self.found.is_neutral, 1.0, 1 / scale), self._real.model.state_dim
        wrap = self._real.problem.system.wrap

        def enlarged(z: Point) -> Point:
            x = z.x + (zoom[:n] - 1) * wrap(z.x - rest[:n])
            return z._replace(x=x, u=z.u + (zoom[n:] - 1) * (z.u - rest[n:]))

        def enlarge(leaf: tree.Leaf) -> tree.Leaf:
            if leaf.is_derived:
                return leaf
            return replace(leaf, function=lambda z: leaf.function(enlarged(z)))

        terminal = tightening.shrunk(backup.terminal_set, self.tube.radius * self.found.is_free)
        terminal = tree.transform(terminal, enlarge) if backup.lasts else spec
        return backup.but(terminal_set=terminal).through(enlarged, scale)
