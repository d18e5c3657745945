"""Show states to be viable: find rates that bring each to rest, and have the judge replay them."""

from operator import itemgetter

import jax
import numpy as np

from ubf_gym.benchmarks.coverage.cases import CASES, States
from ubf_gym.benchmarks.coverage.optimiser import Plan, Problem, optimiser_of
from ubf_gym.benchmarks.stress import equations, judge
from ubf_gym.envs.tasks import Task

REST = 1e-3
"""How near to rest a sequence must end in each component, and how far from each constraint."""
SOFTNESS = np.geomspace(1.0, 0.0005, 24)
"""For each iteration of an attempt."""
CLEAR = 0.01
"""A plan that ends at rest is left alone once it has this margin."""
HOPELESS, PROGRESS = 0.1, 0.1
"""So is one that lacks this much beyond the softness, and gained less than this share lately."""
LURED_ITERATIONS, PULL, BATCH = 3, 3.0, 64


def _at_rest(task: Task, points: np.ndarray, params: np.ndarray) -> np.ndarray:
    clearance = np.min(equations.state_margins(task.name, points.T, None, params.T), axis=0)
    return (np.abs(CASES[task.name].unrest(points)).max(axis=1) <= REST) & (clearance >= REST)


def comes_to_rest(task: Task, states: States, rates: np.ndarray) -> np.ndarray:
    """The judge's verdict on rates, in units of their limit and indexed by state and then step."""
    x, u, t, params = states
    safe = judge.is_safe(task.name, x, u, t, params) & (np.abs(rates) <= 1).all(axis=(1, 2))
    for index, rate in enumerate(rates.swapaxes(0, 1)):
        u = u + task.dt * rate * task.rate_limit
        x, held = judge.step(task.name, x, u, t + index * task.dt, params)
        safe &= held
    return safe & _at_rest(task, np.hstack([x, u]), params)


def _attempt(task: Task, states: States, lures: np.ndarray, pull: float) -> np.ndarray:
    """Optimise a plan for each state, and judge those that seem to succeed."""
    case, count, starts = CASES[task.name], len(lures), np.hstack([states.x, states.u])
    points = np.repeat(starts[:, None], case.knots + 1, axis=1)
    points[..., list(case.rest)] = list(case.rest.values())
    rates, margins = np.zeros((count, case.knots, task.input_dim)), np.zeros(count)
    going, history = np.ones(count, bool), [np.full(count, -np.inf)] * 3
    for iteration, softness in enumerate(SOFTNESS):
        weights = np.full(count, pull * (iteration < LURED_ITERATIONS)), np.full(count, softness)
        problems = Problem._make([starts, states.t, states.params, lures, *weights])
        unsolved = np.flatnonzero(going)
        for first in range(0, len(unsolved), BATCH):
            rows = np.resize(unsolved[first : first + BATCH], BATCH)  # one shape compiles once
            batch = jax.tree.map(itemgetter(rows), (problems, Plan._make([points, rates])))
            with jax.enable_x64(True):
                (points[rows], rates[rows]), margins[rows] = optimiser_of(task).improve(*batch)
        going &= ~((margins >= CLEAR) & _at_rest(task, points[:, -1], states.params))
        going &= (margins > -HOPELESS - softness) | (margins > (1 - PROGRESS) * history[-3])
        history.append(margins.copy())
    found = margins >= 0
    found[found] = comes_to_rest(task, states.take(found), rates[found].repeat(case.hold, axis=1))
    return found


def find_viable(task: Task, states: States, seed: int, attempts: int = 3) -> np.ndarray:
    """Which states the search shows to be viable. Later attempts have a random lure."""
    random, viable = np.random.default_rng(seed), np.zeros(len(states.x), bool)
    for attempt in range(attempts):
        rows = np.flatnonzero(~viable)
        lures = random.uniform(*task.arena, (len(rows), task.dims))
        viable[rows] = _attempt(task, states.take(rows), lures, PULL * (attempt > 0))
    return viable
