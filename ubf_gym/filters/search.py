"""Find the acceptable rate nearest to a proposed one: solve the UBF-QP, then check the result.

Safety does not rest on anything here. Whatever the search returns has been checked, or is
reported as failing.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ubf_gym.barriers.barrier import outranks
from ubf_gym.certifiers.certifier import Certifier, Condition, Effort, Lookahead, Trial
from ubf_gym.filters import qp
from ubf_gym.runtime.staging import choose, cond, namespace, while_loop, with_row
from ubf_gym.systems.actuator import clip


class RateBox(NamedTuple):
    """The rates to choose from. Distances are measured in units of `scale`."""

    low: Array
    high: Array
    scale: np.ndarray


_Linearising = tuple[Array, Trial, Trial, Array]
_Bracket = tuple[Array, Trial, Trial]


def intersection(a: Condition, b: Condition) -> Condition:
    """Both at once. A trial's detail is the pair of their trials."""

    def check(rate: Array) -> Trial:
        one, two = a.check(rate), b.check(rate)
        surplus = namespace(rate).minimum(one.surplus, two.surplus)
        return Trial(rate, surplus, one.certified & two.certified, (one, two))

    def slope(trial: Trial) -> Array:
        one, two = trial.detail
        return cond(two.surplus < one.surplus, lambda: b.slope(two), lambda: a.slope(one))

    return Condition(check, slope)


def better(a: Trial, b: Trial) -> Trial:
    """The trial that is certified, or else harmless, or else has more surplus."""
    wins = outranks((a.harmless, a.surplus), (b.harmless, b.surplus))
    return choose(choose(a.certified == b.certified, wins, a.certified), a, b)


def correct(
    certifier: Certifier, ahead: Lookahead, box: RateBox, first: Trial
) -> tuple[Trial, Array]:
    """The trial to apply in place of a failing one, and whether it is the plan's."""
    condition, effort = ahead.condition, certifier.effort
    best = linearise(condition, box, first, effort)
    failed = ~best.acceptable
    if ahead.fall_back is None:
        no = first.acceptable
        return approach(condition, box, first.rate, first, best, no, effort), no
    good = plan = cond(failed, ahead.fall_back, lambda: best)
    if certifier.is_uncertain:  # a backup only brakes, so a steady push would carry it off
        good = better(best, linearise(condition, box, good))
    elif certifier.recovers:
        good = choose(good.certified, good, better(best, good))
    trial = approach(condition, box, first.rate, choose(failed, best, first), good, failed, effort)
    return trial, failed & (trial.rate == plan.rate).all()


def linearise(
    condition: Condition, box: RateBox, first: Trial, effort: Effort = Certifier.effort
) -> Trial:
    """Solve the UBF-QP, again from each result that fails its check. Returns the best trial."""
    low, high = (box.low - first.rate) / box.scale, (box.high - first.rate) / box.scale
    most, xp = effort.linearisations, namespace(first.rate)

    def improve(state: _Linearising) -> _Linearising:
        count, last, best, cuts = state
        p = condition.slope(last) * box.scale
        usable = xp.isfinite(p.sum() + last.surplus) & (p @ p > 0)
        p, need = p / _length(p), -last.surplus / _length(p)
        need += effort.haste * count + 1e-9
        cut = xp.append(p, -need - p @ ((last.rate - first.rate) / box.scale))
        cuts = with_row(cuts, count, xp.where(usable, cut, 0.0))
        blend = partial(qp.blend, cuts, count + 1, low, high, effort.sweeps)
        blended = cond(count > 0, blend, lambda: cuts[0])
        v = qp.solve_in_box(blended[:-1], blended[-1], low, high) * (
            1 + effort.overshoot * (1 + 2 * count)
        )
        trial = condition.check(clip(first.rate + box.scale * v, box.low, box.high))
        stuck = ~usable | (trial.rate == last.rate).all()
        return xp.where(stuck, most, count + 1), trial, better(trial, best), cuts

    no_cuts = xp.zeros((most, len(first.rate) + 1))
    return while_loop(
        lambda state: (state[0] < most) & ~state[2].acceptable,
        improve,
        (xp.asarray(0), first, first, no_cuts),
    )[2]


def approach(
    condition: Condition,
    box: RateBox,
    origin: Array,
    bad: Trial,
    good: Trial,
    blind: Array,
    effort: Effort,
) -> Trial:
    """Move from an acceptable trial towards a failing one, as far as stays acceptable.

    It interpolates the surplus, or bisects if `blind`, until the distance from `origin` can no
    longer shrink by much.
    """

    xp = namespace(origin)

    def distance(a: Array, b: Array) -> Array:
        return _length((a - b) / box.scale)

    def share(bad: Trial, good: Trial) -> Array:
        guess = good.surplus / (good.surplus - bad.surplus) - effort.overshoot / 2
        return xp.where(blind | xp.isnan(guess), 0.5, xp.clip(guess, 0.0, 0.8))

    def worthwhile(state: _Bracket) -> Array:
        count, bad, good = state
        gain = share(bad, good) * distance(good.rate, bad.rate)
        return (
            (count < effort.bisections)
            & good.acceptable
            & (gain > effort.tolerance * distance(good.rate, origin))
        )

    def narrow(state: _Bracket) -> _Bracket:
        count, bad, good = state
        trial = condition.check(good.rate + share(bad, good) * (bad.rate - good.rate))
        return count + 1, *choose(trial.acceptable, (bad, trial), (trial, good))

    return while_loop(worthwhile, narrow, (xp.asarray(0), bad, good))[2]


def _length(vector: Array) -> Array:
    """With a finite gradient at zero."""
    return namespace(vector).sqrt(vector @ vector + 1e-30)
