"""Correct an action of which some inputs are whole numbers, without listing all that there are.

A discrete action passes if it is certified. A lone Discrete one is otherwise replaced by the
certified one with the highest h. Of MultiDiscrete, MultiBinary, Dict and Tuple actions, the 100
nearest choices are checked in the order of their distance, each with its continuous inputs
corrected through the UBF-QP, so among them the nearest is found. A step to the next choice counts
as much as a continuous input's whole range. If none passes, the UBF-QP treats all inputs as
continuous and rounds away from the agent's, and what is not needed of that is taken back one step
at a time.

Discrete actions need `action="input"` and a model with `input_dim=1`, whose `u[0]` is the action.
Of MultiDiscrete, MultiBinary, Dict and Tuple actions, `u` holds all the numbers in the order of the
space. The backup's input is rounded to the nearest action, and `action_masks()` gives the certified
ones.
"""

import heapq
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice

import numpy as np
from jax import Array

from ubf_gym.certifiers.certifier import Certifier, Condition, Lookahead, Trial
from ubf_gym.filters import search
from ubf_gym.filters.search import RateBox
from ubf_gym.runtime.staging import choose, cond, namespace, while_loop, with_row
from ubf_gym.systems.actuator import Actuator, clip

NEIGHBOURS = 100
"""So many actions are checked in the order of their distance. Among them the nearest is found."""

MOST_OFFSETS = 4096
"""Those that are listed for it. Most may lead out of the action space."""


_Visiting = tuple[Array, Array, Array, Trial]
"""The next offset, the checks so far, the least squared distance, and the best trial."""


def lenient(ahead: Lookahead) -> Lookahead:
    """A choice cannot be made a little safer, so any that is certified is acceptable."""

    def check(rate: Array) -> Trial:
        trial = ahead.condition.check(rate)
        surplus = choose(trial.certified, namespace(rate).maximum(trial.surplus, 0), trial.surplus)
        return trial._replace(surplus=surplus)

    return ahead._replace(condition=ahead.condition._replace(check=check))


def correct(
    certifier: Certifier, ahead: Lookahead, box: RateBox, first: Trial
) -> tuple[Trial, Array]:
    """As `search.correct`. If no near choice serves, the UBF-QP takes all inputs as continuous."""
    actuator, xp, whole = certifier.actuator, namespace(first.rate), certifier.actuator.is_whole
    offsets, ranks, are_all = _offsets(actuator)

    def settled(rate: Array) -> Trial:
        """With these choices, and the continuous inputs corrected as far as that needs."""
        trial = ahead.condition.check(rate)
        if whole.all():
            return trial
        fixed = RateBox(xp.where(whole, rate, box.low), xp.where(whole, rate, box.high), box.scale)
        alone = ahead._replace(fall_back=None)
        return cond(
            trial.acceptable,
            lambda: trial,
            lambda: search.correct(certifier, alone, fixed, trial)[0],
        )

    best = _nearest(settled, box, first, whole, offsets, ranks)

    def rounded_away(rate: Array) -> Trial:
        steps = (rate - first.rate) / box.scale
        steps = xp.sign(steps) * xp.ceil(abs(steps) - 1e-3)
        return ahead.condition.check(xp.where(whole, first.rate + steps * box.scale, rate))

    def further() -> tuple[Trial, Array]:
        if not (are_all and whole.all()):
            relaxed = ahead._replace(condition=ahead.condition._replace(check=rounded_away))
            found, is_plan = search.correct(certifier, relaxed, box, first)
            trial = _shortened(ahead.condition, box, first, found)
            return trial, is_plan & (trial.rate == found.rate).all()
        if ahead.fall_back is None or certifier.is_uncertain:
            return best, best.acceptable
        return ahead.fall_back(), ~best.acceptable

    trial, is_plan = cond(best.acceptable, lambda: (best, ~best.acceptable), further)
    u = ahead.point.u
    rate = xp.where(whole, (actuator.next_input(u, trial.rate) - u) / actuator.dt, trial.rate)
    # The plan may begin with the very action that was proposed.
    return trial._replace(rate=rate), is_plan & (rate != first.rate).any()


