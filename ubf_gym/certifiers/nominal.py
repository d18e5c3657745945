"""The problem that plans are made for under model error: exact, and smaller by a tube."""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ubf_gym.backups.backup import Backup
from ubf_gym.barriers import tightening, tree
from ubf_gym.barriers.problem import Problem
from ubf_gym.certifiers.design import Design, Parts
from ubf_gym.certifiers.survey import Survey
from ubf_gym.certifiers.tube import Tube, best_tube
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point

SCALES = np.linspace(0.99, 0.25, 75)
"""The sizes at which a backup may be run. A tube that leaves less is of no use."""


class NominalProblem(NamedTuple):
    design: Design
    """Without model error or delay. Its constraints hold all over the tube."""
    actuator: Actuator
    """The real one, less the room that tracking needs."""
    tube: Tube
    found: Survey


def nominal(real: Design, actuator: Actuator) -> NominalProblem | None:
    """None unless a feedback holds the model in a tube that leaves room for plans."""
    if actuator.is_whole.any() or not (found := real.survey):
        return None
    low, high = actuator.low, actuator.high
    span = np.inf if low is None or high is None else high - low
    if not (tube := best_tube(copy.copy(found.tubes), actuator.rate_limit, span, found.weights)):
        return None
    found = found._replace(tubes=iter(()))
    if not all(scales := _scales(real, actuator, found, tube)):
        return None
    n = real.problem.system.state_dim
    if low is not None and high is not None:
        low, high = low + tube.radius[n:], high - tube.radius[n:]
    exact = real.options._replace(disturbance=np.zeros(n), noise=np.zeros(n))
    design = Design(partial(_parts, real, found, tube, scales), exact)
    smaller = Actuator(actuator.dt, actuator.rate_limit - tube.room, low, high)
    return NominalProblem(design, smaller, tube, found)


def _parts(real: Design, found: Survey, tube: Tube, scales: list[float]) -> Parts:
    problem = copy.copy(real.problem)
    problem.system = replace(problem.system, delay=0)
    problem.spec = tightening.shrunk(problem.spec, tube.radius)
    each = zip(real.backups, found.rests, scales, strict=True)
    return Parts(problem, [_miniature(problem, found, tube, *one) for one in each], None)


def _scales(real: Design, actuator: Actuator, found: Survey, tube: Tube) -> list[float]:
    """For each backup, the largest s that leaves the tube the other 1 − s of each limit.

    The limits are the actuator's, and the constraints on the components that s applies to.
    """
    problem = real.problem
    n, radius = problem.system.state_dim, tube.radius * ~found.is_neutral
    low, high = (-np.inf, np.inf) if actuator.low is None else (actuator.low, actuator.high)

    def fits(rest: Array, scale: Array) -> Array:
        """Constraints that fail at rest are about a place that a backup need not be in."""
        z, wide = problem.example._replace(x=rest[:n], u=rest[n:]), radius / (1 - scale)
        spec = tightening.shrunk(problem.spec, radius, 1 / (1 - scale))
        fails, holds = tree.values(problem.spec, z) <= 0, tree.values(spec, z) >= 0
        inside = (z.u - wide[n:] >= low) & (z.u + wide[n:] <= high)
        return inside.all() & (fails | holds).all()

    rests, scales = np.repeat(found.rests, len(SCALES), 0), np.tile(SCALES, len(found.rests))
    fitting = map_rows(fits, backend=real.options.backend, rest=rests, scale=scales)
    most = 1 - (tube.room / actuator.rate_limit).max()
    return (scales * fitting * (scales <= most)).reshape(-1, len(SCALES)).max(axis=1).tolist()


def _miniature(
    problem: Problem, found: Survey, tube: Tube, backup: Backup, rest: np.ndarray, scale: float
) -> Backup:
    """On a linear model, its trajectories are the backup's own, scaled.

    So it settles as before, within the smaller limits. Along a free component a trajectory that is
    moved is one too, so there the terminal set gives way to the tube.
    """
    zoom, n = np.where(found.is_neutral, 1.0, 1 / scale), problem.system.state_dim

    def enlarged(z: Point) -> Point:
        x = z.x + (zoom[:n] - 1) * problem.system.wrap(z.x - rest[:n])
        return z._replace(x=x, u=z.u + (zoom[n:] - 1) * (z.u - rest[n:]))

    def enlarge(leaf: tree.Leaf) -> tree.Leaf:
        if leaf.is_derived:
            return leaf
        return replace(leaf, function=lambda z: leaf.function(enlarged(z)))

    terminal = tightening.shrunk(backup.terminal_set, tube.radius * found.is_free)
    terminal = tree.transform(terminal, enlarge) if backup.lasts else problem.spec
    return backup.but(terminal_set=terminal).through(enlarged, scale)