def _nearest(
    check: Callable[[Array], Trial],
    box: RateBox,
    first: Trial,
    whole: np.ndarray,
    offsets: np.ndarray,
    ranks: np.ndarray,
) -> Trial:
    """The nearest acceptable trial and, of those that are equally near, the safest."""
    xp, most = namespace(first.rate), NEIGHBOURS if len(whole) > 1 else len(ranks)
    offsets, ranks = xp.asarray(offsets), xp.asarray(np.append(ranks, np.inf))

    def visit(state: _Visiting) -> _Visiting:
        index, checks, least, best = state
        rate = first.rate + offsets[index] * box.scale
        fits = (abs(clip(rate, box.low, box.high) - rate) < box.scale / 2).all()
        trial = cond(fits, lambda: check(rate), lambda: best)
        # Where the environment's mask has put another choice in its place, that has its own turn.
        moved = (trial.rate - rate) / box.scale
        counts = fits & (abs(moved * whole) < 0.5).all()
        distance = choose(
            counts & trial.acceptable, ranks[index] + ((moved * ~whole) ** 2).sum(), np.inf
        )
        tied = choose(counts & (distance == least), search.better(trial, best), best)
        best = choose(distance < least, trial, tied)
        return index + 1, checks + fits, xp.minimum(distance, least), best

    def goes_on(state: _Visiting) -> Array:
        return (state[0] < len(offsets)) & (state[1] < most) & (ranks[state[0]] <= state[2])

    start = xp.asarray(0), xp.asarray(0), np.inf + 0 * ranks[0], first
    return while_loop(goes_on, visit, start)[3]


def _shortened(condition: Condition, box: RateBox, first: Trial, good: Trial) -> Trial:
    """Take back what is not needed of a correction, from the inputs that help least."""
    xp = namespace(first.rate)
    effect = xp.nan_to_num(abs(condition.slope(first) * box.scale), posinf=0.0)

    def take_back(state: tuple[Array, Trial]) -> tuple[Array, Trial]:
        is_open, good = state
        index = xp.where(is_open, effect, np.inf).argmin()
        left = good.rate - first.rate
        left -= clip(left, -box.scale, box.scale)
        trial = condition.check(with_row(good.rate, index, (first.rate + left)[index]))
        goes_on = trial.acceptable & (abs(left) > 1e-6 * box.scale)[index]
        return with_row(is_open, index, goes_on), choose(trial.acceptable, trial, good)

    changed = (abs(good.rate - first.rate) > 1e-6 * box.scale) & good.acceptable
    return while_loop(lambda state: state[0].any(), take_back, (changed, good))[1]


def _offsets(actuator: Actuator) -> tuple[np.ndarray, np.ndarray, bool]:
    """Steps between choices, nearest first, their squared lengths, and whether that is all.

    The actions of a lone Discrete are names and not amounts, so there all are equally near.
    """
    assert actuator.low is not None
    assert actuator.high is not None
    spans = np.where(actuator.is_whole, actuator.high - actuator.low, 0).astype(int)
    return _listed(tuple(spans.tolist()))


@cache
def _listed(spans: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, bool]:
    if len(spans) == 1:
        return np.arange(-spans[0], spans[0] + 1.0)[:, None], np.ones(2 * spans[0] + 1), True
    offsets = np.array(list(islice(_by_length(spans), MOST_OFFSETS)), float)
    are_all = np.prod(np.add(spans, 1.0)) <= NEIGHBOURS and len(offsets) < MOST_OFFSETS
    return offsets, (offsets**2).sum(axis=1), bool(are_all)


def _by_length(spans: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """All vectors within ±spans. Each comes from one other, by a step in its last nonzero entry."""
    waiting: list[tuple[int, int, tuple[int, ...]]] = [(0, 0, (0,) * len(spans))]
    while waiting:
        length, last, vector = heapq.heappop(waiting)
        yield vector
        for i in range(last, len(spans) if len(waiting) < 8 * MOST_OFFSETS else 0):
            for entry in (vector[i] - 1, vector[i] + 1):
                if abs(vector[i]) < abs(entry) <= spans[i]:
                    longer = *vector[:i], entry, *vector[i + 1 :]
                    heapq.heappush(waiting, (length + 2 * abs(entry) - 1, i, longer))


def masks(actuator: Actuator, ahead: Lookahead) -> Array:
    """For each action of a lone Discrete, whether it would pass."""
    z, xp = ahead.point, namespace(ahead.point.u)
    actions = xp.arange(np.asarray(actuator.low).item(), np.asarray(actuator.high).item() + 1)

    def marked(passing: Array, trial: Trial) -> Array:
        return passing | (trial.certified & (actions == actuator.next_input(z.u, trial.rate)))

    def visit(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index, passing = state
        rate = (actions[index] - z.u) / actuator.dt
        return index + 1, marked(passing, ahead.condition.check(rate))

    first = xp.asarray(0), xp.zeros(len(actions), bool)
    _, passing = while_loop(lambda state: state[0] < len(actions), visit, first)
    if (fall_back := ahead.fall_back) is None:
        return passing
    return cond(passing.any(), lambda: passing, lambda: marked(passing, fall_back()))
